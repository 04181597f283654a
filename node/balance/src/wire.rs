//! A node's report as gossip values.
//!
//! Gossip sends a value again whenever any part of it changes, and one value must fit a datagram. So the entries are
//! spread by subject over a fixed number of pages, and a change costs only its own.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::report::{Entry, Fact};

/// With the version of the format. A node ignores the pages of any other.
pub const KEY_PREFIX: &str = "shared.1.";
pub const PAGES: usize = 64;
/// Keeps a page well within a datagram. With every page full, that is 64,000 entries.
const MAX_PAGE_ENTRIES: usize = 1000;

pub fn key(page: usize) -> String {
    format!("{KEY_PREFIX}{page}")
}

/// The pages that a node has published. Its methods give the numbers and values of those to publish now.
pub struct Outbox {
    pages: [String; PAGES],
    /// Whether each has changed at the last tick or since.
    is_recent: [bool; PAGES],
}

impl Default for Outbox {
    fn default() -> Self {
        Self { pages: [const { String::new() }; PAGES], is_recent: [false; PAGES] }
    }
}

impl Outbox {
    /// Takes the whole report of a tick.
    pub fn replace(&mut self, report: Vec<Entry>) -> Vec<(usize, String)> {
        self.is_recent.fill(false);
        encode(report).into_iter().enumerate().filter_map(|(page, value)| self.set(page, value)).collect()
    }

    /// Takes the counts that have changed since the tick. News on a quiet page thus leaves at once, while a busy page
    /// waits for the next tick, and none changes more than once a round on average.
    pub fn amend(&mut self, mut counts: Vec<Entry>) -> Vec<(usize, String)> {
        counts.retain(|count| !self.is_recent[page_of(count)]);
        counts.sort_by_key(page_of);
        let amend = |counts: &[Entry]| {
            let is_outdated = |old: &Entry| {
                matches!(old.fact, Fact::Load { .. }) && counts.iter().any(|count| count.subject == old.subject)
            };
            let is_worth_saying = |count: &&Entry| !matches!(count.fact, Fact::Load { in_flight: 0, .. });
            let page = page_of(&counts[0]);
            let kept = decode(&self.pages[page]).into_iter().filter(|old| !is_outdated(old));
            // A target's count comes before its other facts, as in a report.
            let mut entries: Vec<_> = counts.iter().filter(is_worth_saying).cloned().chain(kept).collect();
            self.set(page, encode_page(&mut entries))
        };
        counts.chunk_by(|a, b| page_of(a) == page_of(b)).filter_map(amend).collect()
    }

    pub fn pages(&self) -> &[String] {
        &self.pages
    }

    fn set(&mut self, page: usize, value: String) -> Option<(usize, String)> {
        if self.pages[page] == value {
            return None;
        }
        (self.pages[page], self.is_recent[page]) = (value.clone(), true);
        Some((page, value))
    }
}

/// The value of each page. Equal reports give equal values, in whatever order their subjects came.
pub fn encode(mut report: Vec<Entry>) -> [String; PAGES] {
    report.sort_by_key(page_of);
    let mut pages = [const { String::new() }; PAGES];
    for entries in report.chunk_by_mut(|a, b| page_of(a) == page_of(b)) {
        let page = page_of(&entries[0]);
        pages[page] = encode_page(entries);
    }
    pages
}

/// A page that cannot be read says nothing.
pub fn decode(value: &str) -> Vec<Entry> {
    let bytes = STANDARD_NO_PAD.decode(value).unwrap_or_default();
    let limited = bincode::config::standard().with_limit::<{ 1 << 20 }>();
    bincode::decode_from_slice(&bytes, limited).map(|(entries, _)| entries).unwrap_or_default()
}

fn encode_page(entries: &mut [Entry]) -> String {
    if entries.is_empty() {
        return String::new();
    }
    entries.sort_by_key(name_of);
    let bytes = bincode::encode_to_vec(&entries[..entries.len().min(MAX_PAGE_ENTRIES)], bincode::config::standard());
    STANDARD_NO_PAD.encode(bytes.unwrap_or_default())
}

fn name_of(entry: &Entry) -> u64 {
    if let Fact::Rate { key, .. } = entry.fact { entry.subject ^ key } else { entry.subject }
}

fn page_of(entry: &Entry) -> usize {
    name_of(entry) as usize % PAGES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cause;

    fn load(subject: u64, in_flight: u32) -> Entry {
        Entry { subject, fact: Fact::Load { in_flight, lasting_tenths: 10 * in_flight } }
    }

    #[test]
    fn an_amended_page_is_what_the_next_tick_would_have_said() {
        let sick = Entry { subject: 1, fact: Fact::Unhealthy { cause: Cause::Timeout, since_millis: 5 } };
        let (mut outbox, before) = (Outbox::default(), vec![sick.clone(), load(65, 1), load(2, 4)]);
        outbox.replace(before.clone());
        assert_eq!(outbox.replace(before), []);
        assert_eq!(outbox.amend(vec![load(2, 0), load(1, 3), load(65, 2)]).len(), 2);
        assert_eq!(outbox.replace(vec![load(1, 3), sick, load(65, 2)]), []);
    }

    #[test]
    fn a_page_that_has_just_changed_waits_for_the_next_tick() {
        let mut outbox = Outbox::default();
        assert_eq!(outbox.amend(vec![load(1, 1)]).len(), 1);
        assert_eq!(outbox.amend(vec![load(1, 2)]), []);
        assert_eq!(outbox.replace(vec![load(1, 2)]).len(), 1);
        assert_eq!(outbox.amend(vec![load(1, 3)]), []);
        assert_eq!(outbox.amend(vec![load(2, 1)]).len(), 1);
    }
}
