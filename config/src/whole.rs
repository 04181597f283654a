//! The checks that no entry can pass by itself.

use foldhash::{HashMap, HashMapExt};

use crate::document::Piece;
use crate::entry::{Entry, Kind};
use crate::model::{FilterAction, Item, Listener, PathEdit, Redirect, Route, addresses_overlap};
use crate::problem::{Finding, Findings, Reference, Span};
use crate::reader::nearest;

/// Suggesting a name compares it with all others, so only this many bad references get a suggestion.
const MAX_SUGGESTIONS: usize = 20;
const MAX_LISTENERS: usize = 1000;

type ById<'a> = HashMap<(Kind, &'a str), &'a Piece>;

pub(crate) fn check(pieces: &[&Piece], findings: &Findings) {
    let mut by_id = HashMap::with_capacity(pieces.len());
    for &piece in pieces {
        let Entry { kind, id, .. } = &piece.entry;
        if by_id.insert((*kind, &**id), piece).is_some() && !id.is_empty() {
            let message = format!("there is already a {kind} named {id:?}");
            findings.add(Finding::error(piece.id_span, message).hint("rename one"));
        }
    }
    check_references(&by_id, findings);
    check_filters(pieces, &by_id, findings);
    check_listeners(pieces, findings);
}

fn check_references(by_id: &ById<'_>, findings: &Findings) {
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
}

fn check_filters(pieces: &[&Piece], by_id: &ById<'_>, findings: &Findings) {
    for piece in pieces {
        let Some(Item::Route(route)) = &piece.item else { continue };
        for id in &route.filters {
            if let Some(Item::Filter(filter)) = by_id.get(&(Kind::Filter, &**id)).and_then(|piece| piece.item.as_ref())
                && let Some(lacking) = lacks_for(route, &filter.action)
            {
                let message = format!("route {:?} has no `{lacking}`, which the filter {id:?} needs", route.id);
                findings.add(Finding::error(piece.id_span, message).hint("add it, or leave the filter out"));
            }
        }
    }
}

/// The setting that `filter` needs and `route` does not have.
fn lacks_for(route: &Route, filter: &FilterAction) -> Option<&'static str> {
    match filter {
        FilterAction::UrlRewrite { .. } | FilterAction::Timeout { .. } if route.upstream().is_none() => {
            Some("upstream")
        }
        FilterAction::UrlRewrite { path: Some(PathEdit::Prefix(_)), .. }
        | FilterAction::Redirect(Redirect { path: Some(PathEdit::Prefix(_)), .. }) => {
            route.matches().is_none_or(|matches| matches.path_prefix.is_none()).then_some("path-prefix")
        }
        _ => None,
    }
}

fn check_listeners(pieces: &[&Piece], findings: &Findings) {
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
