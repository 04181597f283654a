//! Sharing on against sharing off, on real processes. The contenders get the same requests at the same time.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use covey_sim::Lengths;
use covey_testkit::{Backend, Client, Cluster, Covey, Node, full};
use futures_util::future::join_all;
use http::Response;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::Options;
use crate::contender::{Contender, Rig};
use crate::figures::Spread;
use crate::load;

const TARGETS: usize = 12;
const SHORT: Duration = Duration::from_millis(30);
const LONG: Duration = Duration::from_secs(1);
/// With how many upstreams are loaded side by side, to get enough requests in the time.
const WORKLOADS: [(&str, Lengths, usize); 3] = [
    ("long, 1 s", Lengths(&[(1.0, LONG)]), 30),
    ("short, 30 ms", Lengths(&[(1.0, SHORT)]), 1),
    ("mixed, a tenth long", Lengths(&[(0.9, SHORT), (0.1, LONG)]), 4),
];

/// One gateway, three nodes with sharing off, and three with it on.
struct Contenders {
    single: Node,
    clusters: [Cluster; 2],
}

struct Load {
    upstreams: usize,
    per_second: f64,
    lengths: Lengths,
    duration: Duration,
}

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let backends = join_all((0..TARGETS).map(|_| queueing_backend())).await;
    let targets: Vec<_> = backends.iter().map(|backend| backend.address).collect();
    let first = config(1, &targets, "");
    let single = Node::new(covey, "single").serve_alone(&first).await;
    let contenders =
        Contenders { single, clusters: [Cluster::serving(covey, &first).await, Cluster::serving(covey, &first).await] };

    println!("\nThree real nodes: least connections over {TARGETS} targets at 80% load.\n");
    println!(
        "| Requests | p99 of one gateway, ms | Off, over that | On, over that | On over off |\n|---|---|---|---|---|"
    );
    for (name, lengths, upstreams) in WORKLOADS {
        contenders.apply(&config(upstreams, &targets, "load-balancing least_connections")).await;
        let load = Load {
            upstreams,
            per_second: 0.8 * (TARGETS * upstreams) as f64 / lengths.mean(),
            lengths,
            duration: 8 * options.seconds * LONG,
        };
        let [single, off, on] =
            contenders.serve(&load).await?.map(|(latencies, _)| latencies[latencies.len() * 99 / 100].as_secs_f64());
        println!("| {name} | {:.0} | {:.2} | {:.2} | {:.2} |", single * 1000.0, off / single, on / single, on / off);
    }

    let failing = Backend::answering(|_| Response::builder().status(500).body(full("")).unwrap_or_default()).await;
    contenders.apply(&config(1, &[failing.address, targets[0], targets[1]], "circuit-breaker")).await;
    let light = Load { upstreams: 1, per_second: 30.0, lengths: Lengths(&[(1.0, Duration::ZERO)]), duration: 5 * LONG };
    let [single, off, on] = contenders.serve(&light).await?.map(|(_, errors)| errors);
    println!(
        "\nClient errors from a failing target, at 30 requests a second: {single} with one gateway, {off} off, {on} on."
    );

    contenders.apply(&config(100, &targets[..10], "load-balancing least_connections")).await;
    let quiet = gossip_rate(&contenders.clusters[1], sleep(5 * LONG)).await?;
    let busy = Load { upstreams: 100, per_second: 800.0, lengths: WORKLOADS[0].1, duration: 10 * LONG };
    let (nodes, sharing) = (addresses(&contenders.clusters[1]), &contenders.clusters[1]);
    let (_, busy) = tokio::join!(send(&busy, "gossip", &nodes), async {
        sleep(4 * LONG).await;
        gossip_rate(sharing, sleep(5 * LONG)).await
    });
    println!(
        "Gossip sent by a node with 1,000 targets: {:.0} KB/s idle, {:.0} KB/s with all at 80% load.",
        quiet / 1000.0,
        busy? / 1000.0
    );
    drop(contenders);
    cost(covey, options).await
}

/// The difference is far smaller than the machine's drift, so both run on the same core at the same time.
async fn cost(covey: Covey, options: &Options) -> Result<()> {
    let rig = Rig::new(covey).await?;
    let mut proxies = [rig.start(Contender::Covey, false).await?, rig.start(Contender::Covey, false).await?];
    let (mut rates, mut thrift) = (Vec::new(), Vec::new());
    for _ in 0..4 * options.rounds {
        proxies.reverse();
        for (proxy, is_on) in proxies.iter().zip([true, false]) {
            let upstream = config(1, &[rig.backend], "load-balancing least_connections; circuit-breaker");
            let everything = "routes { route all { upstream u0 } }";
            let system = format!("system {{ worker-threads 1; share-state #{is_on} }}");
            proxy.node()?.apply(&[&*upstream, everything, &system].join("\n")).await;
        }
        let [on, off] = proxies.each_mut().map(|proxy| load::measure(&rig, proxy, load::Load::Small, 3));
        let (on, off) = tokio::try_join!(on, off)?;
        rates.push(on.per_second / off.per_second);
        thrift.push(off.cpu_micros / on.cpu_micros);
    }
    let turns = rates.len();
    println!(
        "Requests a second, on over off: {:.3}, and by CPU {:.3}, in {turns} turns.",
        Spread::of(rates),
        Spread::of(thrift)
    );
    Ok(())
}

impl Contenders {
    async fn apply(&self, config: &str) {
        self.single.apply(config).await;
        for (cluster, is_on) in self.clusters.iter().zip([false, true]) {
            cluster.nodes[0].apply(&format!("system {{ share-state #{is_on} }}\n{config}")).await;
        }
    }

    async fn serve(&self, load: &Load) -> Result<[(Vec<Duration>, usize); 3]> {
        let [off, on] = self.clusters.each_ref().map(addresses);
        let single = [self.single.http];
        let (single, off, on) =
            tokio::try_join!(send(load, "single", &single), send(load, "off", &off), send(load, "on", &on))?;
        Ok([single, off, on])
    }
}

fn addresses(cluster: &Cluster) -> Vec<SocketAddr> {
    cluster.nodes.iter().map(|node| node.http).collect()
}

fn config(upstreams: usize, targets: &[SocketAddr], settings: &str) -> String {
    let targets: String = targets.iter().map(|address| format!("target \"{address}\"; ")).collect();
    let pair = |n| {
        format!(
            "routes {{ route r{n} {{ matches {{ path \"/{n}\" }}; upstream u{n} }} }}\nupstreams {{ upstream u{n} {{ {targets}{settings} }} }}\n"
        )
    };
    format!(
        "listeners {{ listener http {{ address \"127.0.0.1:1\" }} }}\n{}",
        (0..upstreams).map(pair).collect::<String>()
    )
}

/// For each contender and upstream, it serves one request at a time, for as long as the request says.
async fn queueing_backend() -> Backend {
    let free_at = Mutex::new(HashMap::new());
    let answer = move |request: http::Request<_>| {
        let (queue, micros) = request
            .uri()
            .to_string()
            .rsplit_once('&')
            .map(|(queue, micros)| (queue.to_owned(), micros.parse().unwrap_or(0)))
            .unwrap_or_default();
        let mut free_at = free_at.lock().unwrap_or_else(PoisonError::into_inner);
        let done = free_at.entry(queue).or_insert_with(Instant::now);
        *done = Instant::now().max(*done) + Duration::from_micros(micros);
        let done = sleep_until(*done);
        async {
            done.await;
            Response::new(full(""))
        }
    };
    Backend::streaming(answer).await
}

/// Gives the latencies, in order and without those of the first fifth of the time, and the number of errors.
async fn send(load: &Load, contender: &'static str, nodes: &[SocketAddr]) -> Result<(Vec<Duration>, usize)> {
    let idle: Vec<Arc<Mutex<Vec<Client>>>> = nodes.iter().map(|_| Arc::default()).collect();
    let mut random = StdRng::seed_from_u64(1);
    let mut requests = JoinSet::new();
    let start = Instant::now();
    let mut offset = Duration::ZERO;
    while offset < load.duration {
        sleep_until(start + offset).await;
        let path = format!(
            "/{}?{contender}&{}",
            random.random_range(0..load.upstreams),
            load.lengths.draw(&mut random).as_micros()
        );
        let node = random.random::<u32>() as usize % nodes.len();
        let address = nodes[node];
        let idle = idle[node].clone();
        let counts = offset > load.duration / 5;
        requests.spawn(async move {
            let (began, spare) = (Instant::now(), idle.lock().unwrap_or_else(PoisonError::into_inner).pop());
            let mut client = match spare {
                Some(client) => client,
                None => Client::h1(address).await,
            };
            let status = client.get(&path).await.status;
            idle.lock().unwrap_or_else(PoisonError::into_inner).push(client);
            (counts.then(|| began.elapsed()), status)
        });
        offset += Lengths::gap(load.per_second, &mut random);
    }
    let outcomes = requests.join_all().await;
    ensure!(outcomes.iter().all(|(_, status)| matches!(status, 200 | 500)), "the gateway itself failed requests");
    let mut latencies: Vec<_> = outcomes.iter().filter_map(|(latency, _)| *latency).collect();
    latencies.sort_unstable();
    Ok((latencies, outcomes.iter().filter(|(_, status)| *status != 200).count()))
}

/// Bytes a second from the first node, while `meanwhile` runs.
async fn gossip_rate(cluster: &Cluster, meanwhile: impl Future) -> Result<f64> {
    let sent =
        async || cluster.nodes[0].metric("covey_gossip_sent_bytes_total").await.context("there is no such metric");
    let (before, started) = (sent().await?, Instant::now());
    meanwhile.await;
    Ok((sent().await? - before) / started.elapsed().as_secs_f64())
}
