//! `covey routes` and `covey stats routes`

use anyhow::Result;
use covey_config::{Route, Service};
use covey_router::{Condition, Router, Rule, specificity};
use serde_json::json;

use super::{Admin, Exit};
use crate::api::RouteStats;
use crate::cli::{Routes, Stats};
use crate::terminal::{count, print, say, say_json, table};

pub async fn routes(options: Routes) -> Result<Exit> {
    let config = options.source.load().await?;
    let router = Router::new(&config);
    // A default route without conditions has no rule, and comes last.
    let mut is_ranked = vec![false; config.routes.len()];
    let first_of_its_route = |rule: &&Rule| !std::mem::replace(&mut is_ranked[rule.route], true) || options.compiled;
    let mut rows: Vec<_> =
        router.rules().iter().filter(first_of_its_route).map(|rule| (rule.route, matchers(rule))).collect();
    rows.extend((0..config.routes.len()).filter(|&route| !is_ranked[route]).map(|route| (route, Vec::new())));
    let rows =
        rows.into_iter().map(|(position, matchers)| (&*config.routes[position], router.is_default(position), matchers));

    if options.source.remote.output.json {
        let describe = |(route, is_default, matchers): (&Route, bool, Vec<String>)| {
            json!({
                "route": *route.id, "priority": route.priority, "specificity": specificity(route),
                "upstream": route.upstream(), "default": is_default, "matchers": matchers,
            })
        };
        say_json(&json!({ "routes": rows.map(describe).collect::<Vec<_>>() }));
    } else if options.compiled {
        say("Compiled routes, in the order that they are tried:");
        for (number, (route, is_default, matchers)) in (1..).zip(rows) {
            say(format_args!("\n{number}. {}{}", route.id, if is_default { " (default)" } else { "" }));
            say(format_args!(
                "   Priority: {}\n   Specificity: {}\n   {}",
                route.priority,
                specificity(route),
                service(route)
            ));
            say(format_args!("   Matchers:{}", if matchers.is_empty() { " none" } else { "" }));
            matchers.iter().for_each(|matcher| say(format_args!("     {matcher}")));
        }
    } else {
        let row = |(route, ..): (&Route, _, _)| {
            [route.id.to_string(), route.priority.to_string(), specificity(route).to_string(), service(route)]
        };
        print(table(["ROUTE", "PRIORITY", "SPECIFICITY", "SERVED BY"], rows.map(row)));
    }
    Ok(Exit::Done)
}

pub(super) fn service(route: &Route) -> String {
    match &route.service {
        Service::Upstream(id) => format!("Upstream: {id}"),
        Service::Static(files) => format!("Files: {}", files.root.display()),
        Service::Builtin(handler) => format!("Built in: {handler:?}"),
    }
}

fn matchers(rule: &Rule) -> Vec<String> {
    rule.conditions.iter().filter(|condition| **condition != Condition::PathIsUtf8).map(Condition::to_string).collect()
}

pub async fn stats(Stats::Routes(options): Stats) -> Result<Exit> {
    let stats: RouteStats = Admin::of(&options)?.get("/admin/stats/routes").await?;
    if options.output.json {
        say_json(&stats);
        return Ok(Exit::Done);
    }
    say(format_args!("Route Cache Statistics:\n  Node: {}, {}", stats.node, count(stats.workers, "worker")));
    say(format_args!("  Entries: {}/{}\n  Hit Rate: {:.1}%", stats.entries, stats.capacity, 100.0 * stats.hit_rate));
    say(format_args!("  Evictions: {}\n\nTop Cached Routes:", grouped(stats.evictions)));
    for (number, top) in (1..).zip(&stats.top_routes) {
        say(format_args!("  {number}. {}: {} hits", top.route, grouped(top.hits)));
    }
    Ok(Exit::Done)
}

/// `12,453`
fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}
