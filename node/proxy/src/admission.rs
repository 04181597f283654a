//! Decides whether there is room for one more client connection.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use covey_config::Config;
use nix::sys::resource::{Resource, getrlimit};
use tokio::sync::Notify;

use crate::lock;

pub(crate) struct Admission {
    open: AtomicUsize,
    /// Kept only while there is a limit for each client.
    by_client: Mutex<HashMap<IpAddr, usize>>,
    /// Leaves descriptors for upstreams, files, Raft and the admin API, which a flood of clients must not take.
    most_by_descriptors: usize,
    refused: [AtomicU64; Refusal::ALL.len()],
    emptied: Notify,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Refusal {
    Total,
    PerClient,
    Descriptors,
}

/// Holds a connection's place.
pub(crate) struct Ticket {
    admission: Arc<Admission>,
    client: Option<IpAddr>,
}

impl Admission {
    pub fn new() -> Arc<Self> {
        let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft as usize);
        let most_by_descriptors = descriptors - (descriptors / 4).clamp(64, 4096).min(descriptors / 2);
        let (open, by_client, refused, emptied) = Default::default();
        Arc::new(Self { open, by_client, most_by_descriptors, refused, emptied })
    }

    /// Only one thread admits, so no other can get between the check and the count.
    pub fn admit(self: &Arc<Self>, config: &Config, client: IpAddr) -> Result<Ticket, Refusal> {
        let open = self.open();
        if [config.system.max_connections, config.limits.max_total_connections]
            .into_iter()
            .flatten()
            .any(|most| open >= most)
        {
            return Err(Refusal::Total);
        }
        if open >= self.most_by_descriptors {
            return Err(Refusal::Descriptors);
        }
        let per_client = config.limits.max_connections_per_client;
        if let Some(most) = per_client {
            match lock(&self.by_client).entry(client).or_default() {
                count if *count >= most => return Err(Refusal::PerClient),
                count => *count += 1,
            }
        }
        self.open.fetch_add(1, SeqCst);
        Ok(Ticket { admission: self.clone(), client: per_client.map(|_| client) })
    }

    pub fn count_refusal(&self, refusal: Refusal) {
        self.refused[refusal as usize].fetch_add(1, SeqCst);
    }

    pub fn refused(&self, refusal: Refusal) -> u64 {
        self.refused[refusal as usize].load(SeqCst)
    }

    pub fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    /// Resolves when no connection is open.
    pub async fn emptied(&self) {
        while self.open() > 0 {
            self.emptied.notified().await;
        }
    }
}

impl Refusal {
    pub const ALL: [Self; 3] = [Self::Total, Self::PerClient, Self::Descriptors];

    pub fn code(self) -> &'static str {
        match self {
            Self::Total => "max_connections",
            Self::PerClient => "max_connections_per_client",
            Self::Descriptors => "file_descriptors",
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let Some(client) = self.client {
            let mut counts = lock(&self.admission.by_client);
            if let Some(count @ 2..) = counts.remove(&client) {
                counts.insert(client, count - 1);
            }
        }
        if self.admission.open.fetch_sub(1, SeqCst) == 1 {
            self.admission.emptied.notify_one();
        }
    }
}
