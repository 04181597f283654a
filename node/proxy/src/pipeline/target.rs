//! Gets a request its targets from the balancer.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use covey_balance::{Lease, Refusal, Wish};
use covey_config::Algorithm;
use tokio::time::{Instant, sleep};

use super::exchange::while_client_waits;
use super::{Call, keys};
use crate::fault::Fault;
use crate::message::{Fields, Inbound};
use crate::route::RoutedUpstream;
use crate::upstream::Upstream;

/// Long enough for this node's share of a `max-requests` to grow, if the other nodes are not using theirs.
const CAPACITY_PATIENCE: Duration = Duration::from_secs(1);
const ASK_EVERY: Duration = Duration::from_millis(10);

pub(super) struct Choice<'a> {
    call: &'a Call<'a>,
    upstream: &'a Upstream,
    /// The value of the sticky cookie that the client sent, if that is a good one.
    cookie: Option<&'a [u8]>,
    wish: Wish<'static>,
    tried: Vec<usize>,
}

/// Counts one request among those that wait.
struct Waiting<'a>(&'a AtomicUsize);

impl<'a> Choice<'a> {
    /// `fields` are the request's, as its filters have left them.
    pub fn new(
        call: &'a Call<'a>,
        fields: &Fields,
        RoutedUpstream { upstream, breaker, .. }: &'a RoutedUpstream,
    ) -> Self {
        let balancing = &upstream.config.load_balancing;
        let key = match &balancing.algorithm {
            Algorithm::Hash(parts) => parts.iter().find_map(|part| keys::hash_of(call, fields, part)),
            _ => None,
        };
        let cookies = balancing.sticky.iter().flat_map(|sticky| keys::cookies(&call.request.fields, &sticky.name));
        let (sticky, cookie) =
            cookies.into_iter().find_map(|value| Some((upstream.balancer.target_of_cookie(value)?, value))).unzip();
        Self { call, upstream, cookie, wish: Wish { breaker: *breaker, key, sticky, excluded: &[] }, tried: Vec::new() }
    }

    /// With the time at which it was granted.
    pub async fn lease(&self, now: Instant, inbound: &mut impl Inbound) -> Result<(Lease<'a>, Instant), Fault> {
        let (lease, now) = match self.pick(now) {
            Ok(lease) => (lease, now),
            Err(Refusal::NoTarget) => return Err(Fault::NoTarget),
            Err(Refusal::AtCapacity) => {
                Box::pin(while_client_waits(self.call, inbound, self.wait_for_room(now))).await??
            }
        };
        self.call.progress.attempts.update(|attempts| attempts + 1);
        self.call.progress.target.set(Some(lease.target));
        Ok((lease, now))
    }

    pub fn give_up(&mut self, lease: Lease<'_>) {
        self.tried.push(lease.target);
    }

    pub fn has_untried_target(&self, current: usize, now: Instant) -> bool {
        self.has_target(&[&self.tried[..], &[current]].concat(), now)
    }

    pub fn has_usable_target(&self, now: Instant) -> bool {
        self.has_target(&[], now)
    }

    /// The cookie to set, unless the client has the right one.
    pub fn cookie_for(&self, target: usize) -> Option<&str> {
        self.upstream
            .balancer
            .cookie_for(target)
            .filter(|header| self.cookie.is_none_or(|sent| memchr::memmem::find(header.as_bytes(), sent).is_none()))
    }

    fn has_target(&self, excluded: &[usize], now: Instant) -> bool {
        self.upstream
            .balancer
            .has_usable_target(Wish { excluded, ..self.wish }, self.call.peer.worker.node.started.at(now))
    }

    /// A target that has not been tried, or else the one that was tried longest ago.
    fn pick(&self, now: Instant) -> Result<Lease<'a>, Refusal> {
        let time = self.call.peer.worker.node.started.at(now);
        let pick = |from| {
            self.upstream.balancer.pick(Wish { excluded: &self.tried[from..], ..self.wish }, time, &mut rand::rng())
        };
        (0..=self.tried.len())
            .map(pick)
            .find(|picked| !matches!(picked, Err(Refusal::NoTarget)))
            .unwrap_or(Err(Refusal::NoTarget))
    }

    async fn wait_for_room(&self, since: Instant) -> Result<(Lease<'a>, Instant), Fault> {
        let (limits, _waiting) = (self.upstream.config.pool, Waiting(&self.upstream.waiting));
        let has_place = self.upstream.waiting.fetch_add(1, Relaxed) < limits.max_queued;
        while has_place && since.elapsed() < CAPACITY_PATIENCE.min(limits.queue_timeout) {
            sleep(ASK_EVERY).await;
            let now = Instant::now();
            match self.pick(now) {
                Ok(lease) => return Ok((lease, now)),
                Err(Refusal::NoTarget) => return Err(Fault::NoTarget),
                Err(Refusal::AtCapacity) => {}
            }
        }
        Err(Fault::AtCapacity)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
