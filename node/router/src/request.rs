//! What routing looks at.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use covey_config::Pattern;
use http::Method;

use crate::path::{canonical, decode_where};

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    /// As the client sent it, with any port. Empty if it sent none.
    pub host: &'a [u8],
    /// As it is forwarded: see [`crate::path::resolve_dots`].
    pub path: &'a [u8],
    /// Without the `?`.
    pub query: &'a [u8],
    pub headers: &'a dyn Headers,
    pub connection: Connection<'a>,
}

pub trait Headers {
    /// The name and the value of the field at `index`.
    fn field(&self, index: usize) -> Option<(&[u8], &[u8])>;
}

#[derive(Clone, Copy, Debug)]
pub struct Connection<'a> {
    pub listener: &'a str,
    pub is_tls: bool,
    /// In lower case.
    pub sni: Option<&'a str>,
    pub client: SocketAddr,
    pub local: SocketAddr,
}

impl Default for Connection<'_> {
    fn default() -> Self {
        let loopback = |port| SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), port);
        Self { listener: "", is_tls: false, sni: None, client: loopback(0), local: loopback(80) }
    }
}

impl Headers for Vec<(String, String)> {
    fn field(&self, index: usize) -> Option<(&[u8], &[u8])> {
        self.get(index).map(|(name, value)| (name.as_bytes(), value.as_bytes()))
    }
}

/// A request with its host and path in the forms that are compared.
pub(crate) struct Facts<'a> {
    pub request: &'a Request<'a>,
    /// In lower case, without a port or a trailing dot.
    pub host: Cow<'a, [u8]>,
    pub path: Cow<'a, [u8]>,
}

impl<'a> Facts<'a> {
    pub fn new(request: &'a Request<'a>) -> Self {
        let name = split_port(request.host).0;
        let name = name.strip_suffix(b".").unwrap_or(name);
        let host = if name.iter().any(u8::is_ascii_uppercase) { name.to_ascii_lowercase().into() } else { name.into() };
        Self { request, host, path: canonical(request.path) }
    }

    /// The one that the client named, or else the listener's.
    pub fn port(&self) -> u16 {
        let named = str::from_utf8(split_port(self.request.host).1).ok().and_then(|port| port.parse().ok());
        named.unwrap_or(self.request.connection.local.port())
    }

    /// The length of the match, if `pattern` matches at the start of the path.
    pub fn prefix_matched_by(&self, pattern: &Pattern) -> Option<usize> {
        pattern.regex().find(&self.path).filter(|found| found.start() == 0).map(|found| found.end())
    }

    pub fn header_values(&self, is_wanted: impl Fn(&[u8]) -> bool) -> impl Iterator<Item = &[u8]> {
        (0..)
            .map_while(|index| self.request.headers.field(index))
            .filter(move |(name, _)| is_wanted(name))
            .map(|(_, value)| value)
    }

    /// `name` is in Kong's form: lower case, with `_` for `-`.
    pub fn kong_header_values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let fold = |&byte: &u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
        self.header_values(move |sent| sent.len() == name.len() && sent.iter().map(fold).eq(name.bytes()))
    }
}

/// Decoded. `?a` has the value of `?a=`.
pub fn query_values<'q>(query: &'q [u8], name: &str) -> impl Iterator<Item = Cow<'q, [u8]>> {
    let pairs =
        query.split(|&byte| byte == b'&').map(|pair| pair.split_at(memchr::memchr(b'=', pair).unwrap_or(pair.len())));
    pairs
        .filter(move |(key, _)| *decode(key) == *name.as_bytes())
        .map(|(_, value)| decode(value.get(1..).unwrap_or_default()))
}

fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr2(b'%', b'+', text).is_none() {
        return text.into();
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    decode_where(&spaced, |_| true).into()
}

/// The name and the port of a `Host`.
pub fn split_port(authority: &[u8]) -> (&[u8], &[u8]) {
    match authority.iter().rposition(|&byte| byte == b':') {
        Some(colon) if !authority.ends_with(b"]") => (&authority[..colon], &authority[colon + 1..]),
        _ => (authority, &[]),
    }
}
