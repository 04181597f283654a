//! `covey upstreams` and `covey target`

use anyhow::Result;

use super::change::change;
use super::{Admin, Exit};
use crate::api::{TargetName, TargetState, Upstreams};
use crate::cli::{Remote, TargetOrder};
use crate::terminal::{print, say_json, table};

pub async fn upstreams(options: Remote) -> Result<Exit> {
    let status: Upstreams = Admin::of(&options)?.get("/admin/upstreams").await?;
    if options.output.json {
        say_json(&status)
    } else {
        print(describe(&status) + &describe_sources(&status))
    }
    Ok(Exit::Done)
}

/// A target has one row while all nodes agree on it, and else one for each node.
fn describe(status: &Upstreams) -> String {
    let mut rows = Vec::new();
    for (id, target) in
        status.upstreams.iter().flat_map(|(id, upstream)| upstream.targets.iter().map(move |target| (id, target)))
    {
        let row = |node: &str, state: &TargetState, cap: Option<u32>| {
            let in_flight = cap.map_or(state.connections.to_string(), |cap| format!("{} of {cap}", state.connections));
            let [since, why] = [&state.since, &state.reason].map(|text| text.clone().unwrap_or_default());
            [id.clone(), target.address.clone(), node.into(), state.state.replace('_', " "), in_flight, since, why]
        };
        let agrees = |other: &TargetState| other.state == target.state.state && other.reason == target.state.reason;
        match target.nodes.iter().all(|node| agrees(&node.state)) {
            true => rows.push(row(&format!("all {}", target.nodes.len()), &target.state, target.max_requests)),
            false => rows.extend(target.nodes.iter().map(|node| row(&node.name, &node.state, None))),
        }
    }
    table(["UPSTREAM", "TARGET", "NODE", "STATE", "IN FLIGHT", "SINCE", "WHY"], rows)
}

fn describe_sources(status: &Upstreams) -> String {
    let mut rows = Vec::new();
    for (id, found) in status.upstreams.iter().filter_map(|(id, upstream)| Some((id, upstream.discovery.as_ref()?))) {
        let age = found.age_seconds.map_or("never".into(), |age| format!("{age} s ago"));
        rows.push([
            id.clone(),
            found.source.clone(),
            found.targets.to_string(),
            age,
            found.error.clone().unwrap_or_default(),
        ]);
    }
    let heading = ["UPSTREAM", "DISCOVERY", "TARGETS", "CONFIRMED", "ERROR"];
    if rows.is_empty() { String::new() } else { format!("\n{}", table(heading, rows)) }
}

pub async fn target(order: TargetOrder) -> Result<Exit> {
    let (path, target) = match order {
        TargetOrder::Drain(target) => ("/admin/targets/drain", target),
        TargetOrder::Enable(target) => ("/admin/targets/enable", target),
    };
    let name = TargetName { upstream: target.upstream, address: target.address.to_string() };
    change(&target.terms, http::Method::POST, path, serde_json::to_vec(&name)?.into(), Vec::new()).await
}
