//! Sharing on against sharing off, for more nodes than one machine can run.

use std::time::Duration;

use covey_sim::{Lengths, Results, Scenario, config};

use crate::figures::Spread;

const SEEDS: u64 = 6;
const REQUESTS: u32 = 60_000;
const SHORT: Duration = Duration::from_millis(5);
const LONG: Duration = Duration::from_secs(1);
const WORKLOADS: [(&str, Lengths); 4] = [
    ("long, 1 s", Lengths(&[(1.0, LONG)])),
    ("100 ms", Lengths(&[(1.0, Duration::from_millis(100))])),
    ("short, 5 ms", Lengths(&[(1.0, SHORT)])),
    ("mixed, a tenth long", Lengths(&[(0.9, SHORT), (0.1, LONG)])),
];

pub fn run() {
    println!("\nSimulated: least connections over 12 targets at 80% load. Median (least-most) of {SEEDS} seeds.\n");
    println!(
        "| Requests | Nodes | p99 of one gateway, ms | Off, over that | On, over that | On over off |\n|---|---|---|---|---|---|"
    );
    for (name, lengths) in WORKLOADS {
        let p99 = |nodes, sharing| {
            let scenario =
                || Scenario::loaded(config(12, "", "load-balancing least_connections", ""), nodes, lengths, REQUESTS);
            each_seed(|| Scenario { sharing, ..scenario() }, Results::p99)
        };
        let single = p99(1, true);
        for nodes in [9, 50] {
            let off = p99(nodes, false);
            let on = p99(nodes, true);
            let millis = 1000.0 * Spread::of(single.clone()).median;
            println!(
                "| {name} | {nodes} | {millis:.0} | {:.2} | {:.2} | {:.2} |",
                Spread::of_ratios(&off, &single),
                Spread::of_ratios(&on, &single),
                Spread::of_ratios(&on, &off)
            );
        }
    }

    println!(
        "\n| Nodes | Errors from a failing target, off | On | Gossip with 1,000 busy targets, KB/s a node |\n|---|---|---|---|"
    );
    for nodes in [9, 50] {
        let errors = |sharing| {
            let scenario = || Scenario::loaded(config(12, "", "circuit-breaker", ""), nodes, WORKLOADS[2].1, 0);
            let failing =
                || Scenario { sharing, per_second: 200.0, failure_at: Some(LONG), duration: 30 * LONG, ..scenario() };
            Spread::of(each_seed(failing, |results| results.errors as f64))
        };
        let busy = Scenario::loaded(
            config(1000, "", "load-balancing power_of_two_choices", ""),
            nodes,
            WORKLOADS[0].1,
            16_000,
        );
        let kilobytes = busy.run().gossip_bytes as f64 / 1000.0 / busy.duration.as_secs_f64() / nodes as f64;
        println!("| {nodes} | {} | {} | {kilobytes:.0} |", errors(false), errors(true));
    }
}

fn each_seed(scenario: impl Fn() -> Scenario + Sync, figure: fn(&Results) -> f64) -> Vec<f64> {
    let run = |seed| figure(&Scenario { seed, ..scenario() }.run());
    std::thread::scope(|scope| {
        let runs: Vec<_> = (0..SEEDS).map(|seed| scope.spawn(move || run(seed))).collect();
        runs.into_iter().flat_map(|run| run.join()).collect()
    })
}
