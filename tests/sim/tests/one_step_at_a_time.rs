//! The balancer's decisions, with the clock and the gossip moved by hand.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use covey_balance::{
    Balancer, Cause, Condition, Directives, Lease, Limiter, Outcome, Peers, Refusal, Time, Wish, hash,
};
use covey_config::Upstream;
use covey_sim::{Network, config, upstream};
use rand::SeedableRng;
use rand::rngs::StdRng;

const MS: Duration = Duration::from_millis(1);
const DOWN: Outcome = Outcome::Failed(Cause::Unreachable);

fn answered(status: u16) -> Outcome {
    Outcome::Answered { status, latency: MS }
}

fn balancer(upstream: Arc<Upstream>) -> Balancer {
    Balancer::new(upstream, Directives { cookie_key: [7; 32].into(), ..Directives::default() }, None)
}

/// Two targets, where the tests are about the first.
fn nodes<const N: usize>(settings: &str) -> [Balancer; N] {
    [(); N].map(|()| balancer(upstream(2, "", settings)))
}

/// A lease on the first target, if an ordinary request could get one.
fn first(node: &Balancer, now: Time) -> Option<Lease<'_>> {
    let wish = Wish { breaker: node.breaker_of("r"), ..Wish::default() };
    (0..4).map(|_| node.pick(wish, now, &mut StdRng::seed_from_u64(1)).unwrap()).find(|lease| lease.target == 0)
}

fn send(node: &Balancer, outcomes: &[Outcome], now: Time) {
    outcomes.iter().for_each(|outcome| first(node, now).expect("the target is not usable").report(*outcome, now));
}

/// Lets every node hear every other, and gives what each then makes of the first target.
fn gossip<const N: usize>(nodes: &[Balancer; N], now: Time) -> [Condition; N] {
    let mut network = Network::new(N);
    for (node, balancer) in nodes.iter().enumerate() {
        let mut report = Vec::new();
        balancer.tick(&network.peers_of(node), now, &mut report);
        network.publish(node, report);
    }
    (0..N).for_each(|node| network.gossip(node, &mut StdRng::seed_from_u64(1)));
    std::array::from_fn(|node| {
        nodes[node].tick(&network.peers_of(node), now, &mut Vec::new());
        nodes[node].view(0, &Peers::default(), now).own.condition
    })
}

#[test]
fn passive_trials_back_off_to_half_a_minute_unless_no_target_is_usable() {
    let [node] = nodes("");
    send(&node, &[DOWN, DOWN, answered(500), DOWN, Outcome::Failed(Cause::Timeout), DOWN, DOWN], Time::ZERO);
    let mut now = Time::ZERO;
    for seconds in [1, 2, 4, 8, 16, 30, 30] {
        now += 1000 * seconds * MS;
        assert!(first(&node, now - MS).is_none());
        let trial = first(&node, now).unwrap();
        assert!(first(&node, now).is_none(), "a second trial at once");
        trial.report(DOWN, now);
    }
    let alone = |now| node.pick(Wish { excluded: &[1], ..Wish::default() }, now, &mut StdRng::seed_from_u64(1));
    assert_eq!(alone(now + 999 * MS).unwrap_err(), Refusal::NoTarget);
    drop(alone(now + 1000 * MS).unwrap());
    alone(now + 1000 * MS).expect("an abandoned trial is given back").report(answered(200), now);
    send(&node, &[DOWN, DOWN, answered(200)], now);
}

#[test]
fn a_breaker_opens_tries_and_closes_by_its_thresholds() {
    let [node] = nodes(
        "circuit-breaker { failure-threshold 2; success-threshold 3; half-open-max-requests 2; timeout-seconds 5 }",
    );
    let late = first(&node, Time::ZERO).unwrap();
    send(&node, &[answered(500), answered(501), answered(503), Outcome::Failed(Cause::Timeout)], Time::ZERO);
    late.report(answered(200), MS);
    assert!(first(&node, 4999 * MS).is_none());
    send(&node, &[answered(200), answered(502)], 5000 * MS);
    assert!(first(&node, 9999 * MS).is_none());

    let now = 10_000 * MS;
    let trials = [(); 3].map(|()| first(&node, now));
    assert_eq!(trials.iter().flatten().map(|trial| trial.report(answered(200), now)).count(), 2);
    assert_eq!(node.view(0, &Peers::default(), now).own.condition, Condition::HalfOpen);
    send(&node, &[answered(200)], now);
    assert_eq!([(); 3].map(|()| first(&node, now)).iter().flatten().count(), 3);
}

#[test]
fn an_error_rate_counts_recent_requests_on_all_nodes() {
    let (cluster, now) =
        (nodes::<2>("circuit-breaker { error-rate-percent 50; min-requests 10; window-secs 2 }"), 5000 * MS);
    let half = [answered(200), answered(500)];
    send(&cluster[0], &half.repeat(4), Time::ZERO);
    (1..=5).for_each(|second| _ = gossip(&cluster, second * 1000 * MS));
    send(&cluster[0], &half.repeat(2), now);
    send(&cluster[1], &half.repeat(2), now);
    assert_eq!(gossip(&cluster, now), [Condition::Healthy; 2]);
    send(&cluster[1], &half, now);
    assert_eq!(gossip(&cluster, now), [Condition::Suspect, Condition::Open]);
}

#[test]
fn failures_add_up_across_nodes_and_a_suspect_gets_one_trial() {
    use Condition::{Healthy, Open, Suspect};
    let (cluster, now) = (nodes::<3>(""), MS);
    send(&cluster[0], &[DOWN, DOWN], now);
    assert_eq!(gossip(&cluster, now), [Healthy; 3]);
    send(&cluster[1], &[DOWN], now);
    assert_eq!(gossip(&cluster, now), [Suspect, Open, Suspect]);

    let trial = first(&cluster[2], now).unwrap();
    assert!(first(&cluster[2], now).is_none());
    let pick = |wish| cluster[2].pick(wish, now, &mut StdRng::seed_from_u64(1)).unwrap().target;
    assert_eq!(
        (pick(Wish { sticky: Some(0), ..Wish::default() }), pick(Wish { excluded: &[1], ..Wish::default() })),
        (0, 0)
    );
    trial.report(DOWN, now);
    assert_eq!(gossip(&cluster, now)[2], Open);
}

#[test]
fn a_nodes_own_success_outranks_what_it_has_heard() {
    let cluster = nodes::<2>("");
    let mut network = Network::new(2);
    let mut random = StdRng::seed_from_u64(1);
    let mut round = |now| {
        for node in [0, 1] {
            let mut report = Vec::new();
            cluster[node].tick(&network.peers_of(node), now, &mut report);
            network.publish(node, report);
            network.gossip(node, &mut random);
        }
        cluster[1].view(0, &Peers::default(), now).own.condition
    };
    send(&cluster[0], &[DOWN; 3], MS);
    assert_eq!(round(MS), Condition::Suspect);
    send(&cluster[1], &[answered(200)], 2 * MS);
    assert_eq!(round(3 * MS), Condition::Healthy);
    send(&cluster[0], &[DOWN], 2000 * MS);
    assert_eq!(round(2000 * MS), Condition::Suspect);
    send(&cluster[0], &[answered(200)], 9000 * MS);
    assert_eq!(round(9000 * MS), Condition::Healthy);
}

/// The address that each of 10,000 keys goes to.
fn spread(upstream: Upstream) -> Vec<String> {
    let (node, mut random) = (balancer(upstream.into()), StdRng::seed_from_u64(1));
    let pick = |key: u32| {
        node.pick(Wish { key: Some(hash(&[&key.to_le_bytes()])), ..Wish::default() }, MS, &mut random).unwrap().target
    };
    (0..10_000).map(pick).map(|target| node.config.targets[target].address.to_string()).collect()
}

#[test]
fn hashing_ignores_the_order_of_targets_and_moves_only_the_keys_of_one_that_goes() {
    let mut config = Upstream::clone(&upstream(5, "", "load-balancing consistent_hash"));
    config.targets[0].weight = 4;
    let before = spread(config.clone());
    assert!((4800..5200).contains(&before.iter().filter(|address| *address == "10.0.0.1:1").count()));
    config.targets.reverse();
    assert_eq!(spread(config.clone()), before);
    config.targets.pop();
    assert!(before.iter().zip(spread(config)).all(|(old, new)| *old == new || old == "10.0.0.1:1"));
}

/// Cookies and the names in reports outlive a version, and so must what makes them.
#[test]
fn hashes_and_cookies_never_change() {
    assert_eq!(hash(&[b"app", b"10.0.0.1:80"]), 8_757_469_462_056_477_353);
    assert_eq!(
        balancer(upstream(1, "", "load-balancing sticky")).cookie_for(0).unwrap().split(';').next(),
        Some("SERVERID=16016755925253979849.e9df9b9d3440eea256581febf87b998b")
    );
}

/// The first target's share of 6,000 requests, where it has three times the weight of the second.
fn share(algorithm: &str, outcomes: [Outcome; 2], hold: bool) -> f64 {
    let mut config = Upstream::clone(&upstream(2, "", &format!("load-balancing {algorithm}")));
    config.targets[0].weight = 3;
    let node = balancer(config.into());
    let mut random = StdRng::seed_from_u64(1);
    let mut held = Vec::new();
    let request = |_| {
        let lease = node.pick(Wish::default(), MS, &mut random).unwrap();
        lease.report(outcomes[lease.target], MS);
        let is_first = lease.target == 0;
        held.extend(hold.then_some(lease));
        u32::from(is_first)
    };
    f64::from((0..6000).map(request).sum::<u32>()) / 6000.0
}

#[test]
fn each_algorithm_gives_the_shares_that_it_should() {
    let (well, slow) = (answered(200), Outcome::Answered { status: 200, latency: 100 * MS });
    for (algorithm, outcomes, hold, expected) in [
        ("round_robin", [well; 2], false, 0.75),
        ("weighted", [well; 2], false, 0.75),
        ("random", [well; 2], false, 0.5),
        ("least_connections", [well; 2], false, 0.75),
        ("least_connections", [well; 2], true, 0.75),
        ("power_of_two_choices", [well; 2], true, 0.75),
        // Of two targets it leans to the cheaper, so with so few it only comes near their weights.
        ("adaptive", [well; 2], true, 0.68),
        ("adaptive", [slow, well], false, 0.02),
        ("adaptive", [answered(500), slow], false, 0.02),
    ] {
        let share = share(algorithm, outcomes, hold);
        assert!((share - expected).abs() < 0.025, "{algorithm} gave {share}, not {expected}");
    }
}

#[test]
fn a_limiter_allows_its_burst_then_its_rate_and_remembers_only_so_many_keys() {
    let config = config(1, "", "", "policies { rate-limit { requests-per-second 2; burst 5; max-keys 160 } }");
    let limiter = Limiter::new("r", config.routes[0].policies.rate_limit.clone().unwrap());
    let admitted = |now| (0..20).filter(|_| limiter.admit(1, now).is_ok()).count();
    assert_eq!([0, 499, 500, 60_000].map(|millis| admitted(millis * MS)), [5, 0, 1, 5]);
    assert_eq!(limiter.admit(1, 60_250 * MS).unwrap_err().retry_after, 250 * MS);
    for key in 2..100_000 {
        assert!(limiter.admit(key, 60_000 * MS).is_ok() && limiter.admit(1, 60_000 * MS).is_err());
    }
    assert_eq!(limiter.keys(), 160);
}
