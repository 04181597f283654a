//! `covey route-test`

use std::net::SocketAddr;

use anyhow::{Context, Result};
use covey_config::{Config, Listener};
use covey_router::path::resolve_dots;
use covey_router::{Connection, Match, Request, Router, Verdict, specificity, split_port};
use serde::Serialize;

use super::Exit;
use super::routes::service;
use crate::cli::RouteTest;
use crate::terminal::{say, say_json};

#[derive(Serialize)]
struct Outcome<'a> {
    route: Option<&'a str>,
    priority: Option<i32>,
    specificity: Option<u32>,
    upstream: Option<&'a str>,
    /// Without the query, which is forwarded as it is.
    upstream_path: Option<String>,
    /// Whether the route took the request because no route matched.
    default: bool,
    evaluated: Vec<Evaluated<'a>>,
}

#[derive(Serialize)]
struct Evaluated<'a> {
    route: &'a str,
    priority: i32,
    specificity: u32,
    /// `matched`, `failed` or `not_evaluated`.
    result: &'static str,
    /// For each of the route's rules that was tried, the first condition that did not hold.
    failed: Vec<String>,
}

pub async fn route_test(options: RouteTest) -> Result<Exit> {
    let config = options.source.load().await?;
    let listener = match &options.listener {
        Some(id) => Some(
            &**config
                .listeners
                .iter()
                .find(|one| *one.id == **id)
                .with_context(|| format!("there is no listener named {id:?}"))?,
        ),
        None => config.listeners.first().map(|first| &**first),
    };
    let host = options
        .header
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case("host"))
        .map_or(&options.host, |(_, host)| host);
    let implied_sni = listener
        .and_then(|listener| listener.tls.as_ref())
        .map(|_| String::from_utf8_lossy(split_port(host.as_bytes()).0).into());
    let sni = options.sni.clone().or(implied_sni).map(|name| name.to_ascii_lowercase());
    let (path, query) = options.path.split_once('?').unwrap_or((&options.path, ""));
    let (path, mut headers) = (resolve_dots(path.as_bytes()), options.header.clone());
    headers.retain(|(name, _)| !name.eq_ignore_ascii_case("host"));
    headers.push(("Host".into(), host.clone()));
    let connection = connection(listener, sni.as_deref(), SocketAddr::new(options.client_ip, 0));
    let request = Request {
        method: &options.method,
        host: host.as_bytes(),
        path: &path,
        query: query.as_bytes(),
        headers: &headers,
        connection,
    };

    let (found, outcome) = route(&config, &request);
    match options.source.remote.output.json {
        true => say_json(&outcome),
        false => describe(&outcome, found.map(|found| service(&config.routes[found.route]))),
    }
    Ok(Exit::Done)
}

fn connection<'a>(listener: Option<&'a Listener>, sni: Option<&'a str>, client: SocketAddr) -> Connection<'a> {
    let plain = Connection { is_tls: sni.is_some(), sni, client, ..Connection::default() };
    listener.map_or(plain, |listener| Connection { listener: &listener.id, local: listener.address, ..plain })
}

fn route<'a>(config: &'a Config, request: &Request<'_>) -> (Option<Match>, Outcome<'a>) {
    let router = Router::new(config);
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
                result: "not_evaluated",
                failed: Vec::new(),
            });
            evaluated.len() - 1
        });
        let entry = &mut evaluated[place];
        match verdict {
            Verdict::Matched => (entry.result, entry.failed) = ("matched", Vec::new()),
            Verdict::Failed(condition) => {
                entry.result = "failed";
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

fn describe(outcome: &Outcome<'_>, service: Option<String>) {
    match (outcome.route, outcome.priority.zip(outcome.specificity), service.zip(outcome.upstream_path.as_ref())) {
        (Some(route), Some((priority, specificity)), Some((service, path))) => {
            say(format_args!("Matched route: {route}{}", if outcome.default { " (the default route)" } else { "" }));
            say(format_args!("  Priority: {priority}\n  Specificity: {specificity}\n  {service}"));
            outcome.upstream.into_iter().for_each(|_| say(format_args!("  Upstream path: {path}")));
        }
        _ => say("No route matched"),
    }
    say("\nEvaluated routes:");
    for (number, Evaluated { route, priority, specificity, result, failed }) in (1..).zip(&outcome.evaluated) {
        let verdict = match *result {
            "matched" => "✓ MATCHED".into(),
            "failed" => format!("✗ failed {}", failed.join("; ")),
            _ => "- (not evaluated)".into(),
        };
        say(format_args!("  {number}. {route} (pri={priority}, spec={specificity}) {verdict}"));
    }
}
