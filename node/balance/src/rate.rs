//! A rate limit for the whole cluster: a token bucket for each key, of which each node holds its share.
//!
//! A quiet key has an even share everywhere, and costs no gossip. Only busy keys have theirs negotiated.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use covey_config::RateLimit;
use lru::LruCache;

use crate::demand::Demand;
use crate::report::{Claim, Entry, Fact, Peers};
use crate::share::{Share, Situation};
use crate::{Time, hash, lock};

const SHARDS: usize = 16;
/// Bounds the gossip. Any further busy key stays at even shares, which is within its limit.
const MAX_BUSY_KEYS: usize = 256;
/// A change in demand is noticed in this long, or in the time that this many requests take at the limit.
const DEMAND_MEMORY: (f64, f64) = (0.3, 10.0);

#[derive(Debug)]
pub struct Limiter {
    pub config: RateLimit,
    subject: u64,
    /// The bits of the share that a quiet key has here.
    even_share: AtomicU64,
    denials: AtomicU64,
    shards: [Mutex<Shard>; SHARDS],
    /// Only the tick takes this.
    busy: Mutex<Busy>,
}

/// A request is over the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denial {
    pub retry_after: Duration,
}

#[derive(Debug)]
struct Shard {
    buckets: LruCache<u64, Bucket>,
    newly_busy: Vec<u64>,
}

#[derive(Debug)]
struct Bucket {
    tokens: f64,
    as_of: Time,
    /// Present while the key is busy.
    share: Option<f64>,
    /// Requests since the last tick that looked.
    offered: u32,
}

#[derive(Debug, Default)]
struct Busy {
    keys: HashMap<u64, BusyKey>,
    last_tick: Time,
}

#[derive(Debug, Default)]
struct BusyKey {
    share: Share,
    demand: Demand,
}

impl Limiter {
    /// `name` is the same on every node, and differs from that of any other limit. Tick it before its first request.
    pub fn new(name: &str, config: RateLimit) -> Self {
        let shard = |_| Mutex::new(Shard { buckets: LruCache::unbounded(), newly_busy: Vec::new() });
        Self {
            config,
            subject: hash(&[name.as_bytes()]),
            even_share: 1_f64.to_bits().into(),
            denials: 0.into(),
            shards: std::array::from_fn(shard),
            busy: Mutex::default(),
        }
    }

    /// `key` is a [`hash`], so that a bucket's size does not depend on what a client sends.
    pub fn admit(&self, key: u64, now: Time) -> Result<(), Denial> {
        let mut shard = lock(&self.shards[key as usize % SHARDS]);
        let (bucket, share) = self.bucket(&mut shard.buckets, key, now);
        bucket.offered = bucket.offered.saturating_add(1);
        let lacking = 1.0 - bucket.tokens;
        if lacking <= 0.0 {
            bucket.tokens -= 1.0;
        }
        let is_newly_busy =
            bucket.share.is_none() && (lacking > 0.0 || bucket.tokens + 1.0 < self.capacity(share) / 2.0);
        if is_newly_busy && shard.newly_busy.len() < MAX_BUSY_KEYS / SHARDS && !shard.newly_busy.contains(&key) {
            shard.newly_busy.push(key);
        }
        if lacking <= 0.0 {
            return Ok(());
        }
        self.denials.fetch_add(1, Relaxed);
        // A share that is small now will have grown by the time that the client is back.
        let per_second = self.config.per_second * share.max(self.even_share());
        Err(Denial { retry_after: Duration::from_secs_f64(lacking / per_second) })
    }

    pub fn denials(&self) -> u64 {
        self.denials.load(Relaxed)
    }

    /// How many buckets it holds.
    pub fn keys(&self) -> usize {
        self.shards.iter().map(|shard| lock(shard).buckets.len()).sum()
    }

    pub fn tick(&self, peers: &Peers, now: Time, report: &mut Vec<Entry>) {
        let sharers = if peers.is_cut_off() { peers.members() } else { peers.live() };
        self.even_share.store((1.0 / sharers as f64).to_bits(), Relaxed);
        let mut heard: HashMap<u64, Vec<(usize, Claim)>> = HashMap::new();
        for (peer, fact) in peers.about(self.subject) {
            if let Fact::Rate { key, claim } = fact {
                heard.entry(*key).or_default().push((*peer, *claim));
            }
        }
        let mut busy = lock(&self.busy);
        let elapsed = now.saturating_sub(std::mem::replace(&mut busy.last_tick, now)).as_secs_f64().max(1e-3);
        let room = if peers.members() > 1 { MAX_BUSY_KEYS.saturating_sub(busy.keys.len()) } else { 0 };
        let own: Vec<_> = self.shards.iter().flat_map(|shard| std::mem::take(&mut lock(shard).newly_busy)).collect();
        for key in own.into_iter().take(room).chain(heard.keys().copied()) {
            busy.keys.entry(key).or_default();
        }

        let memory = DEMAND_MEMORY.0.max(DEMAND_MEMORY.1 / self.config.per_second);
        busy.keys.retain(|&key, state| {
            let shard = &self.shards[key as usize % SHARDS];
            let offered = std::mem::take(&mut self.bucket(&mut lock(shard).buckets, key, now).0.offered);
            let demand = state.demand.observe(offered, elapsed, memory) / self.config.per_second;
            let heard = heard.get(&key).map_or(&[][..], |claims| claims);
            let (usable, claim) = state.share.tick(&Situation { peers, heard, demand, in_use: 0.0, units: None });
            report.extend(claim.map(|claim| Entry { subject: self.subject, fact: Fact::Rate { key, claim } }));
            let stays_busy = claim.is_some() || demand > self.even_share() / 10.0;
            self.bucket(&mut lock(shard).buckets, key, now).0.share = stays_busy.then_some(usable);
            stays_busy
        });
    }

    /// Filled up to `now`, and with its share.
    fn bucket<'a>(&self, buckets: &'a mut LruCache<u64, Bucket>, key: u64, now: Time) -> (&'a mut Bucket, f64) {
        if buckets.len() >= self.config.max_keys.div_ceil(SHARDS) && !buckets.contains(&key) {
            buckets.pop_lru();
        }
        let bucket =
            buckets.get_or_insert_mut(key, || Bucket { tokens: f64::MAX, as_of: now, share: None, offered: 0 });
        let share = bucket.share.unwrap_or(self.even_share());
        let elapsed = now.saturating_sub(bucket.as_of);
        let filled = bucket.tokens + elapsed.as_secs_f64() * self.config.per_second * share;
        if bucket.share.is_none() && filled >= self.capacity(share) {
            bucket.offered = 0;
        }
        bucket.tokens = filled.min(self.capacity(share));
        bucket.as_of += elapsed;
        (bucket, share)
    }

    fn capacity(&self, share: f64) -> f64 {
        (f64::from(self.config.burst) * share).max(1.0)
    }

    fn even_share(&self) -> f64 {
        f64::from_bits(self.even_share.load(Relaxed))
    }
}
