//! What a target's health checks have come to. Each node goes by its own.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use covey_config::HealthCheck;

use crate::report::{Cause, Fact};
use crate::{Time, lock};

/// A target is healthy until it has failed enough of them.
#[derive(Debug, Default)]
pub struct Checks {
    is_failing: AtomicBool,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Results in a row that speak against the present verdict.
    contrary: u32,
    cause: Cause,
    since: Time,
}

impl Checks {
    /// Tells whether this result changes the verdict.
    pub fn record(&self, rules: &HealthCheck, result: Result<(), Cause>, now: Time) -> bool {
        let (mut state, was_failing) = (lock(&self.state), self.is_failing());
        state.cause = result.err().unwrap_or(state.cause);
        state.contrary = if result.is_err() == was_failing { 0 } else { state.contrary + 1 };
        let is_change = state.contrary >= if was_failing { rules.healthy_threshold } else { rules.unhealthy_threshold };
        if is_change {
            (state.contrary, state.since) = (0, now);
            self.is_failing.store(!was_failing, Relaxed);
        }
        is_change
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    pub(crate) fn fact(&self) -> Option<Fact> {
        let state = self.is_failing().then(|| lock(&self.state))?;
        Some(Fact::Unhealthy { cause: state.cause, since_millis: state.since.as_millis() as u64 })
    }
}
