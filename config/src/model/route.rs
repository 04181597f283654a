//! The `route` block.

use std::sync::Arc;

use super::{Breaker, KongRoute, Matches, Policies, RetryPolicy, StaticFiles};
use crate::Kind;
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, expected, flag, integer};

const NORMAL_PRIORITY: i32 = 50;

/// Which requests go where.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub id: Arc<str>,
    /// Higher wins.
    pub priority: i32,
    pub conditions: Conditions,
    pub service: Service,
    /// The ids of filters, in order.
    pub filters: Vec<String>,
    /// The ids of agents, which follow the filters.
    pub agents: Vec<String>,
    pub policies: Policies,
    pub retry_policy: Option<RetryPolicy>,
    /// For each target. It takes the place of the upstream's.
    pub circuit_breaker: Option<Breaker>,
    /// Whether a request to upgrade to a WebSocket is passed on as one.
    pub websocket: bool,
}

/// Which requests a route takes, in either dialect.
#[derive(Clone, Debug, PartialEq)]
pub enum Conditions {
    Matches(Matches),
    Kong(KongRoute),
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
    Unavailable,
}

impl Route {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        let priority = block.get("priority", priority).unwrap_or(NORMAL_PRIORITY);
        let matches = block.block("matches", Matches::read);
        let kong = block.block("kong", KongRoute::read);
        if matches.is_some() && kong.is_some() {
            block.reject("kong", "a route cannot have both `matches` and `kong`", "keep one");
        }
        let conditions = kong.map_or(Conditions::Matches(matches.unwrap_or_default()), Conditions::Kong);
        let (service, filters) = (service(block), block.references("filters", Kind::Filter));
        let agents = block.references("agents", Kind::Agent);
        let policies = block.block("policies", Policies::read).unwrap_or_default();
        let retry_policy = block.block("retry-policy", RetryPolicy::read);
        let circuit_breaker = block.block("circuit-breaker", Breaker::read);
        let websocket = websocket(block).unwrap_or(true);
        block.lacks(Risk::Safe, &["cache", "error-pages", "fallback", "shadow"]);
        block.lacks(
            Risk::GuardsAccess,
            &["a2a", "api-schema", "inference", "mcp", "waf-enabled", "websocket-inspection"],
        );
        Some(Self {
            id,
            priority,
            conditions,
            service: service?,
            filters,
            agents,
            policies,
            retry_policy,
            circuit_breaker,
            websocket,
        })
    }

    pub fn matches(&self) -> Option<&Matches> {
        if let Conditions::Matches(matches) = &self.conditions { Some(matches) } else { None }
    }

    pub fn kong(&self) -> Option<&KongRoute> {
        if let Conditions::Kong(kong) = &self.conditions { Some(kong) } else { None }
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
    let upstream = block.reference(KEYS[0], Kind::Upstream).map(Service::Upstream);
    let files = block.block(KEYS[1], StaticFiles::read).flatten().map(|files| Service::Static(files.into()));
    let builtin = builtin(block).map(Service::Builtin);

    let types = [("web", KEYS[0]), ("api", KEYS[0]), ("inference", KEYS[0]), ("static", KEYS[1]), ("builtin", KEYS[2])];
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

fn builtin(block: &mut Block<'_>) -> Option<Builtin> {
    use Builtin::{Health, Metrics, NotFound, Ready, Unavailable, Version};
    let ours = [
        ("health", Health),
        ("ready", Ready),
        ("metrics", Metrics),
        ("version", Version),
        ("status", Version),
        ("not-found", NotFound),
        ("unavailable", Unavailable),
    ];
    let lacking = ["config", "upstreams", "cache-purge", "cache-stats"].map(|name| (name, name));
    let handler = block
        .get("builtin-handler", |value| choice(&lacking)(value).map(Err).or_else(|_| choice(&ours)(value).map(Ok)))?;
    if let Err(name) = handler {
        block.lacks_value(Risk::Safe, "builtin-handler", name, "this route answers 404; see the admin API");
    }
    Some(handler.unwrap_or(NotFound))
}

fn websocket(block: &mut Block<'_>) -> Option<bool> {
    let long_form = |options: &mut Block<'_>| {
        options.lacks(
            Risk::Safe,
            &["max-connections-per-ip", "max-message-size-bytes", "ping-interval-secs", "ping-timeout-secs"],
        );
        options.get("enabled", flag)
    };
    if block.is_block("websocket") { block.block("websocket", long_form)? } else { block.get("websocket", flag) }
}

fn priority(value: &Value<'_>) -> Parsed<i32> {
    let named = [("critical", 1000), ("high", 100), ("normal", NORMAL_PRIORITY), ("low", 10), ("background", 1)];
    let priority = integer(i32::MIN..=i32::MAX)(value).or_else(|_| choice(&named)(value));
    priority.or_else(|_| expected("a whole number, or one of critical, high, normal, low and background"))
}
