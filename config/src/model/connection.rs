//! How an upstream's targets are connected to: its `timeouts`, `connection-pool` and `http-version` blocks.

use std::time::Duration;

use crate::reader::Block;
use crate::value::{flag, integer, seconds, seconds_or_zero};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeouts {
    /// Includes the TLS handshake.
    pub connect: Duration,
    /// For the whole exchange, all attempts included. For a stream it ends with the response's header.
    pub request: Duration,
    /// How long the target may stay silent once it has the whole request.
    pub read: Duration,
    /// How long the target may refuse more of the request.
    pub write: Duration,
    /// How long a WebSocket, an event stream or a gRPC call may carry nothing in either direction.
    pub stream_idle: Duration,
}

/// Counts are for one node and one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionPool {
    pub max_connections: usize,
    pub max_idle: usize,
    pub idle_timeout: Duration,
    pub max_lifetime: Option<Duration>,
    /// How many requests may wait for a connection, and for how long.
    pub max_queued: usize,
    pub queue_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HttpVersions {
    pub allow_h1: bool,
    pub allow_h2: bool,
    pub max_h2_streams: usize,
    pub h2_ping_interval: Option<Duration>,
}

impl Default for Timeouts {
    fn default() -> Self {
        let secs = Duration::from_secs;
        Self { connect: secs(10), request: secs(60), read: secs(30), write: secs(30), stream_idle: secs(3600) }
    }
}

impl Timeouts {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let default = Self::default();
        Self {
            connect: block.get("connect-secs|connect", seconds).unwrap_or(default.connect),
            request: block.get("request-secs|request", seconds).unwrap_or(default.request),
            read: block.get("read-secs|read", seconds).unwrap_or(default.read),
            write: block.get("write-secs|write", seconds).unwrap_or(default.write),
            stream_idle: block.get("stream-idle-secs|stream-idle", seconds).unwrap_or(default.stream_idle),
        }
    }
}

impl Default for ConnectionPool {
    fn default() -> Self {
        Self {
            max_connections: 100,
            max_idle: 20,
            idle_timeout: Duration::from_secs(60),
            max_lifetime: None,
            max_queued: 1024,
            queue_timeout: Duration::from_secs(10),
        }
    }
}

impl ConnectionPool {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        const MOST: usize = 10_000_000;
        let default = Self::default();
        Self {
            max_connections: block.get("max-connections", integer(1..=MOST)).unwrap_or(default.max_connections),
            max_idle: block.get("max-idle", integer(0..=MOST)).unwrap_or(default.max_idle),
            idle_timeout: block.get("idle-timeout-secs|idle-timeout", seconds).unwrap_or(default.idle_timeout),
            max_lifetime: block.get("max-lifetime-secs|max-lifetime", seconds),
            max_queued: block.get("max-queued", integer(0..=MOST)).unwrap_or(default.max_queued),
            queue_timeout: block.get("queue-timeout-secs", seconds).unwrap_or(default.queue_timeout),
        }
    }
}

impl Default for HttpVersions {
    fn default() -> Self {
        Self { allow_h1: true, allow_h2: true, max_h2_streams: 100, h2_ping_interval: None }
    }
}

impl HttpVersions {
    /// Reads from the upstream's own block, where `h2c` stands beside `http-version`.
    pub(crate) fn read(upstream: &mut Block<'_>) -> Self {
        let default = Self::default();
        let read = |block: &mut Block<'_>| Self {
            allow_h1: block.get("min-version", integer(1..=2_u8)) != Some(2),
            allow_h2: block.get("max-version", integer(1..=2_u8)) != Some(1),
            max_h2_streams: block.get("max-h2-streams", integer(1..=100_000)).unwrap_or(default.max_h2_streams),
            h2_ping_interval: block
                .get("h2-ping-interval-secs|h2-ping-interval", seconds_or_zero)
                .filter(|interval| !interval.is_zero()),
        };
        let mut versions = upstream.block("http-version", read).unwrap_or(default);
        if upstream.get("h2c", flag) == Some(true) {
            versions.allow_h1 = false;
            if upstream.has("tls") {
                upstream.reject("h2c", "h2c is HTTP/2 without TLS", "remove it; over TLS, HTTP/2 is negotiated");
            }
        }
        if !versions.allow_h1 && !versions.allow_h2 {
            upstream.reject("http-version", "no version of HTTP is left to use", "raise `max-version` to 2");
        }
        versions
    }
}
