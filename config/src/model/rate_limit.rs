//! A `rate-limit`, as a route's policy or as a filter.

use http::StatusCode;

use super::RequestKey;
use super::balancing::request_key;
use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, expected, integer, scalar_text};

/// A token bucket for each value of the key, for the cluster as a whole.
#[derive(Clone, Debug, PartialEq)]
pub struct RateLimit {
    pub per_second: f64,
    pub burst: u32,
    /// A request that lacks it is counted by its client's address.
    pub key: RequestKey,
    /// How many buckets a node remembers.
    pub max_keys: usize,
    /// If not, requests over the limit are only counted.
    pub rejects: bool,
    pub status: StatusCode,
    pub message: Option<String>,
}

impl RateLimit {
    pub(crate) fn read_policy(block: &mut Block<'_>) -> Self {
        let per_second = block.require("requests-per-second|max-rps", "100", rate).unwrap_or(1.0);
        Self::read(block, per_second, per_second.ceil() as u32)
    }

    pub(crate) fn read_filter(block: &mut Block<'_>) -> Self {
        let per_second = block.get("max-rps|requests-per-second", rate).unwrap_or(100.0);
        let advice = "limits hold for the whole cluster without a store";
        if let Some(store @ ("redis" | "memcached")) =
            block.get("backend", choice(&["local", "redis", "memcached"].map(|name| (name, name))))
        {
            block.lacks_value(Risk::Safe, "backend", store, advice);
        }
        block.lacks_with(
            Risk::Safe,
            "redis-url|redis-prefix|redis-pool-size|redis-timeout-ms|redis-fallback-local",
            advice,
        );
        block.lacks_with(Risk::Safe, "memcached-url|memcached-prefix|memcached-pool-size|memcached-timeout-ms|memcached-fallback-local|memcached-ttl-secs", advice);
        Self::read(block, per_second, 10)
    }

    fn read(block: &mut Block<'_>, per_second: f64, default_burst: u32) -> Self {
        let on_limit = block.get("on-limit", choice(&["reject", "log-only", "delay"].map(|name| (name, name))));
        if on_limit == Some("delay") {
            block.lacks_value(Risk::Safe, "on-limit", "delay", "requests over the limit are rejected");
        }
        block.lacks(Risk::Safe, &["max-delay-ms"]);
        let status = block.get("status-code", integer(400..=599)).and_then(|code| StatusCode::from_u16(code).ok());
        Self {
            per_second,
            burst: block.get("burst", integer(0..=u32::MAX)).unwrap_or(default_burst).max(1),
            key: block.get("key", request_key).unwrap_or(RequestKey::ClientIp),
            max_keys: block.get("max-keys", integer(1..=100_000_000)).unwrap_or(100_000),
            rejects: on_limit != Some("log-only"),
            status: status.unwrap_or(StatusCode::TOO_MANY_REQUESTS),
            message: block.get("message", scalar_text),
        }
    }
}

fn rate(value: &Value<'_>) -> Parsed<f64> {
    let rate = scalar_text(value)?.parse().ok().filter(|rate| (1e-6..=1e9).contains(rate));
    rate.map_or_else(|| expected("requests a second, above zero, such as 100 or 0.5"), Ok)
}
