//! Splits an allowance among the nodes, in shares that follow their demand.
//!
//! Summing stale counts would let a burst through on every node at once. Here each node may use only its own share, and
//! the shares add up to the whole. A node gives up share at once. It takes more only when its claim has been public for
//! a few rounds and the claims of the others leave room, so two nodes never take the same part. A node that says nothing
//! claims an even share.

use crate::report::{Claim, Peers};

/// Enough for a claim to reach the others, and theirs to come back.
const NOTICE_ROUNDS: usize = 3;
/// What all nodes together hold back, so that one that has been idle can serve at once.
const RESERVE: f64 = 0.06;

/// All figures are fractions of the whole.
#[derive(Clone, Debug, Default)]
pub(crate) struct Share {
    /// Absent before the first tick.
    usable: Option<f64>,
    /// The newest is last.
    claims: [f64; NOTICE_ROUNDS + 1],
}

pub(crate) struct Situation<'a> {
    pub peers: &'a Peers,
    /// By position among the peers.
    pub heard: &'a [(usize, Claim)],
    pub demand: f64,
    /// What cannot be given up yet.
    pub in_use: f64,
    /// For an allowance of whole things, how many there are.
    pub units: Option<u32>,
}

impl Share {
    pub fn is_new(&self) -> bool {
        self.usable.is_none()
    }

    /// Gives what this node may use, and what it has to say.
    pub fn tick(&mut self, situation: &Situation<'_>) -> (f64, Option<Claim>) {
        let (peers, own) = (situation.peers, situation.peers.position());
        let even = situation.split(&vec![0.0; peers.live()]);
        let (mut demands, mut claims) = (vec![0.0; peers.live()], even.clone());
        for &(peer, claim) in situation.heard {
            let node = peer + usize::from(peer >= own);
            (demands[node], claims[node]) = (claim.demand.into(), claim.claimed.into());
        }
        // Rounded as the others will see it, so that all split alike.
        let demand = situation.demand.min(1.0) as f32;
        let is_contested =
            demands.iter().copied().chain([demand.into()]).any(|demand| demand > 0.5 / peers.live() as f64);
        demands[own] = demand.into();
        let due = if is_contested { situation.split(&demands)[own] } else { even[own] };
        let room = 1.0 - (claims.iter().sum::<f64>() - claims[own]);

        let had = self.usable.unwrap_or_else(|| {
            self.claims.fill(even[own]);
            if peers.is_cut_off() {
                situation.split(&vec![0.0; peers.members()])[own]
            } else {
                even[own].min(room).max(0.0)
            }
        });
        self.claims.rotate_left(1);
        // The silent ones may be many and well, and have taken over whatever this node does not hold.
        self.claims[NOTICE_ROUNDS] = if peers.is_cut_off() { had } else { due }.max(situation.in_use);
        let noticed = self.claims.iter().copied().fold(due, f64::min);
        let usable = match peers.live() {
            _ if peers.is_cut_off() => had,
            1 => 1.0,
            _ => noticed.min(room).max(had.min(due)),
        };
        self.usable = Some(usable);
        let claimed = self.claims[NOTICE_ROUNDS];
        (
            usable,
            (is_contested || claimed != even[own] || usable != even[own])
                .then_some(Claim { demand, claimed: claimed as f32 }),
        )
    }
}

impl Situation<'_> {
    /// Above the reserve, each gets what it asks for and an even part of the rest, or else in proportion to what it asks.
    fn split(&self, demands: &[f64]) -> Vec<f64> {
        let count = demands.len() as f64;
        let reserve = match self.units.map(f64::from) {
            Some(units) if units >= 2.0 * count => (RESERVE * units / count).floor().max(1.0) / units,
            Some(_) => 0.0,
            None => RESERVE / count,
        };
        let free = 1.0 - count * reserve;
        let wants = || demands.iter().map(|demand| (demand - reserve).max(0.0));
        let wanted: f64 = wants().sum();
        let shares = wants()
            .map(|want| reserve + if wanted > free { free * want / wanted } else { want + (free - wanted) / count });
        let Some(units) = self.units.map(f64::from) else { return shares.collect() };
        // Rounding the running total keeps the sum whole.
        let mut total = 0.0_f64;
        let whole = |share: f64| {
            let before = (total * units).round();
            total += share;
            ((total * units).round() - before) / units
        };
        shares.map(whole).collect()
    }
}
