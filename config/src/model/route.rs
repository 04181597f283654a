//! The `route` block.

use std::net::Ipv6Addr;
use std::sync::Arc;

use http::Method;

use super::upstream::is_host_name;
use crate::kdl::Value;
use crate::reader::Block;
use crate::value::{self, Parsed, choice, expected, integer, text};

const NORMAL_PRIORITY: i32 = 50;

/// Which requests go where.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub id: Arc<str>,
    /// Higher wins.
    pub priority: i32,
    pub matches: Matches,
    pub upstream: String,
}

/// Conditions that must all hold. None at all matches every request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matches {
    pub path: Option<String>,
    pub path_prefix: Option<String>,
    /// Alternatives.
    pub hosts: Vec<HostPattern>,
    /// Alternatives.
    pub methods: Vec<Method>,
}

/// In lower case, without a port or a trailing dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Exact(String),
    /// Exactly one label in front of this name.
    SubdomainOf(String),
}

impl Route {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        let priority = block.get("priority", priority).unwrap_or(NORMAL_PRIORITY);
        let matches = block.block("matches", Matches::read).unwrap_or_default();
        let upstream = block.require("upstream", "\"backend\"", value::id)?;
        Some(Self { id, priority, matches, upstream })
    }
}

impl Matches {
    fn read(block: &mut Block<'_>) -> Self {
        Self {
            path: block.get("path", path),
            path_prefix: block.get("path-prefix", path),
            hosts: block.list("host", host_pattern),
            methods: block.list("method", method),
        }
    }
}

fn priority(value: &Value<'_>) -> Parsed<i32> {
    let named = [("critical", 1000), ("high", 100), ("normal", NORMAL_PRIORITY), ("low", 10), ("background", 1)];
    let priority = integer(i32::MIN..=i32::MAX)(value).or_else(|_| choice(&named)(value));
    priority.or_else(|_| expected("a whole number, or one of critical, high, normal, low and background"))
}

fn path(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(path) if path.contains(['?', '#']) => expected("a path alone, without `?` or `#`"),
        Ok(path) if path.starts_with('/') => Ok(path.to_owned()),
        _ => expected("a path that starts with `/`, such as \"/api/\""),
    }
}

pub(crate) fn host_pattern(value: &Value<'_>) -> Parsed<HostPattern> {
    let written = text(value).unwrap_or_default().to_ascii_lowercase();
    let host = written.strip_suffix('.').unwrap_or(&written);
    let is_ipv6 =
        || host.strip_prefix('[').and_then(|h| h.strip_suffix(']')).is_some_and(|h| h.parse::<Ipv6Addr>().is_ok());
    match host.strip_prefix("*.") {
        Some(parent) if is_host_name(parent) => Ok(HostPattern::SubdomainOf(parent.to_owned())),
        None if is_host_name(host) || is_ipv6() => Ok(HostPattern::Exact(host.to_owned())),
        _ => expected("an ASCII host name with no scheme or port, such as \"api.example.com\" or \"*.example.com\""),
    }
}

fn method(value: &Value<'_>) -> Parsed<Method> {
    let method = text(value).unwrap_or_default().to_ascii_uppercase().parse();
    method.or_else(|_| expected("one method in each pair of quotes, such as \"GET\" \"POST\""))
}
