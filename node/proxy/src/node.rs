//! What all the workers of a node share, and the pages that report on it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use covey_balance::Peers;
use covey_config::Builtin;
use futures_util::future::join_all;
use http::StatusCode;
use serde_json::json;

use crate::admission::{Admission, Refusal};
use crate::plan::Plan;
use crate::record::{self, Family, MetricKind, Totals};
use crate::sharing::{self, Epoch};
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

/// The answer of a built-in handler.
pub struct Page {
    pub status: StatusCode,
    pub content_type: &'static str,
    pub body: String,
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

    /// Nothing for the handlers whose answer is an error.
    pub async fn page(self: &Arc<Self>, handler: Builtin) -> Option<Page> {
        let not_ready = |reason| (StatusCode::SERVICE_UNAVAILABLE, json!({ "status": "not_ready", "reason": reason }));
        let (status, body) = match handler {
            Builtin::NotFound | Builtin::Unavailable => return None,
            Builtin::Metrics => return Some(self.metrics().await),
            Builtin::Health => (StatusCode::OK, json!({ "status": "healthy" })),
            Builtin::Ready if self.is_leaving.load(Relaxed) => not_ready("shutting down"),
            Builtin::Ready if self.plan.load().revision == 0 => not_ready("no config to serve yet"),
            Builtin::Ready => (StatusCode::OK, json!({ "status": "ready" })),
            Builtin::Version => {
                use std::env::consts::{ARCH, OS};
                (
                    StatusCode::OK,
                    json!({ "name": "covey", "version": env!("CARGO_PKG_VERSION"), "os": OS, "arch": ARCH }),
                )
            }
        };
        Some(Page { status, content_type: "application/json", body: body.to_string() + "\n" })
    }

    async fn metrics(self: &Arc<Self>) -> Page {
        let (node, totals) = (self.clone(), self.on_every_worker(|worker| worker.tallies.totals()).await);
        let alive = |runtime: &tokio::runtime::Handle| runtime.metrics().num_alive_tasks();
        let of_workers = self.on_every_worker(move |_| alive(&tokio::runtime::Handle::current())).await;
        let tasks = of_workers.iter().sum::<usize>() + alive(&self.control);
        // With many routes this is too much work for a thread that serves requests.
        let render = tokio::task::spawn_blocking(move || {
            let (plan, totals) = (node.plan.load_full(), totals.into_iter().fold(Totals::default(), Totals::plus));
            record::render(&plan.config.observability.metrics_prefix, &totals, node.own_metrics(&plan, tasks))
        });
        let (status, body) =
            render.await.map_or((StatusCode::INTERNAL_SERVER_ERROR, String::new()), |text| (StatusCode::OK, text));
        Page { status, content_type: "text/plain; version=0.0.4; charset=utf-8", body }
    }

    fn own_metrics(&self, plan: &Plan, tasks: usize) -> Vec<Family> {
        use MetricKind::{Counter, Gauge};
        let mut refused =
            Family::new(Counter, "connections_refused_total", "Client connections turned away at a limit.");
        for refusal in Refusal::ALL {
            refused.add(&[("reason", refusal.code())], self.admission.refused(refusal) as f64);
        }
        let mut pooled = Family::new(Gauge, "upstream_connections", "Open connections to an upstream, busy or idle.");
        for (id, upstream) in &plan.upstreams {
            pooled.add(&[("upstream", id)], upstream.pools.iter().map(|pool| pool.open_connections() as f64).sum());
        }
        let mut expiry =
            Family::new(Gauge, "certificate_expiry_seconds", "When a certificate in use expires, as a Unix time.");
        for certificate in plan.certificates() {
            expiry.add(
                &[("owner", &certificate.owner), ("file", &certificate.file.to_string_lossy())],
                certificate.unix_time as f64,
            );
        }
        let dropped = self.dropped_log_lines.load(Relaxed) as f64;
        let mut families = vec![
            pooled,
            refused,
            expiry,
            Family::single(
                Gauge,
                "tasks",
                "Tasks that are alive, on the workers and in the control plane.",
                tasks as f64,
            ),
            Family::single(Gauge, "connections", "Open client connections.", self.admission.open() as f64),
            Family::single(Gauge, "config_revision", "The revision being served.", plan.revision as f64),
            Family::single(Counter, "access_log_dropped_total", "Lines that could not be written in time.", dropped),
        ];
        families.extend(sharing::metrics(self, plan));
        families.extend(crate::chain::agent_metrics(plan));
        families.extend((self.other_metrics)());
        families
    }
}
