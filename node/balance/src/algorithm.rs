//! The choice among the targets that are usable.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use covey_config::Algorithm;
use rand::Rng;

use crate::balancer::Balancer;
use crate::hash::mix;

/// Draws that are tried before the usable targets are listed.
const QUICK_DRAWS: usize = 8;
/// Of two targets, the worse still gets this share, so that its recovery is noticed.
const EXPLORATION: f64 = 0.02;

/// What this node has lately seen of a target, for [`Algorithm::Adaptive`]. Of two updates at once, one may be lost.
#[derive(Debug, Default)]
pub(crate) struct Record {
    latency_micros: AtomicU32,
    failures_per_million: AtomicU32,
}

impl Record {
    /// A failure has no latency, or else a target that fails quickly would look good.
    pub fn note(&self, latency: Option<Duration>) {
        let blend = |average: &AtomicU32, sample: u32| {
            average.store((0.8 * f64::from(average.load(Relaxed)) + 0.2 * f64::from(sample)) as u32, Relaxed)
        };
        blend(&self.failures_per_million, if latency.is_some() { 0 } else { 1_000_000 });
        if let Some(latency) = latency {
            blend(&self.latency_micros, latency.as_micros().min(u32::MAX.into()) as u32);
        }
    }

    /// Differences well below a millisecond are noise.
    fn cost(&self) -> f64 {
        let success = 1.0 - f64::from(self.failures_per_million.load(Relaxed)) / 1e6;
        (f64::from(self.latency_micros.load(Relaxed)) + 1000.0) / success.powi(3).max(1e-4)
    }
}

impl Balancer {
    pub(crate) fn choose(
        &self,
        key: Option<u64>,
        usable: impl Fn(usize) -> bool,
        random: &mut impl Rng,
    ) -> Option<usize> {
        let all = || (0..self.targets.len()).filter(|&target| usable(target));
        let weight = |target: usize| f64::from(self.config.targets[target].weight);
        let load = |target: usize| self.targets[target].load.overall() / weight(target);
        match (&self.config.load_balancing.algorithm, key) {
            (Algorithm::RoundRobin, _) | (Algorithm::Hash(_), None) => self.rotation.next(&usable),
            (Algorithm::Random, _) => self.draw(false, &usable, random),
            (Algorithm::Weighted, _) => self.draw(true, &usable, random),
            (Algorithm::Hash(_), Some(key)) => {
                // Rendezvous hashing: each target bids for each key, whatever other targets there are.
                let bid = |target: usize| {
                    let uniform = ((mix(key, self.targets[target].subject) >> 11) as f64 + 0.5) / (1_u64 << 53) as f64;
                    if self.has_equal_weights { uniform } else { uniform.ln() / weight(target) }
                };
                all().map(|target| (bid(target), target)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, target)| target)
            }
            (Algorithm::LeastConnections, _) => {
                // Ties go by weight and chance, so that nodes with the same counts do not make the same choice.
                let (mut least, mut tied_weight, mut chosen) = (f64::MAX, 0.0, None);
                for (target, load) in all().map(|target| (target, load(target))) {
                    if load < least {
                        (least, tied_weight) = (load, 0.0);
                    }
                    if load == least {
                        tied_weight += weight(target);
                        if random.random::<f64>() * tied_weight < weight(target) {
                            chosen = Some(target);
                        }
                    }
                }
                chosen
            }
            (algorithm @ (Algorithm::PowerOfTwoChoices | Algorithm::Adaptive), _) => {
                let first = self.draw(true, &usable, random)?;
                let Some(second) = self.draw(true, &|target| target != first && usable(target), random) else {
                    return Some(first);
                };
                let cost = |target: usize| {
                    ((load(target) + 1.0 / weight(target)) * self.targets[target].record.cost()).powi(2)
                };
                let prefers_first = match algorithm {
                    Algorithm::Adaptive => random.random_bool(
                        (cost(second) / (cost(first) + cost(second))).clamp(EXPLORATION, 1.0 - EXPLORATION),
                    ),
                    _ => load(first) <= load(second),
                };
                Some(if prefers_first { first } else { second })
            }
        }
    }

    fn draw(&self, by_weight: bool, usable: &impl Fn(usize) -> bool, random: &mut impl Rng) -> Option<usize> {
        let count = Some(self.targets.len()).filter(|&count| count > 0)?;
        let any = |_| if by_weight { self.rotation.by_weight(random.random()) } else { random.random_range(0..count) };
        (0..QUICK_DRAWS).map(any).find(|&target| usable(target)).or_else(|| {
            let mut seen = 0;
            let replaces = |&target: &usize| {
                let weight = if by_weight { u64::from(self.config.targets[target].weight) } else { 1 };
                seen += weight;
                random.random_range(0..seen) < weight
            };
            (0..count).filter(|&target| usable(target)).filter(replaces).last()
        })
    }
}
