//! The replicated state, and the commands that the log carries. Everything here is deterministic.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::sync::Arc;

use bincode::{Decode, Encode};

use crate::change::Change;
use crate::ids::{NodeId, Revision};

/// How many past writes are remembered, so that a repeated one is recognised.
const REMEMBERED_WRITES: usize = 1024;
/// The history keeps this many revisions, or as many as fit this many bytes, and always the last.
const HISTORY_REVISIONS: usize = 100;
const HISTORY_BYTES: usize = 64 << 20;

/// A piece of text under the key `(kind, id)`.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Entry {
    pub kind: Arc<str>,
    pub id: Arc<str>,
    pub text: Arc<str>,
}

/// The entries of one revision, in order, and what led to them. No two entries share a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct State {
    pub revision: Revision,
    pub entries: Vec<Entry>,
    /// Nodes that may never be members again.
    pub expelled: BTreeSet<NodeId>,
    /// The newest first.
    history: VecDeque<Arc<Step>>,
    recent_writes: VecDeque<(u128, Revision)>,
}

/// The write that made one revision.
#[derive(Debug, PartialEq, Eq, Encode, Decode)]
struct Step {
    note: Note,
    undo: Change,
}

/// What a writer says of its write.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Note {
    /// A write takes effect only once for each.
    pub id: u128,
    pub author: String,
    pub action: String,
    /// A Unix time, by the writer's clock.
    pub time: u64,
}

/// One revision of the history.
pub struct Past<'a> {
    pub revision: Revision,
    pub note: &'a Note,
    pub before: Arc<[Entry]>,
    pub after: Arc<[Entry]>,
}

/// What a log entry asks of the state.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Command {
    /// Takes effect only on top of `base`.
    Change {
        note: Note,
        base: Revision,
        change: Change,
    },
    Expel(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Outcome {
    Applied(Revision),
    Conflict { current: Revision },
}

/// A clone is cheap, and stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Ledger {
    pub state: Arc<State>,
}

impl Entry {
    pub(crate) fn key(&self) -> (&str, &str) {
        (&self.kind, &self.id)
    }
}

impl State {
    /// The revision that a recent write with this id made.
    pub fn written(&self, id: u128) -> Option<Revision> {
        self.recent_writes.iter().find(|(earlier, _)| *earlier == id).map(|(_, revision)| *revision)
    }

    /// The newest first.
    pub fn history(&self) -> impl Iterator<Item = Past<'_>> {
        let mut entries: Arc<[Entry]> = self.entries.as_slice().into();
        self.history.iter().zip((1..=self.revision.0).rev()).map(move |(step, revision)| {
            let before: Arc<[Entry]> = step.undo.apply(&entries).into();
            Past {
                revision: Revision(revision),
                note: &step.note,
                after: std::mem::replace(&mut entries, before.clone()),
                before,
            }
        })
    }

    fn advance(&mut self, note: &Note, change: &Change) {
        let entries = change.apply(&self.entries);
        self.history.push_front(Step { note: note.clone(), undo: Change::between(&entries, &self.entries) }.into());
        let mut size = 0;
        let fits = |step: &&Arc<Step>| {
            size += step.undo.size();
            size <= HISTORY_BYTES
        };
        self.history.truncate(self.history.iter().take(HISTORY_REVISIONS).take_while(fits).count().max(1));
        (self.revision, self.entries) = (Revision(self.revision.0 + 1), entries);
        self.recent_writes.push_front((note.id, self.revision));
        self.recent_writes.truncate(REMEMBERED_WRITES);
    }
}

impl Ledger {
    pub fn apply(&mut self, command: &Command) -> Outcome {
        match command {
            Command::Change { note, base, change } => match self.state.written(note.id) {
                Some(revision) => return Outcome::Applied(revision),
                None if *base != self.state.revision => return Outcome::Conflict { current: self.state.revision },
                None => Arc::make_mut(&mut self.state).advance(note, change),
            },
            Command::Expel(node) => _ = Arc::make_mut(&mut self.state).expelled.insert(*node),
        }
        Outcome::Applied(self.state.revision)
    }
}

impl Command {
    pub fn size(&self) -> usize {
        if let Self::Change { change, .. } = self { change.size() } else { 0 }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Change { base, .. } => write!(f, "change revision {base}"),
            Self::Expel(node) => write!(f, "expel {node}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(ledger: &mut Ledger, id: u128, base: u64, text: &str) -> Outcome {
        let change = Change::between(&[], &[Entry { kind: "route".into(), id: "r".into(), text: text.into() }]);
        ledger.apply(&Command::Change { note: Note { id, ..Note::default() }, base: Revision(base), change })
    }

    #[test]
    fn a_write_needs_the_current_base_and_applies_once() {
        let mut ledger = Ledger::default();
        assert_eq!(write(&mut ledger, 1, 0, "a"), Outcome::Applied(Revision(1)));
        assert_eq!(write(&mut ledger, 2, 0, "b"), Outcome::Conflict { current: Revision(1) });
        assert_eq!(write(&mut ledger, 3, 1, "c"), Outcome::Applied(Revision(2)));
        assert_eq!(write(&mut ledger, 1, 0, "a"), Outcome::Applied(Revision(1)));
        assert_eq!(ledger.state.revision, Revision(2));
    }

    #[test]
    fn the_history_gives_back_each_revision_within_its_limits() {
        let mut ledger = Ledger::default();
        (0..150).for_each(|base| _ = write(&mut ledger, base.into(), base, &(base + 1).to_string()));
        let past =
            Vec::from_iter(ledger.state.history().map(|past| (past.revision.0, past.after[0].text.parse().unwrap())));
        assert_eq!(past, Vec::from_iter((51..=150).rev().map(|revision| (revision, revision))));

        (150..156).for_each(|base| _ = write(&mut ledger, base.into(), base, &base.to_string().repeat(7 << 20)));
        assert_eq!(ledger.state.history().count(), 3);
    }
}
