//! What each node makes of each target, for people.

use std::time::Duration;

use crate::Time;
use crate::balancer::{Balancer, Gates};
use crate::report::{Condition, Fact, GateFact, Peers};

#[derive(Clone, Debug)]
pub struct TargetView {
    pub own: Opinion,
    /// In the order of the peers.
    pub peers: Vec<Opinion>,
    /// This node's share of `max-requests`.
    pub allowed: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opinion {
    /// The worst that any check or breaker says.
    pub condition: Condition,
    pub reason: Option<String>,
    /// By the clock of the node whose opinion this is.
    pub since: Option<Time>,
    pub in_flight: u32,
}

impl Balancer {
    pub fn view(&self, position: usize, peers: &Peers, now: Time) -> TargetView {
        let target = &self.targets[position];
        let mut own = Opinion { in_flight: target.load.here(), ..Opinion::default() };
        let mut others = vec![Opinion::default(); peers.list().len()];
        if let Some(fact) = self.config.health_check.as_ref().and_then(|_| target.checks.fact()) {
            own.take_in(&fact);
        }
        peers.about(target.subject).iter().for_each(|(peer, fact)| others[*peer].take_in(fact));
        for gates in self.all_gates() {
            let gate = &gates.each[position];
            if let Some(fact) = gate.fact(&gates.rules, now) {
                own.take_in_gate(self, gates, fact);
            }
            for (peer, fact) in peers.about(gate.subject) {
                if let Fact::Gate(fact) = fact {
                    others[*peer].take_in_gate(self, gates, *fact);
                }
            }
        }
        if self.is_drained[position] {
            for opinion in others.iter_mut().chain([&mut own]) {
                *opinion = Opinion {
                    condition: Condition::Draining,
                    reason: Some("drained by an operator".into()),
                    since: None,
                    ..*opinion
                };
            }
        }
        TargetView {
            own,
            peers: others,
            allowed: self.config.targets[position].max_requests.map(|_| target.cap.allowed()),
        }
    }
}

impl Opinion {
    fn take_in(&mut self, fact: &Fact) {
        match *fact {
            Fact::Load { in_flight, .. } => self.in_flight = in_flight,
            Fact::Unhealthy { cause, since_millis } => {
                self.worsen(Condition::Unhealthy, since_millis, format!("health check: {cause}"))
            }
            _ => {}
        }
    }

    fn take_in_gate(&mut self, balancer: &Balancer, gates: &Gates, fact: GateFact) {
        let judge = match &gates.route {
            _ if balancer.passive.as_ref().is_some_and(|passive| std::ptr::eq(passive, gates)) => {
                "passive health".into()
            }
            Some(route) => format!("circuit breaker of route {route:?}"),
            None => "circuit breaker".into(),
        };
        let witness = if fact.condition == Condition::Suspect { " on other nodes" } else { "" };
        self.worsen(fact.condition, fact.since_millis, format!("{judge}{witness}: {}", fact.cause));
    }

    fn worsen(&mut self, condition: Condition, since_millis: u64, reason: String) {
        if condition > self.condition {
            (self.condition, self.since, self.reason) =
                (condition, Some(Duration::from_millis(since_millis)), Some(reason));
        }
    }
}
