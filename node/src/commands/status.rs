//! `covey status`

use anyhow::Result;

use super::{Admin, Exit};
use crate::api::{ClusterStatus, NodeStatus, Role};
use crate::cli::Remote;
use crate::terminal::{print, say_json, table};

pub async fn status(options: Remote) -> Result<Exit> {
    let status = Admin::new(&options.admin).status().await?;
    if options.output.json {
        say_json(&status)
    } else {
        print(describe(&status))
    }
    Ok(Exit::Done)
}

pub fn describe(status: &ClusterStatus) -> String {
    let members = || status.nodes.iter().filter(|node| node.role != Role::Waiting);
    let serving = members().filter(|node| node.revision == Some(status.revision)).count();
    let summary = match (&status.waiting, &status.leader, status.revision) {
        (Some(waiting), ..) => format!("{} is {waiting}\n", status.node),
        (None, leader, revision) => {
            let leader = leader.as_deref().unwrap_or("none; traffic goes on, and config changes are refused");
            let revision = match revision {
                0 => "none yet; give the cluster one with `covey apply FILE`".into(),
                _ => format!("{revision}, served by {serving} of {}", members().count()),
            };
            format!("leader    {leader}\nrevision  {revision}\n")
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
    let heading = ["NAME", "ROLE", "STATE", "REVISION", "ADDRESS", ""].map(String::from);
    format!("{summary}\n{}", table(&[heading].into_iter().chain(status.nodes.iter().map(row)).collect::<Vec<_>>()))
}
