//! A route's `matches` block.

use http::Method;

use super::address::{is_host, is_host_name};
use super::headers::header_name;
use crate::kdl::Value;
use crate::reader::Block;
use crate::value::{Parsed, expected, scalar_text, text};
use crate::{Expression, Pattern};

/// The router indexes a route under each pair of a host and a path.
const MAX_COMBINATIONS: usize = 100_000;

/// Conditions that must all hold. None at all matches every request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matches {
    /// Alternatives.
    pub paths: Vec<String>,
    pub path_prefix: Option<String>,
    pub path_regex: Option<Pattern>,
    /// Alternatives.
    pub hosts: Vec<HostPattern>,
    pub host_regex: Option<Pattern>,
    /// Alternatives.
    pub methods: Vec<Method>,
    pub headers: Vec<NamedValue>,
    pub query_params: Vec<NamedValue>,
    pub expression: Option<Expression>,
}

/// Without a value, it is enough that the name is present.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedValue {
    pub name: String,
    pub value: Option<String>,
}

/// In lower case, without a port or a trailing dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Exact(String),
    /// Exactly one label in front of this name.
    SubdomainOf(String),
}

impl Matches {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let matches = Self {
            paths: block.list("path", path),
            path_prefix: block.get("path-prefix", path),
            path_regex: block.get("path-regex", |value| Pattern::new(text(value)?)),
            hosts: block.list("host", host_pattern),
            host_regex: block.get("host-regex", |value| Pattern::new(&format!("(?i){}", text(value)?))),
            methods: block.list("method|methods", method),
            headers: named_values(block, "header", header_name),
            query_params: named_values(block, "query-param", |value| text(value).map(str::to_owned)),
            expression: block.get("expression", Expression::read),
        };
        check_combinations(block, matches.hosts.len(), matches.paths.len());
        matches
    }
}

pub(super) fn check_combinations(block: &Block<'_>, hosts: usize, paths: usize) {
    if hosts.saturating_mul(paths) > MAX_COMBINATIONS {
        block.reject(
            "host|hosts",
            format!("{hosts} hosts and {paths} paths make over {MAX_COMBINATIONS} pairs"),
            "split the route",
        );
    }
}

/// `header "N"`, `header "N" "V"`, `header "N" value="V"`, or `header { name "N"; value "V" }`.
fn named_values(block: &mut Block<'_>, key: &'static str, name: fn(&Value<'_>) -> Parsed<String>) -> Vec<NamedValue> {
    let read = |one: &mut Block<'_>| {
        let name = one.argument_or("name", "\"X-Api-Version\"", name);
        let value = one.argument(scalar_text).or_else(|| one.get("value", scalar_text));
        Some(NamedValue { name: name?, value })
    };
    block.blocks(key, read).into_iter().flatten().collect()
}

/// A path that may have a query, ready to send.
pub(crate) fn request_target(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(target) if target.starts_with('/') && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') => {
            Ok(target.into())
        }
        _ => expected("a path that starts with `/`, with anything but printable ASCII escaped"),
    }
}

pub(crate) fn path(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(path) if path.contains(['?', '#']) => expected("a path alone, without `?` or `#`"),
        Ok(path) if path.starts_with('/') && !path.contains(char::is_control) => Ok(path.to_owned()),
        _ => expected("a path that starts with `/`, such as \"/api/\""),
    }
}

pub(super) fn host_pattern(value: &Value<'_>) -> Parsed<HostPattern> {
    let written = text(value).unwrap_or_default().to_ascii_lowercase();
    let host = written.strip_suffix('.').unwrap_or(&written);
    match host.strip_prefix("*.") {
        Some(parent) if is_host_name(parent) => Ok(HostPattern::SubdomainOf(parent.to_owned())),
        None if is_host(host) => Ok(HostPattern::Exact(host.to_owned())),
        _ => expected("an ASCII host name with no scheme or port, such as \"api.example.com\" or \"*.example.com\""),
    }
}

pub(super) fn method(value: &Value<'_>) -> Parsed<Method> {
    let method = text(value).unwrap_or_default().to_ascii_uppercase().parse();
    method.or_else(|_| expected("one method in each pair of quotes, such as \"GET\" \"POST\""))
}
