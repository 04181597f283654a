//! How many requests a target has in flight, from this node and from the others.
//!
//! Another node's count is about a round old when it is used. If requests are shorter than that, it describes requests
//! that are over, and every node would rush to the same target on the strength of it. So a node reports only as many as
//! it expects to last, from the share that it sees outlive a round. For short requests that is none.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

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
}

/// What became of one target's requests in a round.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    at_start: u32,
    survivors: u32,
    pub in_flight: u32,
}

/// The share of an upstream's requests that outlive a round.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Survival {
    observed: f64,
    survived: f64,
}

impl Load {
    /// Counts a request unless there are `limit` already. Gives its round, for [`Self::leave`].
    pub fn enter(&self, limit: u32) -> Option<u16> {
        let counts = self
            .counts
            .fetch_update(Relaxed, Relaxed, |counts| (field(counts, TOTAL) < limit).then_some(counts + TOTAL + YOUNG));
        counts.ok().map(|counts| (counts / ROUND) as u16)
    }

    pub fn leave(&self, round: u16) {
        // The round's number wraps after two hours, so a very old request can pass for a young one.
        let is_young = |counts| (counts / ROUND) as u16 == round && field(counts, YOUNG) > 0;
        let _ = self
            .counts
            .fetch_update(Relaxed, Relaxed, |counts| Some(counts - TOTAL - if is_young(counts) { YOUNG } else { 0 }));
    }

    pub fn here(&self) -> u32 {
        field(self.counts.load(Relaxed), TOTAL)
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
            in_flight,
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

    /// How many of a target's requests, in tenths, will still be in flight when others read of them.
    pub fn lasting_tenths(&self, census: Census) -> u32 {
        // The half request of doubt keeps one chance survivor from passing for a rule.
        let (share, (least, full)) = (self.survived / (self.observed + 0.5), USEFUL_SURVIVAL);
        // Whole tenths, so that a steady count makes a steady report.
        let weight = (10.0 * ((share - least) / (full - least)).clamp(0.0, 1.0)).round();
        census.in_flight.saturating_mul(weight as u32)
    }
}
