//! Has pingora parse what an HTTP/1 client sent: the head, and a chunked body.
//!
//! pingora is handed bytes rather than the socket. That leaves the deadlines and the size limits with us, costs an idle
//! connection no session, and lets a response be written while the request is still being read.

use std::io;

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::v1::server::HttpSession;
use tokio::task::unconstrained;

use super::feed::{Feed, Nothing};
use crate::fault::malformed;
use crate::h1::{Piece, Reader};
use crate::message::{Fields, Frame, Name, RequestHead, Target, is_odd_in_a_target};

/// Parses one whole head. What it says of a body is left to the caller.
pub(super) fn parse_head(mut bytes: BytesMut) -> Result<RequestHead, &'static str> {
    let (size, unmasked) = (bytes.len(), mask_target(&mut bytes));
    let session = session(Box::new(Nothing), bytes).ok_or("the request header is malformed")?;
    let parsed = session.req_header();
    let mut fields = Fields::with_room_for(parsed.headers.len(), size);
    parsed.case_header_iter().for_each(|(name, value)| fields.append(name.as_slice(), value));
    // pingora settles a conflict with Transfer-Encoding by dropping the length. We refuse the request, so put it back.
    if fields.has(Name::TransferEncoding) && mentions_length(&session.get_headers_raw_bytes()) {
        fields.add(Name::ContentLength, b"0");
    }
    let target = match absolute_form(parsed.raw_path()) {
        None => Target::parse(unmasked.as_deref().unwrap_or(parsed.raw_path())),
        Some((authority, rest)) => {
            // If there is a Host, pingora has checked that it is the same.
            fields.add_if_absent(Name::Host, authority);
            Target::parse(&[if rest.starts_with(b"/") { &b""[..] } else { b"/" }, rest].concat())
        }
    };
    let target = target.ok_or("the request target is not a path")?;
    Ok(RequestHead { method: parsed.method.clone(), target, version: parsed.version, fields, ..RequestHead::default() })
}

fn session(stream: Stream, head: BytesMut) -> Option<HttpSession> {
    let length = head.len();
    let mut session = HttpSession::new(stream);
    session.set_read_timeout(None);
    session.set_pipelined_prefix(head);
    let parsed = unconstrained(session.read_request()).now_or_never()?.ok()??;
    // It is longer if pingora has repaired the target.
    (parsed == length).then_some(session)
}

/// Real clients put JSON and other encodings than UTF-8 into targets, which pingora would refuse or escape. Such bytes
/// have no part in framing, so it is shown stand-ins. Gives the target as it was sent, if it had any.
fn mask_target(head: &mut [u8]) -> Option<Vec<u8>> {
    let target = head.splitn_mut(3, |&byte| byte == b' ').nth(1).filter(|target| target.starts_with(b"/"))?;
    let sent = target.iter().any(|&byte| is_odd_in_a_target(byte)).then(|| target.to_vec())?;
    target.iter_mut().filter(|byte| is_odd_in_a_target(**byte)).for_each(|byte| *byte = b'_');
    Some(sent)
}

fn mentions_length(head: &[u8]) -> bool {
    let name = b"content-length:";
    head.split(|&byte| byte == b'\n')
        .any(|line| line.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name)))
}

/// The authority of `http://authority/path`, and what follows it.
fn absolute_form(target: &[u8]) -> Option<(&[u8], &[u8])> {
    let after =
        |scheme: &[u8]| target.split_at_checked(scheme.len()).filter(|(start, _)| start.eq_ignore_ascii_case(scheme));
    let (_, rest) = after(b"http://").or_else(|| after(b"https://"))?;
    Some(rest.split_at(rest.iter().position(|byte| b"/?".contains(byte)).unwrap_or(rest.len())))
}

/// A chunked request body.
///
/// Each piece is checked before pingora gets it, because pingora takes an empty size line for the last chunk, and what
/// follows for another request. The check also yields the trailers, which pingora discards.
pub(super) struct ChunkedBody {
    session: HttpSession,
    feed: Feed,
}

impl ChunkedBody {
    pub fn new() -> Option<Box<Self>> {
        let feed = Feed::default();
        let head = BytesMut::from(&b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"[..]);
        Some(Box::new(Self { session: session(Box::new(feed.clone()), head)?, feed }))
    }

    pub async fn next(&mut self, reader: &mut Reader<'_>) -> io::Result<Frame> {
        loop {
            match self.session.read_body_bytes().now_or_never().transpose() {
                Ok(Some(Some(data))) if data.is_empty() => continue,
                Ok(Some(Some(data))) => return Ok(Frame::Data(data)),
                Ok(None | Some(None)) => {}
                Err(_) => return Err(malformed("the chunked body is malformed")),
            }
            match reader.next_piece().await? {
                Piece::Framing(length) | Piece::Data(length) => self.feed.put(reader.buffer.split_to(length).freeze()),
                Piece::End(length, trailers) => {
                    reader.buffer.advance(length);
                    return Ok(Frame::ending_with(trailers));
                }
            }
        }
    }
}
