//! How long the nodes take to agree again.

use super::{Promise, Verdict};
use crate::history::{History, Survey, Time};

/// From the end of the last fault to agreement. Most of it is TCP's backoff, and a new member's wait for its vote.
pub const BOUND: Time = 15.0;

/// The first survey in which all members have what any had at `from`, and agree on the rest.
pub fn first_agreement(history: &History, from: Time) -> Option<Time> {
    let mut surveys = since(history, from).peekable();
    let revision = surveys.peek()?.newest_revision();
    surveys.find(|survey| survey.discord(revision).is_none()).map(|survey| survey.span.to)
}

pub fn first_at_rest(history: &History, from: Time) -> Option<Time> {
    since(history, from).find(|survey| survey.unrest().is_none()).map(|survey| survey.span.to)
}

pub(super) fn recovers(history: &History) -> Verdict {
    let calms = history.calms.iter().map(|calm| (calm.from, first_agreement(history, calm.from), "healing"));
    let quiet = history.quiet.map(|quiet| (quiet.from, first_at_rest(history, quiet.from), "the last request"));
    let (mut slowest, mut breaches) = (0.0_f64, Vec::new());
    for (from, agreed, event) in calms.chain(quiet) {
        let took = agreed.unwrap_or(history.length) - from;
        slowest = slowest.max(took);
        if agreed.is_none() || took > BOUND {
            let last = since(history, from).take_while(|survey| survey.span.to <= from + BOUND).last();
            let why = last.and_then(|survey| survey.discord(0).or_else(|| survey.unrest())).unwrap_or_default();
            breaches.push(format!("{BOUND} s after {event} at {from:.1} s, {why}"));
        }
    }
    Verdict {
        promise: Promise::Recovers,
        figures: format!("{} times, in at most {slowest:.1} s", history.calms.len()),
        breaches,
    }
}

fn since(history: &History, from: Time) -> impl Iterator<Item = &Survey> {
    history.surveys[history.surveys.partition_point(|survey| survey.span.from < from)..].iter()
}
