//! Parsers for the values of flags. Each error says what was expected.

use std::net::SocketAddr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use covey_gossip::Seed;
use http::{HeaderName, Method};

pub fn node_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    (is_plain && (1..=253).contains(&name.len()))
        .then(|| name.to_owned())
        .ok_or("use letters, digits, `-`, `_` and `.`")
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.trim().parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    address.ok_or("expected an IP address and a port from 1 to 65535, such as 10.0.0.1:7946")
}

pub(super) fn moved_listener(text: &str) -> Result<(String, SocketAddr), &'static str> {
    let (id, place) =
        text.rsplit_once('=').ok_or("expected a listener's id and an address, such as http=127.0.0.1:8081")?;
    Ok((id.trim().to_owned(), address(place)?))
}

pub fn method(text: &str) -> Result<Method, &'static str> {
    text.to_ascii_uppercase().parse().map_err(|_| "expected one word")
}

pub fn request_target(text: &str) -> Result<String, &'static str> {
    text.starts_with('/').then(|| text.to_owned()).ok_or("expected a path that starts with /")
}

pub fn header(text: &str) -> Result<(String, String), &'static str> {
    let field = text.split_once(':').filter(|(name, _)| name.parse::<HeaderName>().is_ok());
    field.map(|(name, value)| (name.to_owned(), value.trim().to_owned())).ok_or("expected a name, a colon and a value")
}

pub(super) fn one_of<T: Copy + Send + Sync + 'static>(
    names: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    let named = |text: String| {
        names.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text)).map(|(_, value)| *value).ok_or("unknown")
    };
    PossibleValuesParser::new(names.iter().map(|(name, _)| *name)).try_map(named)
}

pub(super) fn admin_host(text: &str) -> Result<String, &'static str> {
    let (scheme, host) =
        text.strip_prefix("https://").map_or(("", text.trim_start_matches("http://")), |host| ("https://", host));
    let host =
        host.trim_end_matches('/').parse::<Seed>().map_err(|_| "expected a host and a port, such as 127.0.0.1:9090")?;
    Ok(format!("{scheme}{host}"))
}
