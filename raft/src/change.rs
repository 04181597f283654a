//! The difference between two lists of entries.

use std::sync::Arc;

use bincode::{Decode, Encode};
use foldhash::{HashMap, HashSet};

use crate::state::Entry;

/// What it takes to get from one list of entries to another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Change {
    removed: Vec<(Arc<str>, Arc<str>)>,
    /// New, edited and moved entries with their final positions, ascending.
    placed: Vec<(u64, Entry)>,
}

/// One entry before and after. It is absent before if it was added, absent after if it was removed, and the same if it
/// only moved.
pub type Difference<'a> = (Option<&'a Entry>, Option<&'a Entry>);

pub fn differences<'a>(old: &'a [Entry], new: &'a [Entry]) -> Vec<Difference<'a>> {
    let (change, before) =
        (Change::between(old, new), HashMap::<_, _>::from_iter(old.iter().map(|entry| (entry.key(), entry))));
    let placed = change.placed.iter().map(|(at, entry)| (before.get(&entry.key()).copied(), new.get(*at as usize)));
    placed.chain(change.removed.iter().map(|(kind, id)| (before.get(&(&**kind, &**id)).copied(), None))).collect()
}

impl Change {
    pub fn between(old: &[Entry], new: &[Entry]) -> Self {
        // Most changes are small, and so leave both ends as they were.
        let start = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let (old, new) = (&old[start..], &new[start..]);
        let end = old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
        let (old, new) = (&old[..old.len() - end], &new[..new.len() - end]);

        let mut gone: HashMap<_, _> = old.iter().enumerate().map(|(at, entry)| (entry.key(), at)).collect();
        let unedited_at = new.iter().map(|entry| gone.remove(&entry.key()).filter(|&at| old[at] == *entry));
        let stays = longest_ascending(&unedited_at.collect::<Vec<_>>());
        let removed = old.iter().filter(|entry| gone.contains_key(&entry.key()));
        let placed = (start as u64..).zip(new).zip(stays).filter(|(_, stays)| !stays);
        Self {
            removed: removed.map(|entry| (entry.kind.clone(), entry.id.clone())).collect(),
            placed: placed.map(|((at, entry), _)| (at, entry.clone())).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.placed.is_empty()
    }

    /// The bytes of text that it holds.
    pub fn size(&self) -> usize {
        self.placed.iter().map(|(_, entry)| entry.text.len()).sum()
    }

    pub fn apply(&self, old: &[Entry]) -> Vec<Entry> {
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
}
