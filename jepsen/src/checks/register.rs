//! The config as a register, for the linearizability checker porcupine.
//!
//! A write with an unknown outcome may take effect at any later time, or never. The nodes' histories tell which, and that
//! spares the checker a search that doubles with each of them. Were a history to lie, the check would fail, not pass.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, check_operations_timeout};

use super::{Ledger, Promise, Verdict};
use crate::history::{Call, History, Operation, Outcome, Version};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
struct Register;

#[derive(Clone, Copy, Debug)]
enum Step {
    Read(Version),
    Write {
        made: Version,
        if_revision: Option<u64>,
    },
    /// The revision was not this one.
    Mismatch(u64),
}

impl Model for Register {
    type State = Version;
    type Op = Step;
    type Metadata = ();

    fn init() -> Version {
        Version::default()
    }

    fn step(now: &Version, step: &Step) -> (bool, Version) {
        match *step {
            Step::Read(seen) => (seen == *now, *now),
            Step::Mismatch(revision) => (revision != now.revision, *now),
            Step::Write { made, if_revision } => {
                (made.revision == now.revision + 1 && if_revision.is_none_or(|revision| revision == now.revision), made)
            }
        }
    }
}

pub(super) fn linearizable(history: &History, ledger: &Ledger) -> Verdict {
    linearizable_within(history, ledger, PATIENCE)
}

pub(super) fn linearizable_within(history: &History, ledger: &Ledger, patience: Duration) -> Verdict {
    let steps = Vec::from_iter(history.operations.iter().filter_map(|operation| step(operation, ledger)));
    let breach = match check_operations_timeout(&steps, patience) {
        CheckResult::Ok => None,
        CheckResult::Unknown => Some("the checker ran out of time, which is no pass; try a shorter run".into()),
        CheckResult::Illegal => {
            Some(stale_read(history).unwrap_or("no order of the operations explains their results".into()))
        }
    };
    let unknown = history.operations.iter().filter(|one| one.call != Call::Read && one.outcome == Outcome::Unknown);
    let figures = format!("{} operations, {} writes with an unknown outcome", steps.len(), unknown.count());
    Verdict { promise: Promise::Linearizable, figures, breaches: Vec::from_iter(breach) }
}

/// Nothing for an operation that had no effect and saw nothing.
fn step(operation: &Operation, ledger: &Ledger) -> Option<porcupine_rs::Operation<Register>> {
    let [call_time, ended] = [operation.span.from, operation.span.to].map(|time| (time * 1e6).round() as i64);
    let (op, return_time) = match (operation.call, operation.outcome) {
        (Call::Read, Outcome::Done(seen)) => (Step::Read(seen), ended),
        (Call::Write { if_revision, .. }, Outcome::Done(made)) => (Step::Write { made, if_revision }, ended),
        (Call::Write { if_revision, .. }, Outcome::Outdated) => (Step::Mismatch(if_revision?), ended),
        (Call::Write { value, if_revision }, Outcome::Unknown) => {
            (Step::Write { made: Version { revision: ledger.revision_of(value)?, value }, if_revision }, i64::MAX)
        }
        _ => return None,
    };
    Some(porcupine_rs::Operation { client_id: None, call_time, return_time, op, metadata: None })
}

/// The commonest way to fail, in words.
fn stale_read(history: &History) -> Option<String> {
    let done = || history.operations.iter().filter_map(|one| Some((one, one.outcome.version()?.revision)));
    done().filter(|(one, _)| one.call == Call::Read).find_map(|(read, seen)| {
        let (earlier, known) = done().find(|(earlier, known)| earlier.span.to < read.span.from && *known > seen)?;
        let (node, at, other) = (read.node, read.span.from, earlier.node);
        Some(format!("n{node} read revision {seen} at {at:.3} s, after n{other} had answered with {known}"))
    })
}
