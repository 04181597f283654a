//! The promises, each a function from a history to a verdict.

mod ledger;
mod limits;
pub mod recovery;
mod register;
mod serving;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;

use ledger::Ledger;

use crate::history::{Call, History, Outcome, Route};
use crate::settings::Workload;

/// How many breaches of one promise are shown.
pub const SHOWN: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Linearizable,
    Durable,
    WholeRevisions,
    Available,
    Sticky,
    OneCluster,
    Recovers,
    WithinLimits,
    /// Not Covey's promise but the suite's: the run put the others to the test.
    Meaningful,
}

pub struct Verdict {
    pub promise: Promise,
    /// What was looked at.
    pub figures: String,
    pub breaches: Vec<String>,
}

pub fn all(history: &History) -> Vec<Verdict> {
    let ledger = Ledger::of(history);
    vec![
        register::linearizable(history, &ledger),
        ledger.durable(history),
        serving::whole_revisions(history, &ledger),
        serving::available(history),
        serving::sticky(history),
        one_cluster(history),
        recovery::recovers(history),
        limits::within_limits(history),
        meaningful(history),
    ]
}

fn one_cluster(history: &History) -> Verdict {
    let views = history.surveys.iter().flat_map(|survey| &survey.views);
    let clusters: BTreeSet<_> = views.filter_map(|view| view.cluster.as_ref()).collect();
    let breaches = Vec::from_iter((clusters.len() > 1).then(|| format!("the nodes named the clusters {clusters:?}")));
    Verdict { promise: Promise::OneCluster, figures: format!("{} surveys", history.surveys.len()), breaches }
}

fn meaningful(history: &History) -> Verdict {
    let idle = history.injections.iter().filter(|injection| injection.effect.evidence.is_none());
    let mut breaches = Vec::from_iter(history.aborted.iter().map(|why| format!("the run stopped early: {why}")));
    breaches.extend(idle.map(|injection| format!("{} at {:.1} s had no effect", injection.fault, injection.span.from)));
    breaches.extend(history.injections.is_empty().then(|| "no fault was injected".into()));

    let done = |is_read| {
        let operations = history.operations.iter().filter(|one| (one.call == Call::Read) == is_read);
        operations.filter(|one| matches!(one.outcome, Outcome::Done(_))).count()
    };
    let served = |is_it: fn(Route) -> bool| {
        let answers = history.requests.iter().filter(|request| is_it(request.path)).flat_map(|request| &request.answer);
        answers.filter(|answer| answer.status == 200).count()
    };
    for (workload, what, count) in [
        (Workload::Config, "reads", done(true)),
        (Workload::Config, "writes", done(false)),
        (Workload::Traffic, "requests", served(|path| path == Route::Plain)),
        (Workload::Sticky, "requests with a cookie", served(|path| matches!(path, Route::Sticky(Some(_))))),
        (Workload::Limits, "capped requests", served(|path| path == Route::Capped)),
        (Workload::Limits, "limited requests", served(|path| path == Route::Limited)),
    ] {
        if history.settings.workloads.contains(&workload) && (count as f64) < history.length / 2.0 {
            breaches.push(format!("only {count} {what} succeeded, which is less than one in two seconds"));
        }
    }
    let figures = format!("{} faults in {:.0} s", history.injections.len(), history.length);
    Verdict { promise: Promise::Meaningful, figures, breaches }
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linearizable => "1. The config is linearizable",
            Self::Durable => "2. Acknowledged writes stay, and refused ones never appear",
            Self::WholeRevisions => "3. Each response has one committed revision, and none goes back",
            Self::Available => "4. A running node fails no request",
            Self::Sticky => "5. A sticky client keeps its backend",
            Self::OneCluster => "6. At most one cluster forms",
            Self::Recovers => "7. After healing, the nodes agree",
            Self::WithinLimits => "8. Limits hold, and no node panics",
            Self::Meaningful => "The run tested them",
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} ({})",
            if self.breaches.is_empty() { "held  " } else { "BROKEN" },
            self.promise,
            self.figures
        )?;
        self.breaches.iter().take(SHOWN).try_for_each(|breach| write!(f, "\n         {breach}"))?;
        match self.breaches.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n         and {more} more"),
        }
    }
}
