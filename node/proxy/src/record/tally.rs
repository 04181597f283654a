//! Counts kept by each worker for itself, in plain memory. They are summed only when someone asks.
//!
//! Every label comes from the config or from a closed set, so no client can make a new series at will.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use covey_config::Config;
use http::{Method, StatusCode};
use smallvec::SmallVec;

use crate::fault::Fault;

/// Upper bounds, in microseconds.
pub(super) const BUCKETS: [u64; 14] = [
    1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000,
    60_000_000,
];
pub(super) const METHODS: [&str; 9] = ["GET", "POST", "PUT", "DELETE", "HEAD", "OPTIONS", "PATCH", "TRACE", "OTHER"];

#[derive(Default)]
pub(crate) struct Tallies {
    pub unrouted: Rc<RouteTally>,
    pub in_flight: Cell<usize>,
    failed_handshakes: Cell<u64>,
    routes: RefCell<HashMap<Arc<str>, Rc<RouteTally>>>,
    upstreams: RefCell<HashMap<Arc<str>, Rc<UpstreamTally>>>,
}

#[derive(Default)]
pub(crate) struct RouteTally {
    counts: RefCell<Counts<(usize, u16)>>,
    activity: Cell<Activity>,
}

/// What a route has done since this was last taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub requests: u32,
    /// Those with a status of 500 or more.
    pub errors: u32,
    /// Their durations, summed.
    pub micros: u64,
}

#[derive(Default)]
pub(crate) struct UpstreamTally(RefCell<Counts<u16>>);

/// The counts of one route or upstream. For a route `K` is the method and the status; for an upstream, the status.
#[derive(Clone, Default)]
pub(super) struct Counts<K> {
    pub responses: Counter<K>,
    pub faults: Counter<Fault>,
    pub time: Histogram,
    pub retries: u64,
}

/// There are few keys. The common one comes first, and lies in place.
#[derive(Clone)]
pub(super) struct Counter<K>(pub SmallVec<[(K, u64); 1]>);

#[derive(Clone, Default)]
pub(super) struct Histogram {
    /// Not cumulative. The last is for what exceeds every bound.
    pub counts: [u64; BUCKETS.len() + 1],
    pub sum_micros: u64,
}

/// The sum over workers. Requests that matched no route are under the empty id.
#[derive(Default)]
pub(crate) struct Totals {
    pub(super) routes: BTreeMap<Arc<str>, Counts<(usize, u16)>>,
    pub(super) upstreams: BTreeMap<Arc<str>, Counts<u16>>,
    pub(super) in_flight: usize,
    pub(super) failed_handshakes: u64,
}

impl Tallies {
    pub fn route(&self, id: &Arc<str>) -> Rc<RouteTally> {
        self.routes.borrow_mut().entry(id.clone()).or_default().clone()
    }

    pub fn upstream(&self, id: &Arc<str>) -> Rc<UpstreamTally> {
        self.upstreams.borrow_mut().entry(id.clone()).or_default().clone()
    }

    pub fn count_failed_handshake(&self) {
        self.failed_handshakes.update(|count| count + 1);
    }

    pub fn forget(&self, gone: &Gone) {
        gone.routes.iter().for_each(|id| drop(self.routes.borrow_mut().remove(id)));
        gone.upstreams.iter().for_each(|id| drop(self.upstreams.borrow_mut().remove(id)));
    }

    /// Only of the routes that had any.
    pub fn take_activity(&self) -> Vec<(Arc<str>, Activity)> {
        let (routes, none) = (self.routes.borrow(), Arc::from(""));
        let active =
            routes.iter().chain([(&none, &self.unrouted)]).filter(|(_, tally)| tally.activity.get().requests > 0);
        active.map(|(id, tally)| (id.clone(), tally.activity.take())).collect()
    }

    pub fn totals(&self) -> Totals {
        let routes = self.routes.borrow();
        let routes = routes.iter().map(|(id, tally)| (id.clone(), tally)).chain([("".into(), &self.unrouted)]);
        Totals {
            routes: routes.map(|(id, tally)| (id, tally.counts.borrow().clone())).collect(),
            upstreams: self
                .upstreams
                .borrow()
                .iter()
                .map(|(id, tally)| (id.clone(), tally.0.borrow().clone()))
                .collect(),
            in_flight: self.in_flight.get(),
            failed_handshakes: self.failed_handshakes.get(),
        }
    }
}

/// The routes and upstreams that a revision removes.
pub(crate) struct Gone {
    routes: Vec<Arc<str>>,
    upstreams: Vec<Arc<str>>,
}

impl Gone {
    pub fn between(old: &Config, new: &Config) -> Self {
        fn gone<T>(old: &[Arc<T>], new: &[Arc<T>], id: fn(&T) -> &Arc<str>) -> Vec<Arc<str>> {
            let same = old.iter().zip(new).take_while(|(old, new)| id(old) == id(new)).count();
            let (old, new) = (&old[same..], &new[same..]);
            let staying: HashSet<_> = new.iter().map(|item| id(item)).collect();
            old.iter().map(|item| id(item)).filter(|id| !staying.contains(id)).cloned().collect()
        }
        Self {
            routes: gone(&old.routes, &new.routes, |route| &route.id),
            upstreams: gone(&old.upstreams, &new.upstreams, |upstream| &upstream.id),
        }
    }
}

impl RouteTally {
    pub fn count(&self, method: &Method, status: StatusCode, fault: Option<Fault>, time: Duration) {
        let method = METHODS.iter().position(|known| *known == method.as_str()).unwrap_or(METHODS.len() - 1);
        let mut counts = self.counts.borrow_mut();
        counts.responses.add((method, status.as_u16()), 1);
        counts.time.observe(time);
        let this = Activity { requests: 1, errors: status.is_server_error().into(), micros: time.as_micros() as u64 };
        self.activity.update(|activity| activity.plus(this));
        if let Some(fault) = fault {
            counts.faults.add(fault, 1);
        }
    }
}

impl Activity {
    pub fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests.saturating_add(other.requests),
            errors: self.errors.saturating_add(other.errors),
            micros: self.micros.saturating_add(other.micros),
        }
    }
}

impl UpstreamTally {
    pub fn count_response(&self, status: StatusCode, latency: Duration) {
        let mut counts = self.0.borrow_mut();
        counts.responses.add(status.as_u16(), 1);
        counts.time.observe(latency);
    }

    pub fn count_failure(&self, fault: Fault) {
        self.0.borrow_mut().faults.add(fault, 1);
    }

    pub fn count_retry(&self) {
        self.0.borrow_mut().retries += 1;
    }
}

impl Totals {
    pub fn plus(mut self, other: Self) -> Self {
        other.routes.into_iter().for_each(|(id, counts)| self.routes.entry(id).or_default().absorb(counts));
        other.upstreams.into_iter().for_each(|(id, counts)| self.upstreams.entry(id).or_default().absorb(counts));
        self.in_flight += other.in_flight;
        self.failed_handshakes += other.failed_handshakes;
        self
    }
}

impl<K: PartialEq> Counts<K> {
    fn absorb(&mut self, other: Self) {
        other.responses.0.into_iter().for_each(|(key, count)| self.responses.add(key, count));
        other.faults.0.into_iter().for_each(|(key, count)| self.faults.add(key, count));
        self.time.counts.iter_mut().zip(other.time.counts).for_each(|(count, more)| *count += more);
        self.time.sum_micros += other.time.sum_micros;
        self.retries += other.retries;
    }
}

impl<K: PartialEq> Counter<K> {
    fn add(&mut self, key: K, more: u64) {
        match self.0.iter_mut().find(|(known, _)| *known == key) {
            Some((_, count)) => *count += more,
            None => self.0.push((key, more)),
        }
    }
}

impl<K> Default for Counter<K> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl Histogram {
    pub fn observe(&mut self, time: Duration) {
        let micros = time.as_micros() as u64;
        self.counts[BUCKETS.iter().take_while(|&&bound| micros > bound).count()] += 1;
        self.sum_micros += micros;
    }
}
