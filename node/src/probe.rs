//! Routes a request that is only described, and tells why each route did or did not take it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use covey_config::{Config, Listener};
use covey_router::path::resolve_dots;
use covey_router::{Connection, Match, Request, Router, Verdict, specificity, split_port};
use http::Method;
use serde::Serialize;

pub struct Probe {
    pub method: Method,
    pub host: String,
    /// With any query.
    pub path: String,
    pub headers: Vec<(String, String)>,
    /// Without one, the first.
    pub listener: Option<String>,
    /// Without one, the host, on a listener with TLS.
    pub sni: Option<String>,
    pub client_ip: IpAddr,
}

/// What the command and the admin API assume where they are not told.
impl Probe {
    pub const METHOD: Method = Method::GET;
    pub const HOST: &str = "localhost";
    pub const CLIENT_IP: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
}

#[derive(Serialize)]
pub struct Outcome<'a> {
    pub route: Option<&'a str>,
    pub priority: Option<i32>,
    pub specificity: Option<u32>,
    pub upstream: Option<&'a str>,
    /// Without the query, which is forwarded as it is.
    pub upstream_path: Option<String>,
    /// Whether the route took the request because no route matched.
    pub default: bool,
    pub evaluated: Vec<Evaluated<'a>>,
}

#[derive(Serialize)]
pub struct Evaluated<'a> {
    pub route: &'a str,
    pub priority: i32,
    pub specificity: u32,
    pub result: Fate,
    /// For each of the route's rules that was tried, the first condition that did not hold.
    pub failed: Vec<String>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    Matched,
    Failed,
    NotEvaluated,
}

pub fn run<'a>(probe: &Probe, config: &'a Config, router: &Router) -> Result<(Option<Match>, Outcome<'a>)> {
    let listener = listener(config, probe.listener.as_deref())?;
    let host =
        probe.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("host")).map_or(&probe.host, |(_, host)| host);
    let implied_sni = listener
        .and_then(|listener| listener.tls.as_ref())
        .map(|_| String::from_utf8_lossy(split_port(host.as_bytes()).0).into());
    let sni = probe.sni.clone().or(implied_sni).map(|name| name.to_ascii_lowercase());
    let (path, query) = probe.path.split_once('?').unwrap_or((&probe.path, ""));
    let (path, mut headers) = (resolve_dots(path.as_bytes()), probe.headers.clone());
    headers.retain(|(name, _)| !name.eq_ignore_ascii_case("host"));
    headers.push(("Host".into(), host.clone()));
    let connection = connection(listener, sni.as_deref(), SocketAddr::new(probe.client_ip, 0));
    let request = Request {
        method: &probe.method,
        host: host.as_bytes(),
        path: &path,
        query: query.as_bytes(),
        headers: &headers,
        connection,
    };

    Ok(route(config, router, &request))
}

fn listener<'a>(config: &'a Config, id: Option<&str>) -> Result<Option<&'a Listener>> {
    let mut listeners = config.listeners.iter().map(|listener| &**listener);
    let Some(id) = id else { return Ok(listeners.next()) };
    listeners.find(|one| *one.id == *id).map(Some).with_context(|| format!("there is no listener named {id:?}"))
}

fn connection<'a>(listener: Option<&'a Listener>, sni: Option<&'a str>, client: SocketAddr) -> Connection<'a> {
    let plain = Connection { is_tls: sni.is_some(), sni, client, ..Connection::default() };
    listener.map_or(plain, |listener| Connection { listener: &listener.id, local: listener.address, ..plain })
}

fn route<'a>(config: &'a Config, router: &Router, request: &Request<'_>) -> (Option<Match>, Outcome<'a>) {
    let (found, verdicts) = router.explain(request);
    // A route with several rules is listed once, where its first one stands.
    let (mut evaluated, mut places) = (Vec::new(), vec![None; config.routes.len()]);
    for (rule, verdict) in router.rules().iter().zip(verdicts) {
        let route = &config.routes[rule.route];
        let place = *places[rule.route].get_or_insert_with(|| {
            let (priority, specificity) = (route.priority, specificity(route));
            evaluated.push(Evaluated {
                route: &route.id,
                priority,
                specificity,
                result: Fate::NotEvaluated,
                failed: Vec::new(),
            });
            evaluated.len() - 1
        });
        let entry = &mut evaluated[place];
        match verdict {
            Verdict::Matched => (entry.result, entry.failed) = (Fate::Matched, Vec::new()),
            Verdict::Failed(condition) => {
                entry.result = Fate::Failed;
                entry.failed.push(condition.to_string());
                entry.failed.dedup();
            }
            Verdict::NotEvaluated => {}
        }
    }
    let route = found.map(|found| &config.routes[found.route]);
    let upstream_path =
        found.map(|found| router.rewrite(found, request).map_or(request.path.to_vec(), |rewrite| rewrite.path));
    let outcome = Outcome {
        route: route.map(|route| &*route.id),
        priority: route.map(|route| route.priority),
        specificity: route.map(|route| specificity(route)),
        upstream: route.and_then(|route| route.upstream()),
        upstream_path: upstream_path.map(|path| String::from_utf8_lossy(&path).into()),
        default: found.is_some_and(|found| found.rule.is_none()),
        evaluated,
    };
    (found, outcome)
}
