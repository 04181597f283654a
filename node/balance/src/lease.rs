//! The hold that a request has on its target, and what its outcome tells the gates and the algorithm.

use std::cell::Cell;
use std::time::Duration;

use covey_config::Algorithm;

use crate::Time;
use crate::balancer::{Balancer, Gates};
use crate::gate::{Need, Pass};
use crate::load::Seat;
use crate::report::Cause;

/// Counts a request against its target until it is dropped.
#[derive(Debug)]
pub struct Lease<'a> {
    pub target: usize,
    balancer: &'a Balancer,
    seat: Seat,
    /// Passive health and the breaker.
    gates: [Option<&'a Gates>; 2],
    /// Through each of those, until the outcome is known.
    passes: [Cell<Option<Pass>>; 2],
}

/// How an attempt ended, where that says something of the target.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Answered { status: u16, latency: Duration },
    Failed(Cause),
}

impl<'a> Lease<'a> {
    /// Nothing if a gate refuses. The seat and any pass already taken are then given back.
    pub(crate) fn through(
        gates: [Option<&'a Gates>; 2],
        balancer: &'a Balancer,
        target: usize,
        seat: Seat,
        need: Need,
        now: Time,
    ) -> Option<Self> {
        let lease = Self { target, balancer, seat, gates, passes: Default::default() };
        for (gates, slot) in gates.into_iter().zip(&lease.passes) {
            if let Some(gates) = gates {
                slot.set(Some(gates.each[target].enter(&gates.rules, need, now)?));
            }
        }
        Some(lease)
    }

    /// Only the first report counts.
    pub fn report(&self, outcome: Outcome, now: Time) {
        let (balancer, [passive, breaker]) = (self.balancer, self.take_passes());
        if let Some((gates, pass)) = passive {
            // Passive health asks only whether the target can be reached.
            let verdict = match outcome {
                Outcome::Answered { .. } => Some(Ok(())),
                Outcome::Failed(cause) => (cause == Cause::Unreachable).then_some(Err(cause)),
            };
            gates.each[self.target].leave(&gates.rules, pass, verdict.map(|verdict| (verdict, now)));
        }
        if let Some((gates, pass)) = breaker {
            let verdict = match outcome {
                Outcome::Answered { status, .. } if gates.rules.failure_statuses.contains(&status) => {
                    Err(Cause::Status(status))
                }
                Outcome::Answered { .. } => Ok(()),
                Outcome::Failed(cause) => Err(cause),
            };
            gates.each[self.target].leave(&gates.rules, pass, Some((verdict, now)));
        }
        if balancer.config.load_balancing.algorithm == Algorithm::Adaptive {
            balancer.targets[self.target].record.note(match outcome {
                Outcome::Answered { status: ..500, latency } => Some(latency),
                _ => None,
            });
        }
    }

    fn take_passes(&self) -> [Option<(&Gates, Pass)>; 2] {
        [0, 1].map(|position| self.gates[position].zip(self.passes[position].take()))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        for (gates, pass) in self.take_passes().into_iter().flatten() {
            gates.each[self.target].leave(&gates.rules, pass, None);
        }
        self.balancer.targets[self.target].load.leave(self.seat);
    }
}
