//! The promises about requests.

use super::{Ledger, Promise, Verdict};
use crate::history::{History, Request, Route, Span, Time};

/// A backend that is well again may be passed over for one pause, and then for as long as one trial can take.
const BACKEND_GRACE: Time = 3.5;

pub(super) fn whole_revisions(history: &History, ledger: &Ledger) -> Verdict {
    let (mut breaches, mut served) = (Vec::new(), Vec::new());
    for (request, answer) in proxied(history).filter_map(|request| Some((request, request.answer.as_ref().ok()?))) {
        match answer.values {
            _ if answer.status != 200 => {}
            [Some(one), Some(other)] if one == other => match ledger.revision_of(one) {
                Some(revision) => served.push((request, revision)),
                None => breaches.push(describe(request, &format!("came from write {one}, which was never committed"))),
            },
            values => breaches.push(describe(request, &format!("mixed the writes {values:?}"))),
        }
    }

    // In order of their starts, each against the newest revision of the requests that had ended by then.
    served.sort_by(|(a, _), (b, _)| a.span.from.total_cmp(&b.span.from));
    for node in 0..=history.settings.nodes {
        let wipes = history.outages.iter().filter(|outage| outage.node == node && outage.is_wiped);
        let life = |request: &Request| wipes.clone().filter(|wipe| wipe.span.to <= request.span.from).count();
        let was_itself = |request: &Request| wipes.clone().all(|wipe| !wipe.span.overlaps(request.span));
        let started = Vec::from_iter(served.iter().filter(|(request, _)| request.node == node && was_itself(request)));
        let mut ended = started.clone();
        ended.sort_by(|(a, _), (b, _)| a.span.to.total_cmp(&b.span.to));
        let (mut ended, mut newest) = (ended.into_iter().peekable(), (0, 0));
        for (request, revision) in started {
            while let Some((earlier, revision)) = ended.next_if(|(earlier, _)| earlier.span.to < request.span.from) {
                newest = newest.max((life(earlier), *revision));
            }
            if (life(request), *revision) < newest {
                breaches
                    .push(describe(request, &format!("came from revision {revision}, after one from {}", newest.1)));
            }
        }
    }
    Verdict { promise: Promise::WholeRevisions, figures: format!("{} responses", served.len()), breaches }
}

/// At most one backend is broken at a time, so a running node can always reach one.
pub(super) fn available(history: &History) -> Verdict {
    let owed = Vec::from_iter(history.requests.iter().filter(|request| history.was_up(request.node, request.span)));
    let failure = |request: &&Request| match (request.path, &request.answer) {
        (_, Err(why)) => Some(describe(request, &format!("got no answer: {why}"))),
        (Route::Capped, Ok(answer)) if answer.status == 503 => None,
        (Route::Limited, Ok(answer)) if answer.status == 429 => None,
        (_, Ok(answer)) => (answer.status != 200).then(|| describe(request, &format!("got {}", answer.status))),
    };
    Verdict {
        promise: Promise::Available,
        figures: format!("{} requests", owed.len()),
        breaches: owed.iter().filter_map(failure).collect(),
    }
}

pub(super) fn sticky(history: &History) -> Verdict {
    let (mut kept, mut breaches) = (0, Vec::new());
    for request in &history.requests {
        let (Route::Sticky(Some(own)), Ok(answer)) = (request.path, &request.answer) else { continue };
        let lately = Span { from: request.span.from - BACKEND_GRACE, ..request.span };
        let was_broken = history.injections.iter().any(|injection| {
            let effect = &injection.effect;
            effect.backend == Some(own)
                && effect.cut_from.is_none_or(|node| node == request.node)
                && injection.span.overlaps(lately)
        });
        match answer.backend {
            Some(backend) if backend == own => kept += 1,
            Some(backend) if !was_broken && history.was_up(request.node, request.span) => {
                breaches.push(describe(request, &format!("went to backend {backend}, though {own} was well")));
            }
            _ => {}
        }
    }
    Verdict { promise: Promise::Sticky, figures: format!("{kept} requests kept theirs"), breaches }
}

fn proxied(history: &History) -> impl Iterator<Item = &Request> {
    history.requests.iter().filter(|request| matches!(request.path, Route::Plain | Route::Sticky(_)))
}

fn describe(request: &Request, what: &str) -> String {
    format!("a {:?} request through n{} at {:.3} s {what}", request.path, request.node, request.span.from)
}
