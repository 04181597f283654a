//! A route's `policies` block.

use std::time::Duration;

use super::agent::failure_mode;
use super::limits::body_size;
use super::matches::path;
use super::{FailureMode, HeaderEdits, RateLimit, editable_name};
use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, expected, flag, seconds};

#[derive(Clone, Debug, PartialEq)]
pub struct Policies {
    /// Takes the place of the upstream's `request-secs` and `read-secs`.
    pub timeout: Option<Duration>,
    /// Takes the place of the one in `limits`.
    pub max_body_size: Option<u64>,
    /// Takes the place of the whole forwarded path.
    pub rewrite_path: Option<String>,
    pub rate_limit: Option<RateLimit>,
    /// For the route's agents. A filter's own comes first.
    pub failure_mode: Option<FailureMode>,
    /// Taken from no client. One may end with `*`.
    pub trusted_headers: Vec<String>,
    pub security_headers: bool,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
}

impl Default for Policies {
    fn default() -> Self {
        Self {
            timeout: None,
            max_body_size: None,
            rewrite_path: None,
            rate_limit: None,
            failure_mode: None,
            trusted_headers: Vec::new(),
            security_headers: true,
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
        }
    }
}

impl Policies {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        block.lacks(Risk::Safe, &["buffer-requests", "buffer-responses", "cache"]);
        Self {
            rate_limit: block.block("rate-limit", RateLimit::read_policy),
            failure_mode: block.get("failure-mode", failure_mode),
            trusted_headers: block.list("trusted-headers", trusted_name),
            rewrite_path: block.get("rewrite-path", path),
            timeout: block.get("timeout-secs", seconds),
            max_body_size: block.get("max-body-size|max-body-size-bytes", body_size),
            security_headers: block.get("security-headers", flag).unwrap_or(true),
            request_headers: block.block("request-headers", HeaderEdits::read).unwrap_or_default(),
            response_headers: block.block("response-headers", HeaderEdits::read).unwrap_or_default(),
        }
    }
}

fn trusted_name(value: &Value<'_>) -> Parsed<String> {
    let name = editable_name(value)?;
    match name.strip_suffix('*').unwrap_or(&name) {
        stem if stem.is_empty() || stem.contains('*') => expected("a header's name, or its start and `*`"),
        _ => Ok(name),
    }
}
