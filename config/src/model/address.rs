//! Where a server is, and what counts as the name of a host.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::kdl::Value;
use crate::value::{Parsed, expected, text};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Address {
    Ip(SocketAddr),
    Name { host: String, port: u16 },
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        address(&Value::Text(text.into())).map_err(|wanted| format!("expected {}", wanted.0))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Name { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

pub(crate) fn address(value: &Value<'_>) -> Parsed<Address> {
    let text = text(value).unwrap_or_default();
    if text.contains("://") {
        return expected("a host and a port, without a scheme or a path");
    }
    let (host, port) = text.rsplit_once(':').unwrap_or_default();
    // A name of digits alone is a mistyped IP address, which a resolver might read in some old notation.
    let is_name =
        is_host_name(host.strip_suffix('.').unwrap_or(host)) && host.contains(|c: char| c.is_ascii_alphabetic());
    match (text.parse(), port.parse()) {
        (Ok(address), Ok(1..)) => Ok(Address::Ip(address)),
        (Err(_), Ok(port @ 1..)) if is_name => Ok(Address::Name { host: host.to_ascii_lowercase(), port }),
        _ => expected("a host and a port from 1 to 65535, such as \"10.0.0.1:8080\" or \"app.internal:8080\""),
    }
}

pub(super) fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    name.len() <= 253 && name.split('.').all(is_label)
}

/// With whether it is https.
pub(super) fn server_url(value: &Value<'_>) -> Parsed<(Address, bool)> {
    let url = text(value).unwrap_or_default().trim_end_matches('/');
    let (scheme, authority) = url.split_once("://").unwrap_or(("http", url));
    let is_secure = scheme == "https";
    let address = authority.parse().or_else(|_| format!("{authority}:{}", if is_secure { 443 } else { 80 }).parse());
    match address {
        Ok(address) if is_secure || scheme == "http" => Ok((address, is_secure)),
        _ => expected("an http or https URL without a path, such as \"http://127.0.0.1:8500\""),
    }
}

/// A name, an IPv4 address, or an IPv6 address in brackets.
pub(super) fn is_host(host: &str) -> bool {
    is_host_name(host)
        || host.strip_prefix('[').and_then(|h| h.strip_suffix(']')).is_some_and(|h| h.parse::<Ipv6Addr>().is_ok())
}
