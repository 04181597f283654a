//! What all the workers of a node share.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use covey_balance::Peers;
use futures_util::future::join_all;

use crate::admission::Admission;
use crate::plan::Plan;
use crate::record::Family;
use crate::sharing::Epoch;
use crate::worker::{Accepted, Handle, Worker};

pub(crate) struct Node {
    pub name: String,
    pub moved_listeners: HashMap<String, SocketAddr>,
    pub other_metrics: Box<dyn Fn() -> Vec<Family> + Send + Sync>,
    /// The runtime that the gateway was made on.
    pub control: tokio::runtime::Handle,
    pub plan: ArcSwap<Plan>,
    pub started: Epoch,
    /// As of the last tick.
    pub peers: ArcSwap<Peers>,
    /// All that were ever started. A lower `worker-threads` only stops the last ones from getting new connections.
    pub workers: ArcSwap<Vec<Handle>>,
    pub active_workers: AtomicUsize,
    pub admission: Arc<Admission>,
    pub in_flight: AtomicUsize,
    pub dropped_log_lines: Arc<AtomicU64>,
    /// The two steps of a shutdown: not ready, and then not accepting.
    pub is_leaving: AtomicBool,
    pub is_closing: AtomicBool,
}

impl Node {
    pub fn adopt(&self, accepted: Accepted) {
        let workers = self.workers.load();
        if let Some(least_busy) =
            workers.iter().take(self.active_workers.load(Relaxed)).min_by_key(|worker| worker.connections())
        {
            least_busy.adopt(accepted);
        }
    }

    pub async fn on_every_worker<T: Send + 'static>(
        &self,
        job: impl Fn(&Worker) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        let run = |worker: &Handle| {
            let job = job.clone();
            worker.run(move |worker| job(worker))
        };
        let results: Vec<_> = self.workers.load().iter().map(run).collect();
        join_all(results).await.into_iter().flatten().collect()
    }
}
