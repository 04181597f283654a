//! Whether workers hold each other up. Processes share nothing, so they are the measure.

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use covey_balance::{Balancer, Directives, Outcome, Time, Wish};
use covey_testkit::{Cluster, Covey, free_address};

use crate::Options;
use crate::contender::{Rig, pin_this_thread};
use crate::figures::Spread;
use crate::load::wrk;

const SLICE: Duration = Duration::from_millis(100);

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let rig = Rig::new(covey).await?;
    println!("\nChoosing among four targets and counting the request, on two cores at once, in ns.\n");
    println!("| Algorithm | A balancer each | One for both | Over that |\n|---|---|---|---|");
    for algorithm in ["round_robin", "random", "least_connections"] {
        let upstream = covey_sim::upstream(4, "", &format!("load-balancing {algorithm}"));
        let [one, other] = [(); 2].map(|()| Balancer::new(upstream.clone(), Directives::default(), None));
        let (mut apart, mut together) = (Vec::new(), Vec::new());
        for _ in 0..4 * options.rounds {
            apart.push(nanos_on_both_cores(&rig, [&one, &other])?);
            together.push(nanos_on_both_cores(&rig, [&one, &one])?);
        }
        let ratio = Spread::of_ratios(&together, &apart);
        println!("| {algorithm} | {:.0} | {:.0} | {ratio:.2} |", Spread::of(apart).median, Spread::of(together).median);
    }
    whole_requests(&rig, options).await
}

fn nanos_on_both_cores(rig: &Rig, balancers: [&Balancer; 2]) -> Result<f64> {
    let time = |balancer: &Balancer, core| {
        pin_this_thread(core)?;
        let (started, mut count, mut random) = (Instant::now(), 0_u32, rand::rng());
        while started.elapsed() < SLICE {
            for _ in 0..1000 {
                let lease =
                    balancer.pick(Wish::default(), Time::ZERO, &mut random).map_err(|why| anyhow!("{why:?}"))?;
                black_box(lease).report(Outcome::Answered { status: 200, latency: SLICE }, Time::ZERO);
            }
            count += 1000;
        }
        anyhow::Ok(started.elapsed().as_secs_f64() * 1e9 / f64::from(count))
    };
    std::thread::scope(|scope| {
        let threads = [(balancers[0], rig.proxy_core), (balancers[1], rig.load_core)]
            .map(|(balancer, core)| scope.spawn(move || time(balancer, core)));
        threads.into_iter().map(|thread| Ok(thread.join().map_err(|_| anyhow!("a thread failed"))?? / 2.0)).sum()
    })
}

/// Neither the nodes nor the load are pinned, and the same threads compete for the cores in both cases.
async fn whole_requests(rig: &Rig, options: &Options) -> Result<()> {
    let second = free_address();
    let _second = rig.start_backend(second).await?;
    let config = |workers: usize| {
        format!(
            "system {{ worker-threads {workers} }}
            listeners {{ listener http {{ address \"127.0.0.1:1\" }} }}
            routes {{ route all {{ upstream app }} }}
            upstreams {{ upstream app {{ target \"{}\"; target \"{second}\" }} }}",
            rig.backend
        )
    };
    let cluster = Cluster::serving(rig.covey, &config(1)).await;
    let mut rates = [Vec::new(), Vec::new()];
    for workers in (0..4 * options.rounds).flat_map(|_| [1, 2, 2, 1]) {
        cluster.nodes[0].apply(&config(workers)).await;
        let load =
            async |node: usize| wrk(Command::new("wrk"), &format!("http://{}/", cluster.nodes[node].http), "", 1).await;
        let (one, other) = tokio::try_join!(load(0), load(if workers == 2 { 0 } else { 1 }))?;
        rates[workers - 1].push(one.per_second() + other.per_second());
    }
    println!(
        "\nRequests a second of a node with two workers, over two nodes with one each: {:.2}, in {} pairs of turns.",
        Spread::of_ratios(&rates[1], &rates[0]),
        rates[0].len()
    );
    Ok(())
}
