//! Treats the config as one register, which each node has a reader and a writer for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use covey_testkit::Reply;

use super::{BURST, CAP, Desk, RATE};
use crate::history::{Call, Operation, Outcome, Version};
use crate::lab::backends::{BACKENDS, CAPPED, address};
use crate::lab::{Lab, Silence};

/// Longer than a node takes to refuse for want of a quorum, so that there are refusals to check.
const PATIENCE: Duration = Duration::from_secs(8);

static LAST_VALUE: AtomicU64 = AtomicU64::new(0);

pub(super) async fn keep_reading(desk: Desk, node: usize) {
    while desk.pause(80.0).await {
        if desk.lab.is_running(node) {
            read(&desk.lab, node).await;
        }
    }
}

pub(super) async fn keep_writing(desk: Desk, node: usize) {
    while desk.pause(60.0 * desk.lab.nodes().len() as f64).await {
        if !desk.lab.is_running(node) {
            continue;
        }
        if rand::random() {
            write(&desk.lab, node, None).await;
        } else if let Some(seen) = read(&desk.lab, node).await {
            write(&desk.lab, node, Some(seen.revision)).await;
        }
    }
}

async fn read(lab: &Lab, node: usize) -> Option<Version> {
    let from = lab.recorder.now();
    let reply = lab.admin(node, "GET /admin/config", &[], "", PATIENCE).await;
    let value = |reply: &Reply| reply.text().split_once("X-Told \"")?.1.split('"').next()?.parse().ok();
    let outcome = outcome(&reply, |reply| value(reply).unwrap_or(0));
    record(lab, Operation { node, span: lab.recorder.since(from), call: Call::Read, outcome })
}

/// It gives its value as its author too, by which the observers know it in a node's history.
pub async fn write(lab: &Lab, node: usize, if_revision: Option<u64>) -> Option<Version> {
    let value = LAST_VALUE.fetch_add(1, Relaxed) + 1;
    let author = value.to_string();
    let condition = if_revision.map_or("*".into(), |revision| format!("\"{revision}\""));
    let from = lab.recorder.now();
    let headers = [("x-covey-user", &*author), ("if-match", &condition)];
    let reply = lab.admin(node, "PUT /admin/config", &headers, &text(value), PATIENCE).await;
    let outcome = match outcome(&reply, |_| value) {
        // It lost to other writers for too long.
        Outcome::Outdated if if_revision.is_none() => Outcome::Refused,
        outcome => outcome,
    };
    record(lab, Operation { node, span: lab.recorder.since(from), call: Call::Write { value, if_revision }, outcome })
}

fn outcome(reply: &Result<Reply, Silence>, value: impl Fn(&Reply) -> u64) -> Outcome {
    let revision = |reply: &Reply| reply.header("etag")?.trim_matches('"').parse().ok();
    match reply {
        Ok(reply) if reply.status == 200 => {
            Outcome::Done(Version { revision: revision(reply).unwrap_or(0), value: value(reply) })
        }
        Ok(reply) if reply.status == 412 => Outcome::Outdated,
        Ok(reply) if reply.status != 504 => Outcome::Refused,
        Err(Silence::NotSent) => Outcome::Refused,
        _ => Outcome::Unknown,
    }
}

fn record(lab: &Lab, operation: Operation) -> Option<Version> {
    lab.recorder.history().operations.push(operation);
    operation.outcome.version()
}

fn text(value: u64) -> String {
    let targets: String = (0..BACKENDS).map(|backend| format!("target \"{}\"; ", address(backend))).collect();
    [
        ("@VALUE@", value.to_string()),
        ("@QUEUE@", (1000 + value % 1000).to_string()),
        ("@TARGETS@", targets),
        ("@CAPPED@", address(CAPPED).to_string()),
        ("@CAP@", CAP.to_string()),
        ("@RATE@", RATE.to_string()),
        ("@BURST@", BURST.to_string()),
    ]
    .iter()
    .fold(include_str!("config.kdl").into(), |text: String, (name, value)| text.replace(name, value))
}
