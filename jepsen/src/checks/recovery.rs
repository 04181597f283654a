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

impl Survey {
    /// What the members do not agree on yet. All must serve at least `revision`.
    fn discord(&self, revision: u64) -> Option<String> {
        let leader = self.views.iter().find(|view| self.members.contains(&view.node)).and_then(|view| view.leader);
        self.members.iter().find_map(|&node| {
            let why = match self.views.iter().find(|view| view.node == node) {
                None => "does not answer".into(),
                Some(view) if view.leader.is_none() || view.leader != leader => {
                    format!("has the leader {:?}", view.leader)
                }
                Some(view) if view.voters != self.members || !view.learners.is_empty() => {
                    format!("has the voters {:?} and the learners {:?}", view.voters, view.learners)
                }
                Some(view) if view.revision < revision => format!("serves revision {}, not {revision}", view.revision),
                Some(view) if view.counted != self.members => format!("counts the reports of {:?}", view.counted),
                Some(view) if view.unhealthy_targets > 0 => "holds a target to be unhealthy".into(),
                Some(_) => return None,
            };
            Some(format!("n{node} {why}"))
        })
    }

    /// The same, once the clients have stopped.
    fn unrest(&self) -> Option<String> {
        let busy = self.views.iter().find(|view| view.in_flight > 0);
        let busy = busy.map(|view| format!("n{} counts {} requests in flight", view.node, view.in_flight));
        busy.or_else(|| self.discord(self.newest_revision()))
    }
}
