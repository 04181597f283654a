//! The cost of a request on one core, beside other proxies.

use std::fs;

use anyhow::Result;
use covey_testkit::Covey;

use crate::Options;
use crate::contender::{Contender, Rig, Running};
use crate::figures::Spread;
use crate::load::{Load, Measurement, keep_changing, measure, p99};

/// The last is the one with the access log on.
const LOADS: [(Load, &str); 5] = [
    (Load::Small, "HTTP/1.1, 64-byte responses"),
    (Load::Http2, "TLS with HTTP/2"),
    (Load::NewTls, "New TLS connections"),
    (Load::Large, "1 MiB responses"),
    (Load::Browser, "15 browser headers, access log"),
];

/// Many short turns, since a machine's speed drifts by more than the contenders differ.
pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let (rig, contenders, turns) = (Rig::new(covey).await?, options.contenders(), 3 * options.rounds as usize);
    // By load, contender and turn.
    let mut results = LOADS.map(|_| vec![Vec::<Measurement>::new(); contenders.len()]);
    for (loads, is_logged) in [(0..4, false), (4..5, true)] {
        let mut proxies = start_warm(&rig, &contenders, is_logged).await?;
        for load in loads {
            for index in (0..turns).flat_map(|turn| in_turn(turn, contenders.len())) {
                fs::write(rig.path("access.log"), "")?;
                results[load][index].push(measure(&rig, &mut proxies[index], LOADS[load].0, 1).await?);
            }
            eprintln!("measured: {}", LOADS[load].1);
        }
    }

    println!(
        "\nRequests a second on one core, and in brackets the proxy's CPU for each, in µs. Medians of {turns} turns.\n"
    );
    println!(
        "| Load | {} | Over the best peer | By CPU |\n|---|{}---|---|",
        names(covey, &contenders).await,
        "---|".repeat(contenders.len())
    );
    for ((_, name), results) in LOADS.iter().zip(&results) {
        let each = |figure: fn(&Measurement) -> f64| {
            Vec::from_iter(results.iter().map(|rounds| Vec::from_iter(rounds.iter().map(figure))))
        };
        let (rates, costs, thrift) =
            (each(|one| one.per_second), each(|one| one.cpu_micros), each(|one| 1.0 / one.cpu_micros));
        let cells =
            rates.iter().zip(&costs).map(|(rates, costs)| format!("{:.0} [{:.0}]", median(rates), median(costs)));
        let (rate, cpu) = (over_best(&rates[0], &rates[1..], f64::max), over_best(&thrift[0], &thrift[1..], f64::max));
        println!("| {name} | {} | {rate:.2} | {cpu:.2} |", Vec::from_iter(cells).join(" | "));
    }
    Ok(())
}

/// All get half of what nginx can take, so the peers that cannot take that much are left out.
pub async fn latency(covey: Covey, options: &Options) -> Result<()> {
    let (rig, contenders) = (Rig::new(covey).await?, [Contender::Covey, Contender::Nginx, Contender::HaProxy]);
    let mut proxies = start_warm(&rig, &contenders, false).await?;
    let half = measure(&rig, &mut proxies[1], Load::Small, options.seconds).await?.per_second / 2.0;
    let (mut steady, mut changing) = (contenders.map(|_| Vec::new()), Vec::new());
    for round in 0..2 * options.rounds as usize {
        for index in in_turn(round, contenders.len()) {
            steady[index].push(p99(&rig, proxies[index].address, half, options.seconds).await?);
        }
        changing.push(tokio::select! {
            p99 = p99(&rig, proxies[0].address, half, options.seconds) => p99?,
            failed = keep_changing(proxies[0].node()?.admin) => match failed? {},
        });
    }
    println!("\np99 in ms, at {half:.0} requests a second. Medians of {} rounds.\n", changing.len());
    println!("| Config | {} | Over the better peer |\n|---|---|---|---|---|", names(covey, &contenders).await);
    for (name, ours) in [("Steady", &steady[0]), ("Covey's changes ten times a second", &changing)] {
        let [nginx, haproxy] = [&steady[1], &steady[2]].map(|rounds| median(rounds));
        println!(
            "| {name} | {:.2} | {nginx:.2} | {haproxy:.2} | {:.2} |",
            median(ours),
            over_best(ours, &steady[1..], f64::min)
        );
    }
    Ok(())
}

async fn start_warm(rig: &Rig, contenders: &[Contender], is_logged: bool) -> Result<Vec<Running>> {
    let mut proxies = Vec::new();
    for contender in contenders {
        let mut proxy = rig.start(*contender, is_logged).await?;
        measure(rig, &mut proxy, Load::Small, 1).await?;
        proxies.push(proxy);
    }
    Ok(proxies)
}

/// Each round has another first, so that a drift in the machine favours nobody.
fn in_turn(round: usize, count: usize) -> impl Iterator<Item = usize> {
    (round..round + count).map(move |turn| turn % count)
}

/// Round by round, over the peer with the best median.
fn over_best(ours: &[f64], peers: &[Vec<f64>], better: fn(f64, f64) -> f64) -> Spread {
    let best = peers.iter().map(|peer| median(peer)).fold(f64::NAN, better);
    Spread::of_ratios(ours, peers.iter().find(|peer| median(peer) == best).map_or(ours, Vec::as_slice))
}

fn median(values: &[f64]) -> f64 {
    Spread::of(values.iter().copied()).median
}

async fn names(covey: Covey, contenders: &[Contender]) -> String {
    futures_util::future::join_all(contenders.iter().map(|contender| contender.version(covey))).await.join(" | ")
}
