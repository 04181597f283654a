//! What the nodes' own histories say was committed, against what the writers were told.

use std::collections::HashMap;

use super::{Promise, Verdict};
use crate::history::{Call, History, Operation, Outcome, Version};

pub(super) struct Ledger {
    /// By revision, from the first node that showed it.
    values: HashMap<u64, u64>,
    revisions: HashMap<u64, u64>,
}

impl Ledger {
    pub fn of(history: &History) -> Self {
        let versions = || history.commits.iter().rev().map(|commit| commit.version);
        Self {
            values: versions().map(|version| (version.revision, version.value)).collect(),
            revisions: versions().map(|version| (version.value, version.revision)).collect(),
        }
    }

    /// Nothing if no node ever had it.
    pub fn revision_of(&self, value: u64) -> Option<u64> {
        self.revisions.get(&value).copied()
    }

    pub fn durable(&self, history: &History) -> Verdict {
        let mut breaches = Vec::new();
        for commit in &history.commits {
            let Version { revision, value } = commit.version;
            if self.values[&revision] != value || self.revisions[&value] != revision {
                breaches.push(format!(
                    "n{} has write {value} as revision {revision}, and another node does not",
                    commit.node
                ));
            }
        }
        // Every node that is left has all of them.
        let last = history.quiet.and(history.surveys.last());
        let kept = last.and_then(|survey| survey.views.iter().map(|view| view.revision).min()).unwrap_or(u64::MAX);
        let (mut acknowledged, mut refused, mut in_minority) = (0, 0, 0);
        for operation @ Operation { node, span, call, outcome } in &history.operations {
            let Call::Write { value, .. } = *call else { continue };
            let (found, minority) = (self.revision_of(value), was_in_minority(history, operation));
            in_minority += usize::from(minority);
            let why = match *outcome {
                Outcome::Done(Version { revision, .. }) => {
                    acknowledged += 1;
                    match found == Some(revision) && revision <= kept {
                        true => minority.then(|| "was acknowledged by a minority".into()),
                        false => Some(format!("was acknowledged as revision {revision}, and is lost")),
                    }
                }
                Outcome::Refused | Outcome::Outdated => {
                    refused += 1;
                    found.map(|revision| format!("was refused, and is revision {revision}"))
                }
                Outcome::Unknown => None,
            };
            breaches.extend(why.map(|why| format!("write {value}, through n{node} at {:.1} s, {why}", span.from)));
        }
        let figures = format!("{acknowledged} acknowledged, {refused} refused, {in_minority} sent to a minority");
        Verdict { promise: Promise::Durable, figures, breaches }
    }
}

/// For a write that began in a partition, and either ended in it or was never acknowledged.
fn was_in_minority(history: &History, Operation { node, span, outcome, .. }: &Operation) -> bool {
    let mut partitions = history.injections.iter().filter(|injection| injection.effect.minority.contains(node));
    partitions.any(|partition| match outcome {
        Outcome::Done(_) => partition.span.contains(*span),
        _ => (partition.span.from..partition.span.to).contains(&span.from),
    })
}
