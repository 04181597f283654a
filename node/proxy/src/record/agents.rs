//! What has come of the calls to each agent.

use std::collections::BTreeMap;
use std::time::Duration;

use covey_agent::{Agent, CallError, Verdict};

use super::tally::Histogram;
use super::{Family, MetricKind};

#[derive(Clone, Default)]
pub(crate) struct AgentTally {
    decisions: BTreeMap<&'static str, u64>,
    latency: Histogram,
}

impl AgentTally {
    pub fn count(&mut self, result: &Result<Verdict, CallError>, elapsed: Duration) {
        let decision = match result {
            Ok(verdict) => verdict.refusal.as_ref().map_or("allow", |refusal| refusal.name),
            Err(CallError::CircuitOpen) => "circuit_open",
            Err(CallError::Overloaded) => "overloaded",
            Err(CallError::Timeout) => "timeout",
            Err(CallError::Failed(_)) => "error",
        };
        *self.decisions.entry(decision).or_default() += 1;
        if result.is_ok() {
            self.latency.observe(elapsed);
        }
    }

    pub fn families<'a>(agents: impl Iterator<Item = (&'a Agent, Self)>) -> [Family; 5] {
        use MetricKind::{Counter, Gauge};
        let mut calls = Family::new(
            Counter,
            "agent_requests_total",
            "Events that an agent was to decide on, by what came of them.",
        );
        let mut latency = Family::of_histograms("agent_latency_seconds", "Until an agent's verdict.");
        let mut in_flight = Family::new(Gauge, "agent_calls_in_flight", "Calls that hold a connection to the agent.");
        let mut open = Family::new(Gauge, "agent_circuit_open", "Whether the agent's breaker is open.");
        let mut lost =
            Family::new(Counter, "agent_completions_lost_total", "Ends of requests that the agent was not told of.");
        for (agent, tally) in agents {
            let label = ("agent", &*agent.config.id);
            tally.decisions.iter().for_each(|(name, count)| calls.add(&[label, ("decision", name)], *count as f64));
            latency.add_histogram(&[label], &tally.latency);
            in_flight.add(&[label], agent.calls_in_flight() as f64);
            open.add(&[label], agent.is_circuit_open().into());
            lost.add(&[label], agent.lost_completions() as f64);
        }
        [calls, latency, in_flight, open, lost]
    }
}
