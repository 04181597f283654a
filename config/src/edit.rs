//! Changes one entry of a stored config.

use crate::document::Document;
use crate::entry::{Entry, Kind, render};
use crate::model::Config;
use crate::problem::{Finding, Report, Span};
use crate::source::{self, Source};

impl Document {
    /// `entries` with `text` as the entry `id`, or without that entry. An entry keeps its place, and a new one is the last
    /// of its kind. `kind` is one that has ids.
    ///
    /// The result is valid as a whole. Entries that `known` has, and that the change cannot break, are not parsed again.
    pub fn edited(
        entries: &[Entry],
        known: &Config,
        (kind, id): (Kind, &str),
        text: Option<&[u8]>,
    ) -> Result<Self, Report> {
        let (is_it, name) = (|entry: &Entry| entry.kind == kind && *entry.id == *id, format!("{kind} {id:?}"));
        // Only a filter asks more of those who name it than that it exists. An escape can spell any name.
        let may_break = |entry: &Entry| {
            (text.is_none() || kind == Kind::Filter) && (entry.text.contains(id) || entry.text.contains('\\'))
        };
        let (at_risk, safe): (Vec<_>, _) = entries.iter().filter(|entry| !is_it(entry)).cloned().partition(may_break);
        let (safe, mut entries) = (Config::from_entries(safe, known)?, entries.to_vec());

        let Some(text) = text else {
            let source = Source::single(&format!("config without {name}"), render(&at_risk));
            entries.retain(|entry| !is_it(entry));
            return Self::beside(&safe, source, None)?.in_order_of(entries);
        };
        // It comes first, so that the lines of its problems are its own.
        let text = source::decode(&name, text)?;
        let source = Source::single(&name, format!("{kind}s {{ {text}\n}}\n{}", render(&at_risk)));
        let document = Self::beside(&safe, source, None)?;
        let parsed = &document.config.entries()[safe.entries().len()..];
        let entry = parsed.iter().find(|entry| is_it(entry)).filter(|_| parsed.len() == at_risk.len() + 1);
        let entry = entry.ok_or_else(|| not_alone(&name, text))?.clone();
        match entries.iter().position(is_it) {
            Some(position) => entries[position] = entry,
            None => entries.insert(entries.partition_point(|other| other.kind <= kind), entry),
        }
        document.in_order_of(entries)
    }

    fn in_order_of(mut self, entries: Vec<Entry>) -> Result<Self, Report> {
        self.config = Config::from_entries(entries, &self.config)?;
        Ok(self)
    }
}

fn not_alone(name: &str, text: String) -> Report {
    let finding =
        Finding::error(Span::default(), format!("this is not just {name}")).hint(format!("send `{name} {{ … }}`"));
    Source::single(name, text).report(vec![finding])
}
