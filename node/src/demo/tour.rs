//! The demo's guided tour. Every figure that it prints is counted from real responses.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep};

use super::stage::Stage;
use super::visitors::visit;
use crate::commands::describe;
use crate::terminal::{print, say};

const FAILED: &str = "failed";

/// How many requests each backend answered.
#[derive(Default)]
struct Tally(BTreeMap<String, usize>);

pub async fn lead(stage: &mut Stage) -> Result<()> {
    say("\n1. Every node serves. Thirty requests for /api/orders through each:\n");
    show_traffic(stage, &[0, 1, 2], None).await?;

    let status = stage.nodes[0].admin().status().await?;
    let leader = stage
        .nodes
        .iter()
        .position(|node| Some(node.name) == status.leader.as_deref())
        .context("there is no leader")?;
    let others = [(leader + 1) % 3, (leader + 2) % 3];
    say(format_args!(
        "\n2. Send /api/ to the blue backend alone, through the follower {}:\n",
        stage.nodes[others[0]].name
    ));
    reroute(stage, others[0], "blue").await?;
    show_traffic(stage, &[0, 1, 2], Some("blue")).await?;

    let name = stage.nodes[leader].name;
    say(format_args!("\n3. Kill the leader, {name}, with SIGKILL, while traffic flows through the other two:\n"));
    let (mut tally, addresses) = (Tally::default(), others.map(|index| stage.nodes[index].http));
    let election = async {
        sleep(Duration::from_millis(200)).await;
        stage.nodes[leader].kill();
        let killed = Instant::now();
        let status =
            stage.wait_until(others[0], |status| status.leader.as_ref().is_some_and(|now| now != name)).await?;
        anyhow::Ok((status, killed.elapsed()))
    };
    let (status, took) = tokio::select! {
        elected = election => elected?,
        never = tally.send_for_ever(&addresses) => match never {},
    };
    let sent = tally.0.values().sum::<usize>();
    let failed = tally.0.get(FAILED).copied().unwrap_or(0);
    let successor = status.leader.as_deref().unwrap_or_default();
    say(format_args!(
        "   {successor} took over after {:.1} s. Of {sent} requests meanwhile, {failed} failed.\n",
        took.as_secs_f64()
    ));
    ensure!(failed == 0, "requests failed during the election");
    print(describe(&status));

    say("\n4. Two of three are a majority, so changes go on. Send /api/ to the green backend:\n");
    reroute(stage, others[1], "green").await?;
    show_traffic(stage, &others, Some("green")).await?;
    say("\nThat was the tour. Without --tour the cluster stays up for you to try.");
    Ok(())
}

async fn reroute(stage: &Stage, through: usize, upstream: &str) -> Result<()> {
    let started = Instant::now();
    let applied = stage.nodes[through].admin().apply(stage.config(upstream).into()).await?;
    say(format_args!(
        "   Every live node served revision {} within {} ms.\n",
        applied.revision,
        started.elapsed().as_millis()
    ));
    Ok(())
}

async fn show_traffic(stage: &Stage, nodes: &[usize], only: Option<&str>) -> Result<()> {
    for node in nodes.iter().map(|&index| &stage.nodes[index]) {
        let mut tally = Tally::default();
        for _ in 0..30 {
            tally.send(node.http).await;
        }
        let shares: Vec<_> = tally.0.iter().map(|(backend, count)| format!("{backend} {count}")).collect();
        say(format_args!("   node {}: {}", node.name, shares.join(", ")));
        ensure!(
            tally.0.keys().all(|backend| backend != FAILED && only.is_none_or(|only| backend == only)),
            "that is not what should happen"
        );
    }
    Ok(())
}

impl Tally {
    async fn send(&mut self, node: SocketAddr) {
        let backend = visit(node, "/api/orders").await;
        *self.0.entry(backend.unwrap_or(FAILED.into())).or_default() += 1;
    }

    async fn send_for_ever(&mut self, nodes: &[SocketAddr]) -> std::convert::Infallible {
        loop {
            for &node in nodes {
                self.send(node).await;
            }
            sleep(Duration::from_millis(2)).await;
        }
    }
}
