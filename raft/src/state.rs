//! The replicated state, and the changes that the log carries. Everything here is deterministic.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fmt;
use std::sync::Arc;

use bincode::{Decode, Encode};

use crate::ids::Revision;

/// How many past writes are remembered, so that a repeated one is recognised.
const REMEMBERED_WRITES: usize = 1024;

/// A piece of text under the key `(kind, id)`.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Entry {
    pub kind: Arc<str>,
    pub id: Arc<str>,
    pub text: Arc<str>,
}

impl Entry {
    fn key(&self) -> (&str, &str) {
        (&self.kind, &self.id)
    }
}

/// The entries of one revision, in order. No two share a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct State {
    pub revision: Revision,
    pub entries: Vec<Entry>,
}

/// What it takes to get from one list of entries to another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Change {
    removed: Vec<(Arc<str>, Arc<str>)>,
    /// New, edited and moved entries with their final positions, ascending.
    placed: Vec<(u64, Entry)>,
}

impl Change {
    pub fn between(old: &[Entry], new: &[Entry]) -> Self {
        let mut gone: HashMap<_, _> = old.iter().enumerate().map(|(at, entry)| (entry.key(), at)).collect();
        let unedited_at = new.iter().map(|entry| gone.remove(&entry.key()).filter(|&at| old[at] == *entry));
        let stays = longest_ascending(&unedited_at.collect::<Vec<_>>());
        let removed = old.iter().filter(|entry| gone.contains_key(&entry.key()));
        let placed = (0..).zip(new).zip(stays).filter(|(_, stays)| !stays);
        Self {
            removed: removed.map(|entry| (entry.kind.clone(), entry.id.clone())).collect(),
            placed: placed.map(|((at, entry), _)| (at, entry.clone())).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.placed.is_empty()
    }

    fn apply(&self, old: &[Entry]) -> Vec<Entry> {
        let removed = self.removed.iter().map(|(kind, id)| (&**kind, &**id));
        let displaced: HashSet<_> = removed.chain(self.placed.iter().map(|(_, entry)| entry.key())).collect();
        let mut staying = old.iter().filter(|entry| !displaced.contains(&entry.key())).cloned();
        let mut new = Vec::with_capacity(old.len() + self.placed.len());
        for (at, entry) in &self.placed {
            new.extend(staying.by_ref().take((*at as usize).saturating_sub(new.len())));
            new.push(entry.clone());
        }
        new.extend(staying);
        new
    }
}

/// Marks a longest ascending run, not necessarily adjacent, among the values present (patience sorting).
fn longest_ascending(values: &[Option<usize>]) -> Vec<bool> {
    let mut tails: Vec<usize> = Vec::new();
    let mut previous = vec![None; values.len()];
    for (at, value) in values.iter().enumerate().filter(|(_, value)| value.is_some()) {
        let length = tails.partition_point(|&tail| values[tail] < *value);
        previous[at] = length.checked_sub(1).map(|shorter| tails[shorter]);
        match tails.get_mut(length) {
            Some(tail) => *tail = at,
            None => tails.push(at),
        }
    }
    let mut marks = vec![false; values.len()];
    std::iter::successors(tails.last().copied(), |&at| previous[at]).for_each(|at| marks[at] = true);
    marks
}

/// What a log entry asks of the state.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Command {
    /// Takes effect only on top of `base`, and only once for each `id`.
    Change { id: u128, base: Revision, change: Change },
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Change { base, change, .. } = self;
        write!(f, "place {} and remove {} entries of revision {base}", change.placed.len(), change.removed.len())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Outcome {
    Applied(Revision),
    Conflict { current: Revision },
}

/// The state with what is needed to apply each write once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Ledger {
    pub state: Arc<State>,
    recent_writes: VecDeque<(u128, Revision)>,
}

impl Ledger {
    pub fn apply(&mut self, Command::Change { id, base, change }: &Command) -> Outcome {
        if let Some((_, revision)) = self.recent_writes.iter().find(|(earlier, _)| earlier == id) {
            return Outcome::Applied(*revision);
        }
        if *base != self.state.revision {
            return Outcome::Conflict { current: self.state.revision };
        }
        let revision = Revision(base.0 + 1);
        self.state = Arc::new(State { revision, entries: change.apply(&self.state.entries) });
        if self.recent_writes.len() == REMEMBERED_WRITES {
            self.recent_writes.pop_front();
        }
        self.recent_writes.push_back((*id, revision));
        Outcome::Applied(revision)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn entry(id: usize, text: &str) -> Entry {
        Entry { kind: "route".into(), id: id.to_string().into(), text: text.into() }
    }

    fn lists() -> impl Strategy<Value = Vec<Entry>> {
        let texts = prop::collection::btree_map(0..12_usize, "[ab]", 0..12);
        texts.prop_map(|texts| texts.iter().map(|(id, text)| entry(*id, text)).collect::<Vec<_>>()).prop_shuffle()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_change_leads_from_any_list_to_any_other(old in lists(), new in lists()) {
            let change = Change::between(&old, &new);
            prop_assert_eq!(change.is_empty(), old == new);
            prop_assert_eq!(change.apply(&old), new);
        }
    }

    #[test]
    fn a_change_carries_only_what_was_added_edited_or_moved() {
        let old: Vec<_> = (0..1000).map(|id| entry(id, "same")).collect();
        let mut new = old.clone();
        new[500].text = "edited".into();
        new.insert(3, entry(1000, "added"));
        new.remove(700);
        new.rotate_left(1);
        let change = Change::between(&old, &new);
        let placed: Vec<_> = change.placed.iter().map(|(_, entry)| &*entry.id).collect();
        assert_eq!((placed, change.removed.len()), (vec!["1000", "500", "0"], 1));
    }

    #[test]
    fn a_write_needs_the_current_base_and_applies_once() {
        let write =
            |id, base| Command::Change { id, base: Revision(base), change: Change::between(&[], &[entry(0, "a")]) };
        let mut ledger = Ledger::default();
        assert_eq!(ledger.apply(&write(1, 0)), Outcome::Applied(Revision(1)));
        assert_eq!(ledger.apply(&write(2, 0)), Outcome::Conflict { current: Revision(1) });
        assert_eq!(ledger.apply(&write(3, 1)), Outcome::Applied(Revision(2)));
        assert_eq!(ledger.apply(&write(1, 0)), Outcome::Applied(Revision(1)));
        assert_eq!(ledger.state.revision, Revision(2));
    }
}
