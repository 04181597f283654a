//! This node's share of one target's `max-requests`.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::lock;
use crate::report::{Claim, Fact, Peers};
use crate::share::{Share, Situation};

/// What is kept of the demand, from one round to the next.
const DEMAND_MEMORY: f64 = 0.8;

#[derive(Debug, Default)]
pub(crate) struct Cap {
    allowed: AtomicU32,
    /// Requests that found the share used up, in this round.
    turned_away: AtomicU32,
    /// With the demand. No request takes this.
    share: Mutex<(Share, f64)>,
}

impl Cap {
    pub fn allowed(&self) -> u32 {
        self.allowed.load(Relaxed)
    }

    pub fn turn_away(&self) {
        self.turned_away.fetch_add(1, Relaxed);
    }

    pub fn has_share(&self) -> bool {
        !lock(&self.share).0.is_new()
    }

    pub fn forget(&self) {
        *lock(&self.share) = Default::default();
    }

    /// `most` is for the whole cluster, and `subject` names the target.
    pub fn tick(&self, most: u32, in_flight: u32, subject: u64, peers: &Peers) -> Option<Claim> {
        let claim =
            |(peer, fact): &(usize, Fact)| if let Fact::Cap(claim) = fact { Some((*peer, *claim)) } else { None };
        let (whole, (share, demand)) = (f64::from(most), &mut *lock(&self.share));
        let wanted = in_flight.saturating_add(self.turned_away.swap(0, Relaxed)).min(most);
        *demand = f64::from(wanted).max((DEMAND_MEMORY * *demand * 10.0).floor() / 10.0);
        let situation = Situation {
            peers,
            heard: &peers.about(subject).iter().filter_map(claim).collect::<Vec<_>>(),
            demand: *demand / whole,
            in_use: f64::from(in_flight) / whole,
            units: Some(most),
        };
        let (usable, claim) = share.tick(&situation);
        self.allowed.store((usable * whole).round() as u32, Relaxed);
        claim
    }
}
