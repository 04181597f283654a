//! How many requests a target has in flight, from this node and from the others.
//!
//! Another node's count is about a round old when it is used. If requests are shorter than that, it describes requests
//! that are over, and every node would rush to the same target on the strength of it. So a node reports only as many as
//! it expects to last, from the share that it sees outlive a round. For short requests that is none.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::counter::Counter;

/// Up to the first share surviving a round, counts are worse than none. From the second on, they are taken as they are.
const USEFUL_SURVIVAL: (f64, f64) = (0.55, 0.85);
/// Survival is judged by about this many requests, or by the last few rounds if they had more.
const SAMPLE: f64 = 50.0;
const LEAST_KEPT: f64 = 0.8;

const TOTAL: u64 = 1;
const YOUNG: u64 = 1 << 24;
const ROUND: u64 = 1 << 48;

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// The requests in flight, those among them that began in this round, and the round's number.
    counts: AtomicU64,
    /// As it was when this round began.
    at_start: AtomicU32,
    elsewhere: AtomicU32,
    /// Requests that no choice and no cap depends on, which workers can therefore count apart.
    loose: Counter,
}

/// How a request was counted.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Seat {
    Exact { round: u16 },
    Loose,
}

/// What became of one target's requests in a round.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    at_start: u32,
    survivors: u32,
}

/// The share of an upstream's requests that outlive a round.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Survival {
    observed: f64,
    survived: f64,
}

impl Load {
    /// Counts a request unless there are `limit` already.
    pub fn enter(&self, limit: u32) -> Option<Seat> {
        let limit = limit.saturating_sub(self.loose.sum() as u32);
        let counts = self
            .counts
            .fetch_update(Relaxed, Relaxed, |counts| (field(counts, TOTAL) < limit).then_some(counts + TOTAL + YOUNG));
        counts.ok().map(|counts| Seat::Exact { round: (counts / ROUND) as u16 })
    }

    pub fn enter_loosely(&self) -> Seat {
        self.loose.increment();
        Seat::Loose
    }

    pub fn leave(&self, seat: Seat) {
        let Seat::Exact { round } = seat else { return self.loose.decrement() };
        // The round's number wraps after two hours, so a very old request can pass for a young one.
        let is_young = |counts| (counts / ROUND) as u16 == round && field(counts, YOUNG) > 0;
        let _ = self
            .counts
            .fetch_update(Relaxed, Relaxed, |counts| Some(counts - TOTAL - if is_young(counts) { YOUNG } else { 0 }));
    }

    pub fn here(&self) -> u32 {
        field(self.counts.load(Relaxed), TOTAL) + self.loose.sum() as u32
    }

    pub fn has_changed_in_this_round(&self) -> bool {
        field(self.counts.load(Relaxed), TOTAL) != self.at_start.load(Relaxed)
    }

    /// The best guess for the whole cluster.
    pub fn overall(&self) -> f64 {
        f64::from(self.here()) + f64::from(self.elsewhere.load(Relaxed))
    }

    /// Whole requests, so that near ties stay ties, which each node then breaks in its own way.
    pub fn set_elsewhere(&self, tenths: u32) {
        self.elsewhere.store(tenths.saturating_add(5) / 10, Relaxed);
    }

    pub fn next_round(&self) -> Census {
        let start_anew = |counts: u64| Some((counts - YOUNG * u64::from(field(counts, YOUNG))).wrapping_add(ROUND));
        let counts = self.counts.fetch_update(Relaxed, Relaxed, start_anew).unwrap_or_default();
        let in_flight = field(counts, TOTAL);
        Census {
            at_start: self.at_start.swap(in_flight, Relaxed),
            survivors: in_flight.saturating_sub(field(counts, YOUNG)),
        }
    }
}

fn field(counts: u64, unit: u64) -> u32 {
    (counts / unit % YOUNG) as u32
}

impl Survival {
    pub fn observe(&mut self, censuses: &[Census]) {
        let sum = |part: fn(&Census) -> u32| censuses.iter().map(|census| f64::from(part(census))).sum::<f64>();
        let observed = sum(|census| census.at_start);
        let kept = (-observed / SAMPLE).exp().max(LEAST_KEPT);
        self.observed = kept * self.observed + observed;
        self.survived = kept * self.survived + sum(|census| census.survivors);
    }

    /// What a request in flight counts for by the time that others read of it, in tenths.
    pub fn tenths(&self) -> u32 {
        // The half request of doubt keeps one chance survivor from passing for a rule.
        let (share, (least, full)) = (self.survived / (self.observed + 0.5), USEFUL_SURVIVAL);
        // Whole tenths, so that a steady count makes a steady report.
        (10.0 * ((share - least) / (full - least)).clamp(0.0, 1.0)).round() as u32
    }
}
