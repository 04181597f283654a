//! The `route` block.

use std::net::Ipv6Addr;
use std::sync::Arc;

use http::Method;

use super::upstream::is_host_name;
use super::{Policies, RetryPolicy, StaticFiles};
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::value::{self, Parsed, choice, expected, flag, integer, text};

const NORMAL_PRIORITY: i32 = 50;

/// Which requests go where.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub id: Arc<str>,
    /// Higher wins.
    pub priority: i32,
    pub matches: Matches,
    pub service: Service,
    pub policies: Policies,
    pub retry_policy: Option<RetryPolicy>,
    /// Whether a request to upgrade to a WebSocket is passed on as one.
    pub websocket: bool,
}

/// What answers a route's requests.
#[derive(Clone, Debug, PartialEq)]
pub enum Service {
    /// The id of an upstream.
    Upstream(String),
    Static(Arc<StaticFiles>),
    Builtin(Builtin),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Builtin {
    Health,
    Ready,
    Metrics,
    Version,
    NotFound,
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
        let service = service(block);
        let policies = block.block("policies", Policies::read).unwrap_or_default();
        let retry_policy = block.block("retry-policy", RetryPolicy::read);
        let websocket = block.get("websocket", flag).unwrap_or(true);
        Some(Self { id, priority, matches, service: service?, policies, retry_policy, websocket })
    }

    pub fn upstream(&self) -> Option<&str> {
        match &self.service {
            Service::Upstream(id) => Some(id),
            _ => None,
        }
    }
}

fn service(block: &mut Block<'_>) -> Option<Service> {
    const KEYS: [&str; 3] = ["upstream", "static-files", "builtin-handler"];
    let handlers = [
        ("health", Builtin::Health),
        ("ready", Builtin::Ready),
        ("metrics", Builtin::Metrics),
        ("version", Builtin::Version),
        ("status", Builtin::Version),
        ("not-found", Builtin::NotFound),
    ];
    let upstream = block.get(KEYS[0], value::id).map(Service::Upstream);
    let files = block.block(KEYS[1], StaticFiles::read).flatten().map(|files| Service::Static(files.into()));
    let builtin = block.get(KEYS[2], choice(&handlers)).map(Service::Builtin);

    let types = [("web", KEYS[0]), ("api", KEYS[0]), ("static", KEYS[1]), ("builtin", KEYS[2])];
    let declared = block.get("service-type", choice(&types));
    match KEYS.into_iter().filter(|key| block.has(key)).collect::<Vec<_>>()[..] {
        [] => {
            let message = format!("{} has no `{}`", block.title(), declared.unwrap_or(KEYS[0]));
            let hint = "add `upstream \"backend\"`, `static-files { root \"…\" }` or `builtin-handler \"health\"`";
            block.report(Finding::error(block.span(), message).hint(hint));
        }
        [only] if declared.is_some_and(|declared| declared != only) => {
            block.reject("service-type", format!("this type does not go with `{only}`"), "remove `service-type`");
        }
        [_] => {}
        [first, second, ..] => {
            block.reject(second, format!("a route cannot have both `{first}` and `{second}`"), "keep one")
        }
    }
    upstream.or(files).or(builtin)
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
