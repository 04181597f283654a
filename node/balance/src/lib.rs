//! Chooses a target for each request. Pure: no I/O, no clock.

mod budget;
mod round_robin;

pub use budget::Budget;
use covey_config::{LoadBalancing, Upstream};
use round_robin::RoundRobin;

/// The choice of targets for one upstream, shared by all workers.
#[derive(Debug)]
pub struct Balancer {
    rotation: RoundRobin,
}

impl Balancer {
    pub fn new(upstream: &Upstream) -> Self {
        let weights: Vec<u16> = upstream.targets.iter().map(|target| target.weight).collect();
        match upstream.load_balancing {
            LoadBalancing::RoundRobin => Self { rotation: RoundRobin::new(&weights) },
        }
    }

    /// The position of a target for which `usable` holds, if there is one.
    pub fn choose(&self, usable: impl Fn(usize) -> bool) -> Option<usize> {
        self.rotation.next(usable)
    }
}
