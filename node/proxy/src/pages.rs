//! The pages in which a node reports on itself: health, readiness, version and metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use covey_config::Builtin;
use http::StatusCode;
use serde_json::json;
use tokio::runtime::Handle;

use crate::admission::Refusal;
use crate::node::Node;
use crate::plan::Plan;
use crate::record::{self, AgentTally, Family, MetricKind, Totals};
use crate::{lock, sharing};

/// The answer of a built-in handler.
pub struct Page {
    pub status: StatusCode,
    pub content_type: &'static str,
    pub body: String,
}

impl Node {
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
        let alive = |runtime: &Handle| runtime.metrics().num_alive_tasks();
        let of_workers = self.on_every_worker(move |worker| (worker.tallies.totals(), alive(&Handle::current()))).await;
        let (totals, tasks): (Vec<_>, Vec<_>) = of_workers.into_iter().unzip();
        let (node, tasks) = (self.clone(), tasks.iter().sum::<usize>() + alive(&self.control));
        // With many routes this is too much work for a thread that serves requests.
        let render = tokio::task::spawn_blocking(move || {
            let plan = node.plan.load_full();
            let totals = totals.into_iter().fold(Totals::default(), Totals::plus);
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
        let agents = plan.config.agents.iter().map(|config| &plan.agents[&config.id]);
        families.extend(AgentTally::families(agents.map(|agent| (&*agent.client, lock(&agent.tally).clone()))));
        families.extend((self.other_metrics)());
        families
    }
}
