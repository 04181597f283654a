//! Changes one entry of a stored config.

use std::collections::HashSet;

use crate::document::Document;
use crate::entry::{Entry, Kind, render};
use crate::model::Config;
use crate::problem::{Finding, Report, Span};
use crate::source::{self, Source};

impl Document {
    /// `entries` with `text` as the entry `id`, or without that entry. An entry keeps its place, and a new one is the last
    /// of its kind. The result is validated whole, and `kind` is one that has ids.
    pub fn edited(entries: &[Entry], kind: Kind, id: &str, text: Option<&[u8]>) -> Result<Self, Report> {
        let (is_it, name) = (|entry: &Entry| entry.kind == kind && *entry.id == *id, format!("{kind} {id:?}"));
        let others: Vec<_> = entries.iter().filter(|entry| !is_it(entry)).cloned().collect();
        let Some(text) = text else {
            return Self::parse(&format!("config without {name}"), render(&others).as_bytes());
        };

        // It comes first, so that the lines of its problems are its own.
        let text = source::decode(&name, text)?;
        let mut document = Self::parse(&name, format!("{kind}s {{ {text}\n}}\n{}", render(&others)).as_bytes())?;
        let known: HashSet<_> = others.iter().map(|entry| &entry.text).collect();
        let [entry] = Vec::from_iter(document.config.entries().iter().filter(|entry| !known.contains(&entry.text)))[..]
        else {
            return Err(not_alone(&name, text));
        };
        if !is_it(entry) {
            return Err(not_alone(&name, text));
        }
        let mut entries = entries.to_vec();
        match entries.iter().position(is_it) {
            Some(position) => entries[position] = entry.clone(),
            None => entries.insert(entries.partition_point(|other| other.kind <= kind), entry.clone()),
        }
        document.config = Config::from_entries(entries, &document.config)?;
        Ok(document)
    }
}

fn not_alone(name: &str, text: String) -> Report {
    let finding =
        Finding::error(Span::default(), format!("this is not just {name}")).hint(format!("send `{name} {{ … }}`"));
    Source::single(name, text).report(vec![finding])
}
