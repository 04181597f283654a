//! An upstream's `load-balancing` setting.

use std::time::Duration;

use super::headers::{header_name, header_value};
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, expected, flag, same_word, seconds, text};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LoadBalancing {
    /// With a cookie, this is for requests that bring no usable one.
    pub algorithm: Algorithm,
    pub sticky: Option<StickyCookie>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    #[default]
    RoundRobin,
    LeastConnections,
    /// Takes no notice of weights.
    Random,
    Weighted,
    /// By the first of these that a request has, or else in turn.
    Hash(Vec<RequestKey>),
    PowerOfTwoChoices,
    Adaptive,
}

/// A part of a request that tells it from others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RequestKey {
    ClientIp,
    ClientIpAndPath,
    Path,
    Route,
    Header(String),
    Cookie(String),
    Query(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StickyCookie {
    pub name: String,
    pub ttl: Duration,
    pub path: String,
    /// Sets both `Secure` and `HttpOnly`.
    pub secure: bool,
    /// As it is sent.
    pub same_site: &'static str,
}

#[derive(Clone)]
enum Name {
    Plain(Algorithm),
    ConsistentHash,
    Sticky,
    /// One of Sentinel's that Covey lacks, and the nearest that it has.
    Lacking(&'static str),
}

impl LoadBalancing {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let name = block.argument(name);
        if block.node().arguments.is_empty() {
            let hint = "write `load-balancing \"round_robin\"`";
            block.report(Finding::error(block.span(), "`load-balancing` has no value").hint(hint));
        }
        let Some(Name::Sticky) = name else { return Self { algorithm: algorithm(name, block), sticky: None } };
        let sticky = StickyCookie::read(block);
        let fallback = |value: &Value<'_>| match self::name(value)? {
            Name::Sticky => expected("another algorithm"),
            other => Ok(other),
        };
        Self { algorithm: algorithm(block.get("fallback", fallback), block), sticky: Some(sticky) }
    }
}

impl StickyCookie {
    fn read(block: &mut Block<'_>) -> Self {
        let path = |value: &Value<'_>| match header_value(value) {
            Ok(path) if path.starts_with('/') && !path.contains(';') => Ok(path),
            _ => expected("a path that starts with `/`, without `;`"),
        };
        let cookie = Self {
            name: block.get("cookie-name", header_name).unwrap_or_else(|| "SERVERID".into()),
            ttl: block.get("cookie-ttl", seconds).unwrap_or(Duration::from_secs(3600)),
            path: block.get("cookie-path", path).unwrap_or_else(|| "/".into()),
            secure: block.get("cookie-secure", flag).unwrap_or(true),
            same_site: block
                .get("cookie-same-site", choice(&[("lax", "Lax"), ("strict", "Strict"), ("none", "None")]))
                .unwrap_or("Lax"),
        };
        if cookie.same_site == "None" && !cookie.secure {
            block.warn(
                "cookie-same-site",
                "browsers drop this cookie unless it is secure",
                "remove `cookie-secure #false`",
            );
        }
        cookie
    }
}

fn name(value: &Value<'_>) -> Parsed<Name> {
    use Algorithm::{Adaptive, Hash, LeastConnections, PowerOfTwoChoices, Random, RoundRobin, Weighted};
    use Name::{ConsistentHash, Lacking, Plain, Sticky};
    let ours = [
        ("round_robin", Plain(RoundRobin)),
        ("least_connections", Plain(LeastConnections)),
        ("random", Plain(Random)),
        ("ip_hash", Plain(Hash(vec![RequestKey::ClientIp]))),
        ("weighted", Plain(Weighted)),
        ("consistent_hash", ConsistentHash),
        ("power_of_two_choices", Plain(PowerOfTwoChoices)),
        ("adaptive", Plain(Adaptive)),
        ("sticky", Sticky),
    ];
    let others = [
        ("weighted_round_robin", Plain(RoundRobin)),
        ("weighted_least_connections", Plain(LeastConnections)),
        ("wlc", Plain(LeastConnections)),
        ("p2c", Plain(PowerOfTwoChoices)),
        ("sticky_session", Sticky),
        ("maglev", Lacking("consistent_hash")),
        ("peak_ewma", Lacking("adaptive")),
        ("ewma", Lacking("adaptive")),
        ("least_tokens_queued", Lacking("least_connections")),
        ("locality_aware", Lacking("round_robin")),
        ("locality", Lacking("round_robin")),
        ("deterministic_subset", Lacking("round_robin")),
        ("subset", Lacking("round_robin")),
    ];
    choice(&others)(value).or_else(|_| choice(&ours)(value))
}

fn algorithm(name: Option<Name>, block: &mut Block<'_>) -> Algorithm {
    match name {
        Some(Name::Plain(algorithm)) => algorithm,
        Some(Name::ConsistentHash) => {
            let keys = block.list("key|hash-key|hash-on", request_key);
            Algorithm::Hash(if keys.is_empty() { vec![RequestKey::Path] } else { keys })
        }
        Some(Name::Lacking(instead)) => {
            block.report(Risk::Safe.finding(block.span(), "this algorithm", &format!("Covey uses {instead} instead")));
            algorithm(self::name(&Value::Text(instead.into())).ok(), block)
        }
        Some(Name::Sticky) | None => Algorithm::default(),
    }
}

pub(super) fn request_key(value: &Value<'_>) -> Parsed<RequestKey> {
    use RequestKey::{ClientIp, ClientIpAndPath, Cookie, Header, Path, Query, Route};
    let whole = [
        ("client-ip", ClientIp),
        ("ip", ClientIp),
        ("client-ip-and-path", ClientIpAndPath),
        ("path", Path),
        ("route", Route),
    ];
    let named = |(kind, name): (&str, &str)| {
        let token = header_name(&Value::Text(name.into())).ok();
        match kind {
            _ if same_word(kind, "header") => token.map(Header),
            _ if same_word(kind, "cookie") => token.map(Cookie),
            _ => (same_word(kind, "query") && !name.is_empty()).then(|| Query(name.into())),
        }
    };
    let key = choice(&whole)(value).ok().or_else(|| text(value).ok()?.split_once(':').and_then(named));
    key.map_or_else(
        || expected("client-ip, path, client-ip-and-path, route, header:NAME, cookie:NAME or query:NAME"),
        Ok,
    )
}
