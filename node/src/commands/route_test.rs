//! `covey route-test`

use anyhow::Result;
use covey_router::Router;

use super::Exit;
use super::routes::service;
use crate::cli::RouteTest;
use crate::probe::{self, Evaluated, Fate, Outcome, Probe};
use crate::terminal::{say, say_json};

pub async fn route_test(options: RouteTest) -> Result<Exit> {
    let RouteTest { method, host, path, header: headers, listener, sni, client_ip, source } = options;
    let probe = Probe { method, host, path, headers, listener, sni, client_ip };
    let config = source.load().await?;
    let (found, outcome) = probe::run(&probe, &config, &Router::new(&config))?;
    match source.remote.output.json {
        true => say_json(&outcome),
        false => describe(&outcome, found.map(|found| service(&config.routes[found.route]))),
    }
    Ok(Exit::Done)
}

fn describe(outcome: &Outcome<'_>, service: Option<String>) {
    match (outcome.route, outcome.priority.zip(outcome.specificity), service.zip(outcome.upstream_path.as_ref())) {
        (Some(route), Some((priority, specificity)), Some((service, path))) => {
            say(format_args!("Matched route: {route}{}", if outcome.default { " (the default route)" } else { "" }));
            say(format_args!("  Priority: {priority}\n  Specificity: {specificity}\n  {service}"));
            if outcome.upstream.is_some() {
                say(format_args!("  Upstream path: {path}"));
            }
        }
        _ => say("No route matched"),
    }
    say("\nEvaluated routes:");
    for (number, Evaluated { route, priority, specificity, result, failed }) in (1..).zip(&outcome.evaluated) {
        let verdict = match *result {
            Fate::Matched => "✓ MATCHED".into(),
            Fate::Failed => format!("✗ failed {}", failed.join("; ")),
            Fate::NotEvaluated => "- (not evaluated)".into(),
        };
        say(format_args!("  {number}. {route} (pri={priority}, spec={specificity}) {verdict}"));
    }
}
