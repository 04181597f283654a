//! One node's connections to one target.
//!
//! Each worker keeps its idle connections in a shard of its own, so reuse touches nothing that another worker does.
//! Only the count of open connections is shared. At the limit, requests queue in order of arrival, and the first in
//! line may take from any shard.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use covey_config::{Address, ConnectionPool};
use tokio::time::{Instant, sleep};

use super::dial::Dialer;
use super::room::{Permit, Room};
use super::{Protocol, h2};
use crate::fault::{Failure, Fault};
use crate::lock;
use crate::watchdog::{Lane, Watchdog};
use crate::wire::Wire;

const SWEEP_EVERY: Duration = Duration::from_millis(250);
/// How long idle connections above `max-idle` stay, so that a burst does not close what the next one opens.
const SURPLUS_GRACE: Duration = Duration::from_secs(1);
static SHARDS: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

pub(crate) struct Pool {
    dialer: Dialer,
    /// For the sweeper and the queue. Otherwise a request brings the limits of its own revision.
    limits: Mutex<ConnectionPool>,
    shards: Box<[Shard]>,
    room: Arc<Room>,
    /// Held by the first in the queue. The lock is fair.
    first_in_line: tokio::sync::Mutex<()>,
    /// Held while opening a connection that may turn out to serve everyone who is waiting.
    dialing: tokio::sync::Mutex<()>,
    declines_h2: AtomicBool,
    sweeping: AtomicBool,
}

/// What a request needs of a connection.
#[derive(Clone, Copy)]
pub(crate) struct Ask<'a> {
    pub worker: usize,
    pub protocol: Protocol,
    /// Rules out HTTP/1 connections that were used before.
    pub fresh: bool,
    pub limits: &'a ConnectionPool,
    pub now: Instant,
}

pub(crate) enum Link {
    H1(Connection),
    H2(h2::Stream),
}

/// An HTTP/1 connection. Dropping it closes it.
pub(crate) struct Connection {
    pub wire: RefCell<Wire>,
    pub is_reused: bool,
    /// The shard of the worker whose runtime hears of its events.
    home: usize,
    born: Instant,
    idle_since: Instant,
    _permit: Permit,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Stock>);

#[derive(Default)]
struct Stock {
    /// The one used last is at the end.
    idle: Vec<Connection>,
    multiplexed: Vec<h2::Connection>,
}

enum Claim {
    Ready(Link),
    MayDial(Permit),
}

impl Pool {
    pub(super) fn new(dialer: Dialer, limits: ConnectionPool) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            limits: limits.into(),
            shards: (0..*SHARDS).map(|_| Shard::default()).collect(),
            room: Arc::default(),
            first_in_line: ().into(),
            dialing: ().into(),
            declines_h2: false.into(),
            sweeping: false.into(),
        })
    }

    pub fn address(&self) -> &Address {
        &self.dialer.address
    }

    /// The target as a `Host` field names it.
    pub fn host(&self) -> &str {
        &self.dialer.host
    }

    /// For a health check, which neither waits for a place in the pool nor takes one.
    pub(super) async fn dial_apart(&self, protocol: Protocol) -> Result<Wire, Failure> {
        self.dialer.dial(protocol).await
    }

    pub fn scheme(&self) -> &'static str {
        if self.dialer.uses_tls() { "https" } else { "http" }
    }

    pub fn open_connections(&self) -> usize {
        self.room.open()
    }

    pub async fn looked_up(&self) {
        self.dialer.looked_up().await;
    }

    pub(super) fn set_limits(&self, limits: ConnectionPool) {
        *lock(&self.limits) = limits;
        self.room.announce();
    }

    /// A connection of this worker's, unless others are already waiting.
    pub fn reuse(&self, ask: Ask<'_>) -> Option<Link> {
        if self.room.has_queue() { None } else { self.take(ask.worker % self.shards.len(), ask) }
    }

    /// Opens a connection, or waits for one. The timeouts are left to `watchdog`.
    pub async fn acquire(
        self: &Arc<Self>,
        ask: Ask<'_>,
        connect: Duration,
        watchdog: &Watchdog,
    ) -> Result<Link, Failure> {
        if self.may_be_h2(ask) {
            // A connection that is being opened may serve this request too, which then needs no place of its own.
            watchdog.allow(Lane::Upload, connect, Fault::ConnectTimeout);
            drop(self.dialing.lock().await);
        }
        let at_once = if self.room.has_queue() { None } else { self.claim(ask) };
        let claim = match at_once {
            Some(claim) => claim,
            None => {
                watchdog.allow(Lane::Upload, ask.limits.queue_timeout, Fault::QueueTimeout);
                self.queue(ask).await?
            }
        };
        match claim {
            Claim::Ready(link) => Ok(link),
            Claim::MayDial(permit) => {
                watchdog.allow(Lane::Upload, connect, Fault::ConnectTimeout);
                self.dial(ask, permit).await
            }
        }
    }

    /// Takes back a connection that has nothing unread and nothing unsent.
    pub fn put_back(self: &Arc<Self>, mut connection: Connection, limits: &ConnectionPool, now: Instant) {
        (connection.is_reused, connection.idle_since) = (true, now);
        if limits.max_idle > 0 && self.open_connections() <= limits.max_connections {
            lock(&self.shards[connection.home].0).idle.push(connection);
            self.stocked();
        }
    }

    async fn queue(&self, ask: Ask<'_>) -> Result<Claim, Failure> {
        let _place = self.room.join_queue(ask.limits.max_queued).ok_or(Fault::PoolFull)?;
        let _first = self.first_in_line.lock().await;
        loop {
            let limits = *lock(&self.limits);
            match self.claim(Ask { now: Instant::now(), limits: &limits, ..ask }) {
                Some(claim) => return Ok(claim),
                None => self.room.announced().await,
            }
        }
    }

    fn claim(&self, ask: Ask<'_>) -> Option<Claim> {
        let take = |offset: usize| self.take((ask.worker + offset) % self.shards.len(), ask).map(Claim::Ready);
        let permit = || self.room.permit(ask.limits.max_connections).map(Claim::MayDial);
        take(0).or_else(permit).or_else(|| (1..self.shards.len()).find_map(take)).or_else(|| {
            self.shards.iter().any(|shard| lock(&shard.0).make_way(ask));
            permit()
        })
    }

    fn take(&self, shard: usize, ask: Ask<'_>) -> Option<Link> {
        let mut stock = lock(&self.shards[shard].0);
        if ask.protocol != Protocol::H1 && !stock.multiplexed.is_empty() {
            stock.multiplexed.retain_mut(|connection| connection.is_usable(ask.limits, ask.now));
            if let Some(stream) = stock.multiplexed.iter_mut().find_map(|connection| connection.stream(ask.now)) {
                return Some(Link::H2(stream));
            }
        }
        if !ask.takes_idle_h1() {
            return None;
        }
        let mut idle = std::iter::from_fn(|| stock.idle.pop());
        idle.find(|connection| connection.is_usable(ask.limits, ask.now)).map(Link::H1)
    }

    async fn dial(self: &Arc<Self>, ask: Ask<'_>, permit: Permit) -> Result<Link, Failure> {
        let home = ask.worker % self.shards.len();
        let mut alone = None;
        if self.may_be_h2(ask) {
            alone = Some(self.dialing.lock().await).filter(|_| self.may_be_h2(ask));
            if let Some(link) = self.take(home, ask) {
                return Ok(link);
            }
        }
        let wire = self.dialer.dial(ask.protocol).await?;
        if ask.protocol == Protocol::Either {
            self.declines_h2.store(!wire.negotiated_h2(), SeqCst);
        }
        let now = Instant::now();
        if ask.protocol != Protocol::H2 && !wire.negotiated_h2() {
            let wire = wire.into();
            return Ok(Link::H1(Connection {
                wire,
                is_reused: false,
                home,
                born: now,
                idle_since: now,
                _permit: permit,
            }));
        }
        let (connection, stream) = h2::Connection::start(wire, self.dialer.http, permit).await?;
        lock(&self.shards[home].0).multiplexed.push(connection);
        drop(alone);
        self.stocked();
        Ok(Link::H2(stream))
    }

    fn may_be_h2(&self, ask: Ask<'_>) -> bool {
        ask.protocol == Protocol::H2 || (ask.protocol == Protocol::Either && !self.declines_h2.load(SeqCst))
    }

    fn stocked(self: &Arc<Self>) {
        self.room.announce();
        if !self.sweeping.load(SeqCst) && !self.sweeping.swap(true, SeqCst) {
            tokio::spawn(Self::sweep_while_stocked(Arc::downgrade(self)));
        }
    }

    async fn sweep_while_stocked(pool: Weak<Self>) {
        loop {
            sleep(SWEEP_EVERY).await;
            let Some(pool) = pool.upgrade() else { return };
            // Cleared first: whoever stocks the pool during the sweep then takes over.
            pool.sweeping.store(false, SeqCst);
            if !pool.sweep(Instant::now()) || pool.sweeping.swap(true, SeqCst) {
                return;
            }
        }
    }

    /// Closes what has expired, broken or is surplus, and tells whether anything is left.
    fn sweep(&self, now: Instant) -> bool {
        let limits = *lock(&self.limits);
        let mut surplus =
            self.shards.iter().map(|shard| lock(&shard.0).idle.len()).sum::<usize>().saturating_sub(limits.max_idle);
        let mut any_left = false;
        for shard in &self.shards {
            let mut stock = lock(&shard.0);
            stock.multiplexed.retain_mut(|connection| connection.is_usable(&limits, now));
            stock.idle.retain(|connection| {
                let keep =
                    connection.is_usable(&limits, now) && (surplus == 0 || now < connection.idle_since + SURPLUS_GRACE);
                surplus = surplus.saturating_sub(usize::from(!keep));
                keep
            });
            any_left |= !stock.idle.is_empty() || !stock.multiplexed.is_empty();
        }
        any_left
    }
}

impl Connection {
    fn is_usable(&self, limits: &ConnectionPool, now: Instant) -> bool {
        !has_expired(limits, self.born, self.idle_since, now) && self.wire.borrow_mut().is_quiet()
    }
}

pub(super) fn has_expired(limits: &ConnectionPool, born: Instant, idle_since: Instant, now: Instant) -> bool {
    now >= idle_since + limits.idle_timeout || limits.max_lifetime.is_some_and(|lifetime| now >= born + lifetime)
}

impl Stock {
    /// Closes one unused connection of a kind that does not suit `ask`, if there is one.
    fn make_way(&mut self, ask: Ask<'_>) -> bool {
        let unused =
            self.multiplexed.iter().position(h2::Connection::is_unused).filter(|_| ask.protocol == Protocol::H1);
        unused.map(|index| self.multiplexed.swap_remove(index)).is_some()
            || (!ask.takes_idle_h1() && self.idle.pop().is_some())
    }
}

impl Ask<'_> {
    fn takes_idle_h1(self) -> bool {
        self.protocol != Protocol::H2 && !self.fresh
    }
}
