//! How soon three real nodes act on what happens at one of them.

use std::future::pending;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use covey_testkit::{Backend, Cluster, Covey, Node, Raw, full, get};
use futures_util::future::join_all;
use http::Response;
use serde_json::Value;

use crate::Options;
use crate::figures::Spread;

const EVENTS: [&str; 3] = [
    "A breaker opens on one node, until both others hold the target suspect",
    "A burst on one node, until it has 24 of `max-requests 30`",
    "A node is killed, until both others have dropped its counts",
];
const PATIENCE: Duration = Duration::from_secs(30);

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..2 * options.rounds {
        let [cap, death] = cap_and_death(covey).await?;
        rounds.push([breaker(covey).await?, cap, death]);
    }
    println!("\nThree real nodes. Median (least-most) of {} rounds.\n\n| | ms |\n|---|---|", rounds.len());
    for (event, name) in EVENTS.iter().enumerate() {
        println!("| {name} | {} |", Spread::of(rounds.iter().map(|round| round[event].as_secs_f64() * 1e3)));
    }
    Ok(())
}

async fn breaker(covey: Covey) -> Result<Duration> {
    let failing = Backend::answering(|_| Response::builder().status(500).body(full("")).unwrap_or_default()).await;
    let cluster = start(covey, failing.address, "; circuit-breaker { failure-threshold 1 }").await;
    get(cluster.nodes[0].http, "/").await;
    until(async || all_show(&cluster.nodes[1..], "state", "suspect".into()).await).await
}

async fn cap_and_death(covey: Covey) -> Result<[Duration; 2]> {
    let mute = Backend::streaming(|_| pending()).await;
    let mut cluster = start(covey, mute.address, " max-requests=30").await;
    let burst = (0..30).map(|_| Raw::open(cluster.nodes[0].http, "GET / HTTP/1.1\r\nHost: a\r\n\r\n"));
    let (_clients, cap) = tokio::join!(join_all(burst), until(async || mute.requests() >= 24));
    until(async || all_show(&cluster.nodes[1..], "connections", mute.requests().into()).await).await?;
    cluster.nodes[0].kill();
    Ok([cap?, until(async || all_show(&cluster.nodes[1..], "connections", 0.into()).await).await?])
}

/// `settings` follow the address of the one target.
async fn start(covey: Covey, target: SocketAddr, settings: &str) -> Cluster {
    let config = format!(
        "listeners {{ listener http {{ address \"127.0.0.1:1\" }} }}
        routes {{ route all {{ upstream app }} }}
        upstreams {{ upstream app {{ target \"{target}\"{settings} }} }}"
    );
    let cluster = Cluster::serving(covey, &config).await;
    join_all(cluster.nodes.iter().map(|node| node.metric_reaches("covey_sharing_peers", 2.0))).await;
    // Shares settle, and the event falls anywhere in a round of gossip.
    tokio::time::sleep(Duration::from_millis(rand::random_range(2000..2100))).await;
    cluster
}

async fn all_show(nodes: &[Node], field: &str, value: Value) -> bool {
    let replies = join_all(nodes.iter().map(|node| get(node.admin, "/admin/upstreams"))).await;
    replies.iter().all(|reply| reply.json()["upstreams"]["app"]["targets"][0][field] == value)
}

async fn until(has_happened: impl AsyncFn() -> bool) -> Result<Duration> {
    let started = Instant::now();
    while !has_happened().await {
        ensure!(started.elapsed() < PATIENCE, "the cluster did not react");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(started.elapsed())
}
