//! Passive health and circuit breakers, which are one machine with two sets of rules.
//!
//! Only this node's own failure opens a gate. What other nodes report adds to the count, and by itself can only make the
//! target suspect; and this node's own later success outranks all of it. So a node with a bad link cannot take a target
//! away from the others.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use covey_config::Breaker;

use crate::counter::Counter;
use crate::report::{Cause, Condition, Fact, GateFact, Peers};
use crate::{Time, lock};

/// Failures that have not opened a gate are no longer told to others after this long.
const EVIDENCE_LIFE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Gate {
    pub subject: u64,
    /// Closed, with nothing against it here or elsewhere. Then a request that succeeds takes no lock.
    is_clear: AtomicBool,
    /// Counted only for an error rate.
    successes: Counter,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    phase: Phase,
    since: Time,
    cause: Cause,
    failures_in_a_row: u32,
    failures: u32,
    last_failure: Time,
    trials_running: u32,
    /// The totals at two moments, half a window apart. The error rate is counted from the first.
    marks: [Mark; 2],
    heard: Vec<Heard>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Closed,
    Suspect,
    /// Half open once a pause has passed since the last failure.
    Open {
        trials_failed: u32,
        trials_passed: u32,
    },
}

#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    at: Time,
    failures: u32,
    successes: u32,
}

#[derive(Clone, Copy, Debug)]
struct Heard {
    incarnation: u64,
    fact: GateFact,
    /// This node has had a success since it heard this.
    is_outranked: bool,
}

/// How far a request may go in taking a target that is in doubt.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// There are other targets.
    Ordinary,
    /// The request belongs on this target, and hearsay is no reason to move it.
    Affinity,
    /// No target is usable.
    LastResort,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pass {
    Free,
    Trial,
}

impl Gate {
    pub fn new(subject: u64) -> Self {
        Self { subject, is_clear: true.into(), successes: Counter::default(), state: Mutex::default() }
    }

    pub fn would_admit(&self, rules: &Breaker, need: Need, now: Time) -> bool {
        self.is_clear.load(Relaxed) || lock(&self.state).pass(rules, need, now).is_some()
    }

    /// A pass must be given back through [`Self::leave`].
    pub fn enter(&self, rules: &Breaker, need: Need, now: Time) -> Option<Pass> {
        if self.is_clear.load(Relaxed) {
            return Some(Pass::Free);
        }
        let mut state = lock(&self.state);
        state.pass(rules, need, now).inspect(|pass| state.trials_running += u32::from(*pass == Pass::Trial))
    }

    /// Without a verdict, the request showed nothing about the target.
    pub fn leave(&self, rules: &Breaker, pass: Pass, verdict: Option<(Result<(), Cause>, Time)>) {
        if rules.error_rate.is_some() && matches!(verdict, Some((Ok(()), _))) {
            self.successes.increment();
        }
        if pass == Pass::Free && !matches!(verdict, Some((Err(_), _))) && self.is_clear.load(Relaxed) {
            return;
        }
        self.update(|state, successes| {
            state.trials_running -= u32::from(pass == Pass::Trial);
            match verdict {
                Some((Ok(()), now)) => state.succeed(rules, pass, successes, now),
                Some((Err(cause), now)) => state.fail(rules, pass, cause, successes, now),
                None => {}
            }
        });
    }

    /// Takes in what others say, and gives what this node has to.
    pub fn tick(&self, rules: &Breaker, peers: &Peers, now: Time) -> Option<GateFact> {
        let said = peers.about(self.subject).iter().filter_map(|(peer, fact)| match fact {
            Fact::Gate(fact) => Some((peers.list()[*peer].incarnation, *fact)),
            _ => None,
        });
        self.update(|state, successes| {
            let is_outranked = |incarnation, serial| {
                state
                    .heard
                    .iter()
                    .any(|old| (old.incarnation, old.fact.serial, old.is_outranked) == (incarnation, serial, true))
            };
            state.heard = said
                .map(|(incarnation, fact)| Heard {
                    incarnation,
                    fact,
                    is_outranked: is_outranked(incarnation, fact.serial),
                })
                .collect();
            state.weigh_hearsay(rules, now);
            state.fact(rules, successes, now)
        })
    }

    pub fn fact(&self, rules: &Breaker, now: Time) -> Option<GateFact> {
        self.update(|state, successes| state.fact(rules, successes, now))
    }

    fn update<T>(&self, change: impl FnOnce(&mut State, u32) -> T) -> T {
        let mut state = lock(&self.state);
        let result = change(&mut state, self.successes.sum() as u32);
        self.is_clear.store(
            state.phase == Phase::Closed && state.failures_in_a_row == 0 && state.hearsay().next().is_none(),
            Relaxed,
        );
        result
    }
}

impl State {
    fn pass(&self, rules: &Breaker, need: Need, now: Time) -> Option<Pass> {
        match self.phase {
            Phase::Closed => Some(Pass::Free),
            Phase::Suspect if self.trials_running == 0 => Some(Pass::Trial),
            Phase::Suspect => (need > Need::Ordinary).then_some(Pass::Free),
            Phase::Open { trials_failed, .. } => {
                let pause = pause(rules, if need == Need::LastResort { 0 } else { trials_failed });
                (now >= self.last_failure + pause && self.trials_running < rules.half_open_max_requests)
                    .then_some(Pass::Trial)
            }
        }
    }

    fn succeed(&mut self, rules: &Breaker, pass: Pass, successes: u32, now: Time) {
        self.heard.iter_mut().for_each(|heard| heard.is_outranked = true);
        match &mut self.phase {
            // It was sent before the gate opened.
            Phase::Open { .. } if pass == Pass::Free => return,
            Phase::Open { trials_passed, trials_failed } if *trials_passed + 1 < rules.success_threshold => {
                (*trials_passed, *trials_failed) = (*trials_passed + 1, 0);
                return;
            }
            Phase::Open { .. } => self.marks = [Mark { at: now, failures: self.failures, successes }; 2],
            Phase::Closed | Phase::Suspect => {}
        }
        self.failures_in_a_row = 0;
        self.enter_phase(Phase::Closed, now);
    }

    fn fail(&mut self, rules: &Breaker, pass: Pass, cause: Cause, successes: u32, now: Time) {
        if matches!(self.phase, Phase::Open { .. }) && pass == Pass::Free {
            return;
        }
        self.recent(rules, successes, now);
        (self.cause, self.last_failure) = (cause, now);
        (self.failures, self.failures_in_a_row) =
            (self.failures.wrapping_add(1), self.failures_in_a_row.saturating_add(1));
        let is_too_much = self.has_too_many_failures(rules) || self.has_too_many_errors(rules, successes, now);
        let trials_failed = match self.phase {
            Phase::Open { trials_failed, .. } => trials_failed.saturating_add(1),
            Phase::Closed if !is_too_much => return,
            Phase::Closed | Phase::Suspect => 0,
        };
        self.enter_phase(Phase::Open { trials_failed, trials_passed: 0 }, now);
    }

    fn weigh_hearsay(&mut self, rules: &Breaker, now: Time) {
        let is_accused =
            self.hearsay().any(|fact| fact.condition > Condition::Suspect) || self.has_too_many_failures(rules);
        match self.phase {
            Phase::Open { .. } => {}
            _ if is_accused => {
                let cause = self.hearsay().map(|fact| fact.cause).next();
                self.cause = cause.unwrap_or(self.cause);
                self.enter_phase(Phase::Suspect, now);
            }
            _ => self.enter_phase(Phase::Closed, now),
        }
    }

    /// What others hold against the target from their own failures, and this node has not seen disproved.
    fn hearsay(&self) -> impl Iterator<Item = &GateFact> {
        self.heard
            .iter()
            .filter(|heard| !heard.is_outranked && heard.fact.failures_in_a_row > 0)
            .map(|heard| &heard.fact)
    }

    fn has_too_many_failures(&self, rules: &Breaker) -> bool {
        self.hearsay().fold(self.failures_in_a_row, |sum, fact| sum.saturating_add(fact.failures_in_a_row))
            >= rules.failure_threshold
    }

    /// The rate must be too high here as well as overall. Other nodes only help to make up the numbers.
    fn has_too_many_errors(&mut self, rules: &Breaker, successes: u32, now: Time) -> bool {
        let Some(limit) = rules.error_rate else { return false };
        let widen = |(failures, requests): (u32, u32)| (u64::from(failures), u64::from(requests));
        let own = widen(self.recent(rules, successes, now));
        let all = self
            .heard
            .iter()
            .map(|heard| widen(heard.fact.recent))
            .fold(own, |sum, more| (sum.0 + more.0, sum.1 + more.1));
        all.1 >= limit.min_requests.into()
            && [own, all].iter().all(|(failures, requests)| 100 * failures >= u64::from(limit.percent) * requests)
    }

    /// Failures and requests in the last half to whole window.
    fn recent(&mut self, rules: &Breaker, successes: u32, now: Time) -> (u32, u32) {
        let Some(limit) = rules.error_rate else { return (0, 0) };
        if now >= self.marks[1].at + limit.window / 2 {
            self.marks = [self.marks[1], Mark { at: now, failures: self.failures, successes }];
        }
        let failures = self.failures.wrapping_sub(self.marks[0].failures);
        (failures, failures.saturating_add(successes.wrapping_sub(self.marks[0].successes)))
    }

    fn enter_phase(&mut self, phase: Phase, now: Time) {
        if std::mem::discriminant(&std::mem::replace(&mut self.phase, phase)) != std::mem::discriminant(&phase) {
            self.since = now;
        }
    }

    fn fact(&mut self, rules: &Breaker, successes: u32, now: Time) -> Option<GateFact> {
        let condition = match self.phase {
            Phase::Closed => Condition::Healthy,
            Phase::Suspect => Condition::Suspect,
            Phase::Open { trials_failed, .. } if now < self.last_failure + pause(rules, trials_failed) => {
                Condition::Open
            }
            Phase::Open { .. } => Condition::HalfOpen,
        };
        let is_news = condition > Condition::Suspect || now < self.last_failure + EVIDENCE_LIFE;
        let failures_in_a_row = if is_news { self.failures_in_a_row } else { 0 };
        let recent = self.recent(rules, successes, now);
        let fact = GateFact {
            condition,
            since_millis: self.since.as_millis() as u64,
            cause: self.cause,
            serial: self.failures,
            failures_in_a_row,
            recent,
        };
        (condition != Condition::Healthy || failures_in_a_row > 0 || recent.0 > 0).then_some(fact)
    }
}

/// From the rules of the moment, so that a shorter timeout applies to a gate that is open already.
fn pause(rules: &Breaker, trials_failed: u32) -> Duration {
    rules.pause.saturating_mul(2_u32.saturating_pow(trials_failed)).min(rules.max_pause)
}
