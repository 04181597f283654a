//! The framing of HTTP/1, which is the same towards clients and towards upstreams.

mod chunks;
#[cfg(test)]
mod differential;
mod reader;
mod writer;

pub(crate) use chunks::{Chunks, Piece};
pub(crate) use reader::Reader;
pub(crate) use writer::Writer;

use http::Version;

use crate::message::{Body, Fields, Name, content_length};

/// How the end of a body is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

/// What the fields of a received head declare, if anything. Whatever two parsers could read in two ways is an error.
pub(crate) fn declared_body(version: Version, fields: &Fields) -> Result<Option<Body>, &'static str> {
    let length = content_length(fields)?;
    let mut codings = fields.all(Name::TransferEncoding);
    match (codings.next(), codings.next()) {
        (None, _) => Ok(length.map(Body::of_length)),
        _ if length.is_some() => Err("there is both a Content-Length and a Transfer-Encoding"),
        _ if version != Version::HTTP_11 => Err("HTTP/1.0 has no Transfer-Encoding"),
        (Some(only), None) if only.eq_ignore_ascii_case(b"chunked") => Ok(Some(Body::OF_UNKNOWN_LENGTH)),
        _ => Err("the only Transfer-Encoding understood is `chunked`"),
    }
}

/// Whether the sender of a head means to go on using the connection.
pub(crate) fn keeps_alive(version: Version, fields: &Fields) -> bool {
    !fields.lists(Name::Connection, "close")
        && (version == Version::HTTP_11 || fields.lists(Name::Connection, "keep-alive"))
}
