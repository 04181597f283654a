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

/// The value of each page. Equal reports give equal values, in whatever order their entries came.
pub fn encode(mut report: Vec<Entry>) -> [String; PAGES] {
    let name =
        |entry: &Entry| if let Fact::Rate { key, .. } = entry.fact { entry.subject ^ key } else { entry.subject };
    let page = |entry: &Entry| name(entry) as usize % PAGES;
    report.sort_by_key(|entry| (page(entry), name(entry)));
    let mut pages = [const { String::new() }; PAGES];
    for entries in report.chunk_by(|a, b| page(a) == page(b)) {
        let bytes =
            bincode::encode_to_vec(&entries[..entries.len().min(MAX_PAGE_ENTRIES)], bincode::config::standard());
        pages[page(&entries[0])] = STANDARD_NO_PAD.encode(bytes.unwrap_or_default());
    }
    pages
}

/// A page that cannot be read says nothing.
pub fn decode(value: &str) -> Vec<Entry> {
    let bytes = STANDARD_NO_PAD.decode(value).unwrap_or_default();
    let limited = bincode::config::standard().with_limit::<{ 1 << 20 }>();
    bincode::decode_from_slice(&bytes, limited).map(|(entries, _)| entries).unwrap_or_default()
}
