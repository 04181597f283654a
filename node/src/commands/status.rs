//! `covey status`

use anyhow::Result;

use super::{Admin, Exit};
use crate::api::{ClusterStatus, Health, NodeStatus, Role};
use crate::cli::Remote;
use crate::terminal::{complain, count, print, say_json, table};

pub async fn status(options: Remote) -> Result<Exit> {
    let status = match async { anyhow::Ok(Admin::of(&options)?.status().await?) }.await {
        Ok(status) => status,
        Err(error) => {
            complain(format_args!("error: {error:#}"));
            return Ok(Exit::Unknown);
        }
    };
    if options.output.json {
        say_json(&status)
    } else {
        print(describe(&status))
    }
    Ok(match status.health {
        Health::Healthy => Exit::Done,
        Health::Degraded => Exit::Refused,
        Health::Critical => Exit::Critical,
    })
}

pub fn describe(status: &ClusterStatus) -> String {
    let members = || status.nodes.iter().filter(|node| node.role != Role::Waiting);
    let serving = status.serving;
    let summary = match (&status.waiting, &status.leader, status.revision) {
        (Some(waiting), ..) => format!("{} is {waiting}\n", status.node),
        (None, leader, revision) => {
            let leader = leader.as_deref().unwrap_or("none; traffic goes on, and config changes are refused");
            let revision = match revision {
                0 => "none yet; give the cluster one with `covey apply FILE`".into(),
                _ => format!("{revision}, served by {serving} of {}", members().count()),
            };
            let tolerance = match (&status.leader, status.failure_tolerance) {
                (None, _) => "lost".into(),
                (_, 0) => "cannot take another failure".into(),
                (_, more) => format!("can take {}", count(more, "more failure")),
            };
            format!("leader    {leader}\nquorum    {tolerance}\nrevision  {revision}\n")
        }
    };

    let row = |node: &NodeStatus| {
        [
            node.name.clone(),
            node.role.name().into(),
            if node.alive { "up" } else { "down" }.into(),
            node.revision.map_or("-".into(), |revision| revision.to_string()),
            node.address.clone().unwrap_or("-".into()),
            node.problem.clone().unwrap_or_default(),
        ]
    };
    let nodes = table(["NAME", "ROLE", "STATE", "REVISION", "ADDRESS", ""], status.nodes.iter().map(row));
    format!("{summary}\n{nodes}")
}
