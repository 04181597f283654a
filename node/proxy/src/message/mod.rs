//! Requests and responses as the pipeline sees them, whichever version of HTTP carried them.

mod fields;
mod names;
mod stream;

use std::borrow::Cow;

use covey_router::path::resolve_dots;
pub(crate) use fields::Fields;
use http::{Method, StatusCode, Version};
pub(crate) use names::{Name, Names};
pub(crate) use stream::{Broken, Frame, Inbound, Outbound, Phase, Responder, Sink, Source, Whole, relay};

#[derive(Debug, Default)]
pub(crate) struct RequestHead {
    pub method: Method,
    pub target: Target,
    pub version: Version,
    /// The host is among them, however it was sent.
    pub fields: Fields,
    pub body: Body,
}

#[derive(Debug, Default)]
pub(crate) struct ResponseHead {
    pub status: StatusCode,
    /// Only when it is not the usual one for the status.
    pub reason: Option<Box<[u8]>>,
    pub fields: Fields,
    pub body: Body,
    /// Whether the client's connection must end after this response.
    pub closes: bool,
}

/// What a head says about its body. Each hop derives its framing from this, never from the last hop's fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Body {
    pub follows: bool,
    /// A response to HEAD has a length and no body.
    pub length: Option<u64>,
}

/// The path and query to forward.
#[derive(Clone, Debug, Default)]
pub(crate) struct Target {
    bytes: Vec<u8>,
    path_length: usize,
}

impl RequestHead {
    /// As sent, with any port. Empty if an HTTP/1.0 client sent none.
    pub fn host(&self) -> &[u8] {
        self.fields.get(Name::Host).unwrap_or_default()
    }

    pub fn wants_websocket(&self) -> bool {
        self.fields.lists(Name::Upgrade, "websocket")
            && self.fields.lists(Name::Connection, "upgrade")
            && (self.version, &self.method, self.body.follows) == (Version::HTTP_11, &Method::GET, false)
    }

    /// Not gRPC-Web, which is plain HTTP.
    pub fn is_grpc(&self) -> bool {
        media_type(&self.fields, "application/grpc").is_some_and(|rest| matches!(rest, [] | [b'+' | b';', ..]))
    }
}

impl ResponseHead {
    /// A response of the gateway's own.
    pub fn local(status: StatusCode, content_type: &str, length: u64) -> Self {
        let mut fields = Fields::with_room_for(4, 128);
        fields.add(Name::ContentType, content_type.as_bytes());
        Self { status, fields, body: Body::of_length(length), ..Self::default() }
    }

    pub fn redirect(status: StatusCode, location: &[&[u8]]) -> Self {
        let mut fields = Fields::default();
        fields.append("Location", location.concat());
        Self { status, fields, body: Body::of_length(0), ..Self::default() }
    }

    /// Whether the body is a series of messages with no natural end.
    pub fn is_stream(&self) -> bool {
        self.status == StatusCode::SWITCHING_PROTOCOLS
            || ["text/event-stream", "application/grpc"].iter().any(|start| media_type(&self.fields, start).is_some())
    }
}

impl Body {
    pub const NONE: Self = Self { follows: false, length: None };
    pub const OF_UNKNOWN_LENGTH: Self = Self { follows: true, length: None };

    pub fn of_length(length: u64) -> Self {
        Self { follows: length > 0, length: Some(length) }
    }

    /// What a response has in spite of its fields (RFC 9110, 6.4.1).
    pub fn in_response(self, method: &Method, status: StatusCode) -> Self {
        match status.as_u16() {
            100..200 | 204 => Self::NONE,
            304 => Self { follows: false, ..self },
            _ => Self { follows: self.follows && method != Method::HEAD, ..self },
        }
    }
}

impl Target {
    /// Takes a path with its query, or `*`.
    pub fn parse(sent: &[u8]) -> Option<Self> {
        let is_clean = sent.iter().all(|&byte| byte > b' ' && byte != b'#' && byte != 0x7f);
        if !is_clean || !(sent.starts_with(b"/") || sent == b"*") {
            return None;
        }
        let (path, query) = sent.split_at(memchr::memchr(b'?', sent).unwrap_or(sent.len()));
        Some(match resolve_dots(path) {
            Cow::Borrowed(_) => Self { bytes: sent.to_vec(), path_length: path.len() },
            Cow::Owned(path) => Self { bytes: [&path, query].concat(), path_length: path.len() },
        })
    }

    /// The same query after another path, which is fit to send.
    pub fn with_path(&self, path: &[u8]) -> Self {
        Self { bytes: [path, &self.bytes[self.path_length..]].concat(), path_length: path.len() }
    }

    /// Without the parameters of that name.
    pub fn without_param(&self, name: &str) -> Self {
        let pairs = self.query().into_iter().flat_map(|query| query.split(|&byte| byte == b'&'));
        let kept: Vec<_> = pairs.filter(|pair| covey_router::query_values(pair, name).next().is_none()).collect();
        let mark: &[u8] = if kept.is_empty() { b"" } else { b"?" };
        Self { bytes: [self.path(), mark, &kept.join(&b'&')].concat(), path_length: self.path_length }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn path(&self) -> &[u8] {
        &self.bytes[..self.path_length]
    }

    /// Without the `?`.
    pub fn query(&self) -> Option<&[u8]> {
        self.bytes.get(self.path_length + 1..)
    }
}

/// Clients send these unescaped, though no URI may hold them and strict libraries refuse them.
pub(crate) fn is_odd_in_a_target(byte: u8) -> bool {
    matches!(byte, b'"' | b'<' | b'>' | b'`' | 0x80..)
}

/// Whether `host` could be a host with a port, and holds nothing that another parser might split it at.
pub(crate) fn is_valid_host(host: &[u8]) -> bool {
    let (name, port) = covey_router::split_port(host);
    let is_name = match name {
        [b'[', address @ .., b']'] => address.iter().all(|byte| byte.is_ascii_hexdigit() || b":.".contains(byte)),
        _ => name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(byte)),
    };
    is_name && port.iter().all(u8::is_ascii_digit)
}

/// The declared length of a body. Several are accepted only if they agree.
pub(crate) fn content_length(fields: &Fields) -> Result<Option<u64>, &'static str> {
    let mut length = None;
    for item in fields.all(Name::ContentLength).flat_map(|value| value.split(|&byte| byte == b',')) {
        let number = decimal(item.trim_ascii()).ok_or("Content-Length is not a number")?;
        if length.replace(number).is_some_and(|earlier| earlier != number) {
            return Err("there are two values of Content-Length");
        }
    }
    Ok(length)
}

/// Digits and nothing else.
pub(crate) fn decimal(digits: &[u8]) -> Option<u64> {
    let step = |number: u64, &digit: &u8| number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into());
    digits.iter().try_fold(0, step).filter(|_| !digits.is_empty())
}

/// The rest of the content type, if it starts with `start`.
fn media_type<'a>(fields: &'a Fields, start: &str) -> Option<&'a [u8]> {
    let (first, rest) = fields.get(Name::ContentType)?.split_at_checked(start.len())?;
    first.eq_ignore_ascii_case(start.as_bytes()).then_some(rest)
}
