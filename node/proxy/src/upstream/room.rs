//! How many connections a pool has open, and how many requests wait for one. All workers share these counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Room {
    open: AtomicUsize,
    queued: AtomicUsize,
    freed: Notify,
}

/// Counts one open connection.
pub(super) struct Permit(Arc<Room>);

/// Counts one request in the queue.
pub(super) struct Place<'a>(&'a Room);

impl Room {
    pub fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    pub fn has_queue(&self) -> bool {
        self.queued.load(SeqCst) > 0
    }

    /// Nothing if `most` are open already.
    pub fn permit(self: &Arc<Self>, most: usize) -> Option<Permit> {
        let add_one = |open| (open < most).then_some(open + 1);
        self.open.fetch_update(SeqCst, SeqCst, add_one).ok().map(|_| Permit(self.clone()))
    }

    /// Nothing if `most` are waiting already.
    pub fn join_queue(&self, most: usize) -> Option<Place<'_>> {
        let place = Place(self);
        (self.queued.fetch_add(1, SeqCst) < most).then_some(place)
    }

    /// Tells the first in line, if there is one, that it may be worth looking again.
    pub fn announce(&self) {
        if self.has_queue() {
            self.freed.notify_one();
        }
    }

    pub async fn announced(&self) {
        self.freed.notified().await;
    }
}

impl Permit {
    /// For a connection that belongs to no pool.
    pub fn apart() -> Self {
        Self(Arc::new(Room { open: 1.into(), ..Room::default() }))
    }

    pub fn room(&self) -> &Arc<Room> {
        &self.0
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, SeqCst);
        self.0.announce();
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.queued.fetch_sub(1, SeqCst);
    }
}
