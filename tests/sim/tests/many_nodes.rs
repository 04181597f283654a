//! What sharing achieves across many nodes. Each run is fixed by its seed.

use std::time::Duration;

use covey_sim::{Lengths, Scenario, config};

const MS: Duration = Duration::from_millis(1);
const SHORT: Lengths = Lengths(&[(1.0, Duration::from_millis(5))]);
const LONG: Lengths = Lengths(&[(1.0, Duration::from_secs(1))]);

fn p99(nodes: usize, sharing: bool, lengths: Lengths) -> f64 {
    Scenario {
        sharing,
        ..Scenario::loaded(config(12, "", "load-balancing least_connections", ""), nodes, lengths, 30_000)
    }
    .run()
    .p99()
}

#[test]
fn long_requests_are_balanced_nearly_as_by_one_gateway() {
    let single = p99(1, true, LONG);
    let shared = p99(9, true, LONG);
    let apart = p99(9, false, LONG);
    assert!(shared < 1.15 * single && apart > 1.5 * single, "{single} {shared} {apart}");
}

#[test]
fn sharing_does_no_harm_at_any_length() {
    for millis in [5, 30, 60, 100, 300] {
        let lengths = Lengths(vec![(1.0, millis * MS)].leak());
        let (shared, apart) = (p99(9, true, lengths), p99(9, false, lengths));
        assert!(shared < 1.05 * apart, "at {millis} ms: {shared} against {apart}");
    }
}

#[test]
fn a_failing_target_costs_each_node_about_one_error() {
    let errors = |sharing| {
        let loaded = Scenario::loaded(config(12, "", "circuit-breaker", ""), 9, SHORT, 0);
        Scenario { sharing, per_second: 100.0, failure_at: Some(1000 * MS), duration: 25_000 * MS, ..loaded }
            .run()
            .errors
    };
    assert_eq!(errors(false), 9 * 5);
    assert!(errors(true) <= 9 + 6, "{}", errors(true));
}

fn capped(split: &[f64], seed: u64) -> Scenario {
    let loaded = Scenario::loaded(
        config(1, "max-requests 30", "", ""),
        1,
        Lengths(const { &[(1.0, Duration::from_millis(20))] }),
        0,
    );
    Scenario { split: split.into(), per_second: 1000.0, duration: 5000 * MS, seed, ..loaded }
}

#[test]
fn a_cap_holds_for_the_sum_however_the_demand_is_spread() {
    for (split, seed) in [&[1.0; 3][..], &[1.0, 0.0, 0.0], &[90.0, 5.0, 5.0], &[99.0, 1.0, 0.1], &[1.0; 9], &[1.0; 50]]
        .into_iter()
        .flat_map(|split| (0..8).map(move |seed| (split, seed)))
    {
        let most = capped(split, seed).run().most_at_a_target;
        // With more nodes than places, some of the cap is always on its way between them.
        let least = if split.len() > 30 { 15 } else { 24 };
        assert!((least..=33).contains(&most), "{most} with {split:?} and seed {seed}");
    }
}

#[test]
fn one_node_gets_most_of_a_cap_within_a_second_and_no_more_once_it_is_cut_off() {
    assert!(Scenario { duration: 1000 * MS, ..capped(&[1.0, 0.0, 0.0], 1) }.run().most_in_flight[0] >= 24);
    let apart = Scenario { cut: Some((1000 * MS, vec![0])), ..capped(&[1.0; 3], 1) }.run();
    assert_eq!(apart.most_in_flight, [10, 15, 15]);
}

#[test]
fn a_rate_holds_for_the_sum_however_the_demand_is_spread() {
    for split in
        [&[1.0; 3][..], &[90.0, 5.0, 5.0], &[1.0, 0.0, 0.0], &[1.0; 9], &[50.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]]
    {
        for (limit, seconds, excess) in [(300, 10, 1.1), (300, 10, 2.0), (300, 10, 10.0), (5, 300, 2.0)] {
            let config = config(
                100,
                "",
                "",
                &format!("policies {{ rate-limit {{ requests-per-second {limit}; burst {} }} }}", 30.max(limit / 5)),
            );
            let scenario = Scenario {
                split: split.into(),
                per_second: f64::from(limit) * excess,
                duration: seconds * 1000 * MS,
                ..Scenario::loaded(config, 1, SHORT, 0)
            };
            let share = scenario.run().admitted.iter().sum::<usize>() as f64 / f64::from(limit * seconds);
            assert!((0.9..=1.1).contains(&share), "{share} of {limit} with {split:?} at {excess} times");
        }
    }
}

#[test]
fn a_cluster_with_nothing_to_tell_sends_nothing() {
    let config =
        config(1000, "max-requests 30", "circuit-breaker", "policies { rate-limit { requests-per-second 100 } }");
    let scenario = Scenario {
        per_second: 1.0,
        duration: 3000 * MS,
        ..Scenario::loaded(config, 9, Lengths(&[(1.0, Duration::ZERO)]), 0)
    };
    assert_eq!(scenario.run().gossip_bytes, 0);
}
