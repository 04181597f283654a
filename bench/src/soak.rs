//! Ten minutes of load while the config and the backends keep changing. Nothing may grow.

use std::convert::Infallible;
use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use covey_testkit::{Covey, Node, free_address};

use crate::contender::{Contender, Rig, pinned};
use crate::load::keep_changing;

const MINUTES: u32 = 10;

pub async fn run(covey: Covey) -> Result<()> {
    let rig = Rig::new(covey).await?;
    let mut proxy = rig.start(Contender::Covey, true).await?;
    let (id, config) = (proxy.process().id(), proxy.config().await?);
    let node = proxy.node()?;
    println!("\nUnder load, with ten changes a second, and every two seconds a backend killed and another added.\n");
    println!(
        "| Minute | Requests | Failed | Revision | Memory, MiB | Tasks | Threads | Descriptors |\n|---|---|---|---|---|---|---|---|"
    );
    let minutes = async {
        for minute in 1..=MINUTES {
            // Both loads open their connections anew each minute.
            let [h1, h2] = [format!("--h1 -c48 http://{}/", proxy.address), format!("-c16 https://{}/", proxy.secure)]
                .map(|load| covey_testkit::run(pinned(rig.load_core, &format!("h2load --rps=50 -D60 {load}"))));
            let (h1, h2, figures) = tokio::join!(h1, h2, figures(node, id));
            let count = |word| {
                [&h1, &h2]
                    .iter()
                    .filter_map(|output| output.stdout.split_once(word)?.0.rsplit(' ').next()?.parse::<u64>().ok())
                    .sum::<u64>()
            };
            println!("| {minute} | {} | {} | {} |", count(" done"), count(" failed"), figures?);
            fs::write(rig.path("access.log"), "")?;
        }
        Ok(())
    };
    tokio::select! {
        outcome = minutes => outcome,
        failed = keep_changing(node.admin) => match failed? {},
        failed = replace_backends(&rig, node, &config) => match failed? {},
    }
}

/// Taken late in the minute, while the load is on.
async fn figures(node: &Node, id: u32) -> Result<String> {
    tokio::time::sleep(Duration::from_secs(55)).await;
    let metric = async |name| node.metric(name).await.with_context(|| format!("there is no {name}"));
    let (revision, tasks) = (metric("covey_config_revision").await?, metric("covey_tasks").await?);
    let [threads, descriptors] =
        [fs::read_dir(format!("/proc/{id}/task"))?.count(), fs::read_dir(format!("/proc/{id}/fd"))?.count()];
    let mib = covey_testkit::memory_of(id, "VmRSS") as f64 / 1024.0;
    Ok(format!("{revision} | {mib:.1} | {tasks} | {threads} | {descriptors}"))
}

/// Each is killed while it has traffic, and leaves the config a second later.
async fn replace_backends(rig: &Rig, node: &Node, config: &str) -> Result<Infallible> {
    let with = |other: SocketAddr| {
        let retried = config.replace("upstream \"app\"\n", "upstream \"app\"; retry-policy { backoff-ms 1 }\n");
        retried.replace("{ target ", &format!("{{ target \"{other}\"; target "))
    };
    loop {
        let address = free_address();
        let backend = rig.start_backend(address).await?;
        node.apply(&with(address)).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        drop(backend);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
