//! What many routes, targets and connections cost, in time and in memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use covey_testkit::{Client, Cluster, Covey, Raw};
use tokio::time::sleep;

use crate::Options;
use crate::contender::{Contender, Rig};
use crate::figures::Spread;
use crate::load::{Load, change_route, measure};

/// For the allocator to give back what is free.
const SETTLE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
enum Many {
    Routes,
    Targets,
    Connections,
}

/// Of one node of three.
struct Cost {
    idle_kib: f64,
    further_kib: f64,
    seconds: f64,
    change_seconds: f64,
}

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let rig = Rig::new(covey).await?;
    println!("\nThree nodes. The time is to apply the config, or to open the connections. Medians of 3 rounds.\n");
    println!(
        "| Of | Count | Time, ms | Further memory, MiB | Each, KiB | One route changed, ms |\n|---|---|---|---|---|---|"
    );
    let mut idle = Vec::new();
    for (many, few) in [(Many::Routes, 10_000), (Many::Targets, 1000), (Many::Connections, 1000)] {
        let mut costs = [Vec::new(), Vec::new()];
        for size in [0, 1].repeat(3) {
            costs[size].push(cost(&rig, many, [few, 10 * few][size]).await?);
        }
        let of = |size: usize, figure: fn(&Cost) -> f64| Spread::of(costs[size].iter().map(figure)).median;
        let figures = |size| {
            [of(size, |cost| cost.seconds), of(size, |cost| cost.further_kib), of(size, |cost| cost.change_seconds)]
        };
        for (count, [seconds, kib, change]) in [(few, figures(0)), (10 * few, figures(1))] {
            println!(
                "| {many:?} | {count} | {:.0} | {:.1} | {:.1} | {:.0} |",
                1e3 * seconds,
                kib / 1024.0,
                kib / count as f64,
                1e3 * change
            );
        }
        let [time, memory, change] = [0, 1, 2].map(|figure| figures(1)[figure] / figures(0)[figure]);
        println!("| | growth | {time:.1} × | {memory:.1} × | | {change:.1} × |");
        idle.extend(costs.iter().flatten().map(|cost| cost.idle_kib * 1024.0 / 1e6));
    }
    println!("\nAn idle node with one route has {:.1} MB resident.", Spread::of(idle));
    throughput(&rig, options).await
}

async fn cost(rig: &Rig, many: Many, count: usize) -> Result<Cost> {
    let mut cluster = Cluster::serving(rig.covey, &config(rig, 0, 0)).await;
    sleep(SETTLE / 3).await;
    let idle_kib = cluster.nodes[0].process().resident_memory() as f64;
    let started = Instant::now();
    let mut connections = Vec::new();
    match many {
        Many::Routes => cluster.nodes[1].apply(&config(rig, count, 0)).await,
        Many::Targets => cluster.nodes[1].apply(&config(rig, 0, count)).await,
        Many::Connections => {
            for _ in 0..count {
                connections.push(Raw::open(cluster.nodes[0].http, "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await);
                connections.last_mut().context("there is none")?.message().await;
            }
        }
    }
    let seconds = started.elapsed().as_secs_f64();
    sleep(SETTLE).await;
    let further_kib = cluster.nodes[0].process().resident_memory() as f64 - idle_kib;
    let (mut admin, mut changes) = (Client::h1(cluster.nodes[1].admin).await, Vec::new());
    for _ in 0..5 {
        let started = Instant::now();
        change_route(&mut admin, "r7").await?;
        changes.push(started.elapsed().as_secs_f64());
    }
    Ok(Cost { idle_kib, further_kib, seconds, change_seconds: Spread::of(changes).median })
}

/// Many short turns, since the difference is smaller than the machine's drift.
async fn throughput(rig: &Rig, options: &Options) -> Result<()> {
    let mut one = rig.start(Contender::Covey, false).await?;
    let mut many = rig.start(Contender::Covey, false).await?;
    many.node()?.apply(&format!("system {{ worker-threads 1 }}\n{}", config(rig, 10_000, 0))).await;
    measure(rig, &mut many, Load::Scattered, 1).await?;
    let mut ratios = Vec::new();
    for _ in 0..4 * options.rounds {
        let few = measure(rig, &mut one, Load::Scattered, 1).await?;
        ratios.push(measure(rig, &mut many, Load::Scattered, 1).await?.per_second / few.per_second);
    }
    let turns = ratios.len();
    println!(
        "Requests a second with 10,000 routes over 1, all missing the cache: {:.2}, in {turns} pairs of turns.",
        Spread::of(ratios)
    );
    Ok(())
}

/// With so many further routes, and so many targets in upstreams of ten that get no requests.
fn config(rig: &Rig, routes: usize, targets: usize) -> String {
    let route = |n| format!("route r{n} {{ matches {{ path-prefix \"/api/s{n}/\" }}; upstream app }}\n");
    let ten: String = (1..=10).map(|port| format!("target \"127.0.0.1:{port}\"; ")).collect();
    let upstream = |n| format!("upstream u{n} {{ {ten} }}\n");
    format!(
        "listeners {{ listener http {{ address \"127.0.0.1:1\" }} }}
        routes {{ route all {{ upstream app }}\n{} }}
        upstreams {{ upstream app {{ target \"{}\" }}\n{} }}",
        (0..routes).map(route).collect::<String>(),
        rig.backend,
        (0..targets / 10).map(upstream).collect::<String>(),
    )
}
