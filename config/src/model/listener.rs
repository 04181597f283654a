//! The `listener` block.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::ListenerTls;
use crate::Kind;
use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, expected, integer, seconds, seconds_or_zero, text};

/// A port that clients connect to.
#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub id: Arc<str>,
    pub address: SocketAddr,
    pub protocol: Protocol,
    /// Present exactly when the protocol is `https` or `h2`.
    pub tls: Option<ListenerTls>,
    /// How long a client may take over a request's whole header, and how long it may stall after that.
    pub request_timeout: Duration,
    /// How long a connection may wait for its next request. Zero turns keep-alive off.
    pub keepalive_timeout: Duration,
    pub keepalive_max_requests: Option<u64>,
    /// For each HTTP/2 connection.
    pub max_concurrent_streams: u32,
    /// Peers whose `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<IpNet>,
    /// Takes this listener's requests that match no route.
    pub default_route: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// HTTP/1 without TLS.
    Http,
    /// HTTP/2 or HTTP/1 over TLS, as the client prefers.
    Https,
    /// HTTP/2 by prior knowledge, or HTTP/1, without TLS.
    H2c,
}

impl Listener {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        let address = block.require("address", "\"0.0.0.0:8080\"", address);
        let protocol = protocol(block);
        let tls = block.block("tls", ListenerTls::read);
        let request_timeout = block.get("request-timeout-secs", seconds).unwrap_or(Duration::from_secs(60));
        let keepalive_timeout = block.get("keepalive-timeout-secs", seconds_or_zero).unwrap_or(Duration::from_secs(75));
        let keepalive_max_requests = block.get("keepalive-max-requests", integer(1..=u64::from(u32::MAX)));
        let max_concurrent_streams = block.get("max-concurrent-streams", integer(1..=100_000)).unwrap_or(100);
        let trusted_proxies = block.list("trusted-proxies", network);
        if trusted_proxies.iter().any(|network| network.prefix_len() == 0) {
            let hint = "list only the networks of the proxies in front of this listener";
            block.warn("trusted-proxies", "every client can forge its address", hint);
        }
        let default_route = block.reference("default-route", Kind::Route);
        block.lacks(Risk::GuardsAccess, &["namespace"]);
        Some(Self {
            id,
            address: address?,
            protocol,
            tls,
            request_timeout,
            keepalive_timeout,
            keepalive_max_requests,
            max_concurrent_streams,
            trusted_proxies,
            default_route,
        })
    }
}

fn protocol(block: &mut Block<'_>) -> Protocol {
    let (https, has_tls) = (Some(Protocol::Https), block.has("tls"));
    let names =
        [("http", Some(Protocol::Http)), ("https", https), ("h2", https), ("h2c", Some(Protocol::H2c)), ("h3", None)];
    let named = block.get("protocol", choice(&names));
    if named == Some(None) {
        block.lacks_value(Risk::Safe, "protocol", "h3", "this listener serves HTTP/2 and HTTP/1 over TCP");
    }
    let protocol = named.flatten().unwrap_or(if has_tls { Protocol::Https } else { Protocol::Http });
    match (protocol == Protocol::Https, has_tls) {
        (true, false) => {
            let hint = "add `tls { cert-file \"…\"; key-file \"…\" }`";
            block.reject("protocol", format!("{} has no `tls`", block.title()), hint);
        }
        (false, true) => block.reject("protocol", "this protocol has no TLS", "write \"https\", or remove `tls`"),
        _ => {}
    }
    protocol
}

/// Whether two listeners would compete for connections. An IPv6 listener takes IPv6 only.
pub fn addresses_overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let same_host = a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() == b.port() && a.is_ipv4() == b.is_ipv4() && same_host
}

fn address(value: &Value<'_>) -> Parsed<SocketAddr> {
    match text(value).unwrap_or_default().parse::<SocketAddr>() {
        Ok(address) if address.port() != 0 => Ok(address),
        _ => expected("an IP address and a port from 1 to 65535, such as \"0.0.0.0:8080\" or \"[::1]:8080\""),
    }
}

fn network(value: &Value<'_>) -> Parsed<IpNet> {
    let text = text(value).unwrap_or_default();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.or_else(|_| expected("an IP address or a network, such as \"10.0.0.0/8\""))
}
