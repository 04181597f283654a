//! The checks that no entry can pass by itself.

use std::collections::HashMap;

use crate::document::Piece;
use crate::entry::{Entry, Kind};
use crate::model::{FilterAction, Item, Listener, addresses_overlap};
use crate::problem::{Finding, Findings, Reference, Span};
use crate::reader::nearest;

/// Suggesting a name compares it with all others, so only this many bad references get a suggestion.
const MAX_SUGGESTIONS: usize = 20;
const MAX_LISTENERS: usize = 1000;

pub(crate) fn check(pieces: &[Piece], findings: &Findings) {
    let mut by_id = HashMap::with_capacity(pieces.len());
    for piece @ Piece { entry: Entry { kind, id, .. }, id_span, .. } in pieces {
        if by_id.insert((*kind, &**id), piece).is_some() && !id.is_empty() {
            findings
                .add(Finding::error(*id_span, format!("there is already a {kind} named {id:?}")).hint("rename one"));
        }
    }
    let mut unknown = 0;
    for Reference { kind, id, span } in findings.take_references() {
        let Some(piece) = by_id.get(&(kind, &*id)) else {
            unknown += 1;
            let others = by_id.keys().filter(|(other, _)| *other == kind).map(|(_, id)| *id);
            let hint = match (unknown <= MAX_SUGGESTIONS).then(|| nearest(&id, others)).flatten() {
                Some(other) => format!("did you mean {other:?}?"),
                None => format!("add `{kind} {id:?} {{ … }}` to `{kind}s`"),
            };
            findings.add(Finding::error(span, format!("there is no {kind} named {id:?}")).hint(hint));
            continue;
        };
        if let Some(Item::Filter(filter)) = &piece.item
            && let FilterAction::Unsupported { name, risk } = filter.action
        {
            findings.add(risk.finding(span, &format!("the {name} filter {id:?}"), ""));
        }
    }
    check_listeners(pieces, findings);
}

fn check_listeners(pieces: &[Piece], findings: &Findings) {
    // An empty or truncated file must not take a cluster off the air.
    if !pieces.iter().any(|piece| piece.entry.kind == Kind::Listener) {
        let hint = "add `listeners { listener \"http\" { address \"0.0.0.0:8080\" } }`";
        findings.add(Finding::error(Span::default(), "the config has no listener").hint(hint));
    }
    let mut earlier: Vec<&Listener> = Vec::new();
    for piece in pieces {
        let Some(Item::Listener(listener)) = &piece.item else { continue };
        if earlier.len() == MAX_LISTENERS {
            let message = format!("there are more than {MAX_LISTENERS} listeners");
            return findings
                .add(Finding::error(piece.id_span, message).hint("tell sites apart by `host`, not by port"));
        }
        if let Some(other) = earlier.iter().find(|other| addresses_overlap(other.address, listener.address)) {
            let message = format!("listener {:?} already takes {}", other.id, other.address);
            findings.add(Finding::error(piece.address_span, message).hint("give each listener a port of its own"));
        }
        earlier.push(listener);
    }
}
