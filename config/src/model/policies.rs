//! A route's `policies` block.

use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::agent::failure_mode;
use super::limits::body_size;
use super::matches::path;
use super::{FailureMode, RateLimit};
use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, expected, flag, seconds, text};

/// Fields that describe one hop's connection or framing. Covey writes these itself.
const RESERVED: [&str; 7] =
    ["connection", "content-length", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"];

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

/// Applied in the order of the fields. Names keep their letter case, and all names and values are valid in HTTP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeaderEdits {
    pub rename: Vec<(String, String)>,
    pub remove: Vec<String>,
    /// Only where the header is present.
    pub replace: Vec<(String, String)>,
    pub set: Vec<(String, String)>,
    pub set_if_absent: Vec<(String, String)>,
    pub add: Vec<(String, String)>,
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

impl HeaderEdits {
    pub(super) fn read(block: &mut Block<'_>) -> Self {
        let values = |key| block.blocks(key, |pairs| pairs.pairs(editable_name, header_value)).concat();
        let [replace, set, set_if_absent, add] = ["replace", "set", "set-if-absent", "add"].map(values);
        let rename = block.blocks("rename", |pairs| pairs.pairs(editable_name, editable_name)).concat();
        Self { rename, remove: block.list("remove", editable_name), replace, set, set_if_absent, add }
    }
}

/// Whether a header describes one connection, so that no filter or agent may edit it.
pub fn is_reserved_header(name: &str) -> bool {
    RESERVED.iter().any(|reserved| name.eq_ignore_ascii_case(reserved))
}

fn trusted_name(value: &Value<'_>) -> Parsed<String> {
    let name = editable_name(value)?;
    match name.strip_suffix('*').unwrap_or(&name) {
        stem if stem.is_empty() || stem.contains('*') => expected("a header's name, or its start and `*`"),
        _ => Ok(name),
    }
}

pub(crate) fn header_name(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(name) if HeaderName::try_from(name).is_ok() => Ok(name.to_owned()),
        _ => expected("a header name, such as \"X-Api-Version\""),
    }
}

pub(crate) fn editable_name(value: &Value<'_>) -> Parsed<String> {
    let name = header_name(value)?;
    match is_reserved_header(&name) {
        true => expected("another header: Covey writes this one itself, for each connection"),
        false => Ok(name),
    }
}

pub(crate) fn header_value(value: &Value<'_>) -> Parsed<String> {
    match value {
        Value::Text(text) if HeaderValue::from_bytes(text.as_bytes()).is_ok() => Ok(text.trim().to_owned()),
        Value::Integer(number) => Ok(number.to_string()),
        _ => expected("text in double quotes, without line breaks or control characters"),
    }
}
