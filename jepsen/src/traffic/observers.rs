//! Asks each node what it makes of the cluster, and what it has committed. Neither question needs a quorum.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::history::{Commit, Survey, Version, View};
use crate::lab::Lab;

const PATIENCE: Duration = Duration::from_secs(2);
const SURVEY_EVERY: Duration = Duration::from_millis(300);
/// A node remembers a hundred revisions, which is several seconds' worth.
const READ_EVERY: Duration = Duration::from_secs(1);

/// They stop when this is dropped.
pub fn observe(lab: &Arc<Lab>) -> JoinSet<()> {
    let (mut tasks, surveyed, read) = (JoinSet::new(), lab.clone(), lab.clone());
    tasks.spawn(async move {
        loop {
            survey(&surveyed).await;
            sleep(SURVEY_EVERY).await;
        }
    });
    tasks.spawn(async move {
        loop {
            read_histories(&read).await;
            sleep(READ_EVERY).await;
        }
    });
    tasks
}

async fn survey(lab: &Lab) {
    let (from, members) = (lab.recorder.now(), lab.members());
    let views = join_all(lab.nodes().map(|node| view(lab, node))).await.into_iter().flatten().collect();
    lab.recorder.history().surveys.push(Survey { span: lab.recorder.since(from), members, views });
}

async fn view(lab: &Lab, node: usize) -> Option<View> {
    let cluster = ask(lab, node, "/admin/cluster").await?;
    let upstreams = ask(lab, node, "/admin/upstreams").await?;
    let (nodes, own_name) = (cluster["nodes"].as_array()?, format!("n{node}"));
    let with_role =
        |roles: &[&str]| positions(nodes.iter().filter(|one| roles.iter().any(|role| one["role"] == *role)));
    let upstreams = upstreams["upstreams"].as_object()?;
    let targets = || upstreams.values().flat_map(|upstream| items(&upstream["targets"]));
    // Only a request changes a node's mind, and only this upstream is sure to get any.
    let plain = upstreams.get("plain").into_iter().flat_map(|upstream| items(&upstream["targets"]));
    Some(View {
        node,
        cluster: cluster["cluster_id"].as_str().map(String::from),
        leader: position(&cluster["leader"]),
        voters: with_role(&["leader", "follower"]),
        learners: with_role(&["learner"]),
        revision: nodes
            .iter()
            .filter(|one| one["name"] == *own_name)
            .find_map(|one| one["revision"].as_u64())
            .unwrap_or(0),
        counted: positions(targets().take(1).flat_map(|target| items(&target["nodes"]))),
        unhealthy_targets: plain.filter(|target| target["healthy"] != true).count(),
        in_flight: targets().filter_map(|target| target["connections"].as_u64()).sum(),
    })
}

pub async fn read_histories(lab: &Lab) {
    let answers = join_all(lab.nodes().map(|node| ask(lab, node, "/admin/history?stale&limit=100"))).await;
    let commits = &mut lab.recorder.history().commits;
    let known: HashSet<_> = commits.iter().rev().take(2000).map(|commit| (commit.node, commit.version)).collect();
    for (node, answer) in answers.iter().enumerate() {
        let version = |past: &Value| {
            Some(Version {
                revision: past["revision"].as_u64()?,
                value: past["author"].as_str()?.split(' ').next()?.parse().ok()?,
            })
        };
        let versions = answer.iter().flat_map(|answer| items(&answer["revisions"])).filter_map(version);
        commits.extend(
            versions.filter(|&version| !known.contains(&(node, version))).map(|version| Commit { node, version }),
        );
    }
}

async fn ask(lab: &Lab, node: usize, path: &str) -> Option<Value> {
    serde_json::from_slice(&lab.admin(node, &format!("GET {path}"), &[], "", PATIENCE).await.ok()?.body).ok()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn position(name: &Value) -> Option<usize> {
    name.as_str()?.strip_prefix('n')?.parse().ok()
}

fn positions<'a>(nodes: impl Iterator<Item = &'a Value>) -> Vec<usize> {
    nodes.filter_map(|node| position(&node["name"])).collect()
}
