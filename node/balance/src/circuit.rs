//! A circuit breaker for something that only this node talks to.

use covey_config::Breaker;

use crate::gate::{Gate, Need, Pass};
use crate::{Cause, Time};

#[derive(Debug)]
pub struct Circuit {
    rules: Breaker,
    gate: Gate,
}

/// Leave to make one call. Dropped without a report, it says nothing.
pub struct Passage<'a> {
    circuit: &'a Circuit,
    pass: Pass,
    verdict: Option<(Result<(), Cause>, Time)>,
}

impl Circuit {
    pub fn new(rules: Breaker) -> Self {
        Self { rules, gate: Gate::new(0) }
    }

    pub fn enter(&self, now: Time) -> Option<Passage<'_>> {
        self.gate.enter(&self.rules, Need::Ordinary, now).map(|pass| Passage { circuit: self, pass, verdict: None })
    }

    pub fn is_closed(&self, now: Time) -> bool {
        self.gate.fact(&self.rules, now).is_none_or(|fact| fact.condition == crate::Condition::Healthy)
    }
}

impl Passage<'_> {
    pub fn report(mut self, outcome: Result<(), Cause>, now: Time) {
        self.verdict = Some((outcome, now));
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        self.circuit.gate.leave(&self.circuit.rules, self.pass, self.verdict);
    }
}
