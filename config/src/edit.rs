//! Changes one entry of a stored config.

use crate::document::{Document, Piece, check_beside};
use crate::entry::{Entry, Kind, render};
use crate::model::Config;
use crate::problem::{Finding, Report, Span};
use crate::source::{self, Source};

impl Document {
    /// `entries` with `text` as the entry `id`, or without that entry. An entry keeps its place, and a new one is the
    /// last of its kind. `kind` is one that has ids.
    ///
    /// The result is valid as a whole. An entry that `known` has is parsed again only if the change could break it.
    pub fn edited(
        entries: &[Entry],
        known: &Config,
        (kind, id): (Kind, &str),
        text: Option<&[u8]>,
    ) -> Result<Self, Report> {
        let name = format!("{kind} {id:?}");
        let is_it = |entry: &Entry| entry.kind == kind && *entry.id == *id;
        // Only a filter asks more of those who name it than that it exists. An escape can spell any name.
        let may_break = |entry: &Entry| {
            (text.is_none() || kind == Kind::Filter) && (entry.text.contains(id) || entry.text.contains('\\'))
        };

        let mut parser = known.reparser();
        let mut pieces = Vec::with_capacity(entries.len() + 1);
        for entry in entries.iter().filter(|entry| !is_it(entry)) {
            pieces.push(Piece::stored(entry.clone(), parser.item(entry)?));
        }
        // References are checked as they are read, so the entries at risk go into the source.
        let (at_risk, safe): (Vec<&Piece>, Vec<&Piece>) = pieces.iter().partition(|piece| may_break(&piece.entry));
        let at_risk: Vec<_> = at_risk.into_iter().map(|piece| piece.entry.clone()).collect();

        let Some(text) = text else {
            let source = Source::single(&format!("config without {name}"), render(&at_risk));
            let (_, warnings) = check_beside(&safe, &source, None)?;
            return Ok(Self::assemble(pieces, source, warnings));
        };
        // It comes first, so that the lines of its problems are its own.
        let text = source::decode(&name, text)?;
        let source = Source::single(&name, format!("{kind}s {{ {text}\n}}\n{}", render(&at_risk)));
        let (parsed, warnings) = check_beside(&safe, &source, None)?;
        let is_alone = parsed.len() == at_risk.len() + 1;
        let Some(piece) = parsed.into_iter().find(|piece| is_alone && is_it(&piece.entry)) else {
            return Err(not_alone(&name, text));
        };
        let end_of_kind = || entries.partition_point(|other| other.kind <= kind);
        pieces.insert(entries.iter().position(is_it).unwrap_or_else(end_of_kind), piece);
        Ok(Self::assemble(pieces, source, warnings))
    }
}

fn not_alone(name: &str, text: String) -> Report {
    let finding =
        Finding::error(Span::default(), format!("this is not just {name}")).hint(format!("send `{name} {{ … }}`"));
    Source::single(name, text).report(vec![finding])
}
