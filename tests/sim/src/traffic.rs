//! Requests that arrive at random, and backends that serve them one at a time, in order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::time::Duration;

use covey_balance::{BEAT, Balancer, Directives, Lease, Limiter, Outcome, Peers, ROUND, Time, Wish};
use covey_config::Config;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::Network;

pub struct Scenario {
    /// Its first upstream and its first route's rate limit are used.
    pub config: Config,
    pub sharing: bool,
    /// Each node's part of the traffic. There are as many nodes as parts.
    pub split: Vec<f64>,
    pub per_second: f64,
    pub lengths: Lengths,
    pub duration: Duration,
    /// The first target answers 500 from this time on.
    pub failure_at: Option<Time>,
    /// These nodes are parted from the rest at this time.
    pub cut: Option<(Time, Vec<usize>)>,
    pub seed: u64,
}

/// How long a backend works on a request: exponential, with one of these means, each with its share of the requests.
#[derive(Clone, Copy)]
pub struct Lengths(pub &'static [(f64, Duration)]);

#[derive(Debug, Default)]
pub struct Results {
    /// In ascending order.
    pub latencies: Vec<Duration>,
    pub errors: usize,
    /// By node: how many were let through, and the most that it had in flight.
    pub admitted: Vec<usize>,
    pub most_in_flight: Vec<usize>,
    /// The most that any target had at once.
    pub most_at_a_target: usize,
    pub gossip_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival,
    Answer(u64),
    Tick(usize),
    Beat(usize),
}

struct Flight<'a> {
    lease: Lease<'a>,
    node: usize,
    began: Time,
    status: u16,
}

impl Lengths {
    pub fn mean(self) -> f64 {
        self.0.iter().map(|(share, mean)| share * mean.as_secs_f64()).sum()
    }

    pub fn draw(self, random: &mut impl Rng) -> Duration {
        let shares: Vec<_> = self.0.iter().map(|(share, _)| *share).collect();
        self.0[by_share(&shares, random)].1.mul_f64(exponential(random))
    }

    /// The time to the next of `per_second` arrivals.
    pub fn gap(per_second: f64, random: &mut impl Rng) -> Duration {
        Duration::from_secs_f64(exponential(random) / per_second)
    }
}

impl Scenario {
    /// Even traffic that keeps the targets busy four fifths of the time, for `requests` requests.
    pub fn loaded(config: Config, nodes: usize, lengths: Lengths, requests: u32) -> Self {
        let per_second = 0.8 * config.upstreams[0].targets.len() as f64 / lengths.mean();
        let duration = Duration::from_secs_f64(f64::from(requests) / per_second);
        Self {
            config,
            sharing: true,
            split: vec![1.0; nodes],
            per_second,
            lengths,
            duration,
            failure_at: None,
            cut: None,
            seed: 1,
        }
    }

    pub fn run(&self) -> Results {
        let (nodes, upstream) = (self.split.len(), &self.config.upstreams[0]);
        let balancers: Vec<_> =
            (0..nodes).map(|_| Balancer::new(upstream.clone(), Directives::default(), None)).collect();
        let limit = self.config.routes[0].policies.rate_limit.iter();
        let limiters: Vec<_> = limit.flat_map(|limit| (0..nodes).map(|_| Limiter::new("r", limit.clone()))).collect();
        // Apart, so that the same requests come whatever is decided about them.
        let [mut traffic, mut random] = [0, 1].map(|stream| StdRng::seed_from_u64(2 * self.seed + stream));
        let (mut network, mut flights) = (Network::new(nodes), HashMap::new());
        let mut results = Results { admitted: vec![0; nodes], most_in_flight: vec![0; nodes], ..Results::default() };
        let mut free_at = vec![Time::ZERO; upstream.targets.len()];
        let mut at_target = vec![0; upstream.targets.len()];
        let mut at_node = vec![0; nodes];
        let tick = |network: &mut Network, node: usize, now| {
            let peers = if self.sharing { network.peers_of(node) } else { Peers::default() };
            let mut report = Vec::new();
            balancers[node].tick(&peers, now, &mut report);
            if let Some(limiter) = limiters.get(node) {
                limiter.tick(&peers, now, &mut report);
            }
            network.publish(node, if self.sharing { report } else { Vec::new() });
        };

        (0..nodes).for_each(|node| tick(&mut network, node, Time::ZERO));
        let rounds = (0..nodes)
            .map(|node| (node, ROUND.mul_f64(random.random())))
            .flat_map(|(node, phase)| [(phase, Event::Tick(node)), (phase, Event::Beat(node))]);
        let mut events: BinaryHeap<_> = rounds.chain([(Time::ZERO, Event::Arrival)]).map(Reverse).collect();
        for number in 0.. {
            let Some(Reverse((now, event))) = events.pop().filter(|Reverse((now, _))| *now < self.duration) else {
                break;
            };
            self.cut.iter().filter(|(at, _)| now >= *at).for_each(|(_, nodes)| network.cut_off(nodes));
            let next = match event {
                Event::Tick(node) => {
                    tick(&mut network, node, now);
                    network.gossip(node, &mut random);
                    now + ROUND
                }
                Event::Beat(node) => {
                    if let Some(peers) = network.news_for(node) {
                        balancers[node].hear(&peers);
                    }
                    if self.sharing {
                        let mut counts = Vec::new();
                        balancers[node].recount(&mut counts);
                        network.amend(node, counts);
                    }
                    now + BEAT
                }
                Event::Arrival => {
                    let length = self.lengths.draw(&mut traffic);
                    let node = by_share(&self.split, &mut traffic);
                    let wish = Wish { breaker: balancers[node].breaker_of("r"), ..Wish::default() };
                    let is_within_limit = limiters.get(node).is_none_or(|limiter| limiter.admit(0, now).is_ok());
                    if let Some(Ok(lease)) = is_within_limit.then(|| balancers[node].pick(wish, now, &mut random)) {
                        let target = lease.target;
                        let fails = lease.target == 0 && self.failure_at.is_some_and(|at| now >= at);
                        free_at[target] =
                            free_at[target].max(now) + if fails { Duration::from_millis(1) } else { length };
                        (at_target[target], at_node[node]) = (at_target[target] + 1, at_node[node] + 1);
                        results.note_start(node, at_node[node], at_target[target]);
                        flights
                            .insert(number, Flight { lease, node, began: now, status: if fails { 500 } else { 200 } });
                        events.push(Reverse((free_at[target], Event::Answer(number))));
                    }
                    now + Lengths::gap(self.per_second, &mut traffic)
                }
                Event::Answer(number) => {
                    let Flight { lease, node, began, status } = flights.remove(&number).unwrap();
                    lease.report(Outcome::Answered { status, latency: now - began }, now);
                    (at_target[lease.target], at_node[node]) = (at_target[lease.target] - 1, at_node[node] - 1);
                    results.errors += usize::from(status != 200);
                    results.latencies.push(now - began);
                    continue;
                }
            };
            events.push(Reverse((next, event)));
        }
        results.latencies.sort_unstable();
        Results { gossip_bytes: network.bytes, ..results }
    }
}

impl Results {
    /// In seconds.
    pub fn p99(&self) -> f64 {
        self.latencies[self.latencies.len() * 99 / 100].as_secs_f64()
    }

    fn note_start(&mut self, node: usize, at_node: usize, at_target: usize) {
        self.admitted[node] += 1;
        self.most_in_flight[node] = self.most_in_flight[node].max(at_node);
        self.most_at_a_target = self.most_at_a_target.max(at_target);
    }
}

fn exponential(random: &mut impl Rng) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}

fn by_share(shares: &[f64], random: &mut impl Rng) -> usize {
    let mut left = random.random::<f64>() * shares.iter().sum::<f64>();
    let is_reached = |share: &f64| {
        left -= share;
        left < 0.0
    };
    shares.iter().position(is_reached).unwrap_or(0)
}
