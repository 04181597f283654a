//! What the dashboard shows beyond the cluster's status. Each node keeps its own recent past, and any node gathers them.

mod events;
mod traffic;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use covey_proxy::Gateway;
pub use events::Events;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};
use traffic::{STEP, Traffic};

use crate::api::{self, Certificate, Glance, Overview, RouteTraffic, Series};
use crate::cluster::Cluster;

/// Longer than a node takes to find out whom it reaches.
const PATIENCE: Duration = Duration::from_millis(1500);
const MOST_ROUTES: usize = 25;

pub struct Observer {
    cluster: Cluster,
    gateway: Arc<Gateway>,
    events: Events,
    traffic: Mutex<Traffic>,
}

impl Observer {
    /// From now on it answers the other nodes.
    pub fn new(cluster: Cluster, gateway: Arc<Gateway>, events: Events) -> Arc<Self> {
        let observer = Arc::new(Self { cluster, gateway, events, traffic: Mutex::default() });
        let informant = Arc::downgrade(&observer);
        observer.cluster.replica.answer_inquiries(move |filter| {
            let observer = informant.upgrade();
            async move { serde_json::to_string(&observer?.glance(&filter).await).ok() }
                .map(Option::unwrap_or_default)
                .boxed()
        });
        observer
    }

    pub async fn keep_sampling(self: Arc<Self>) {
        let mut steps = interval_at(Instant::now() + STEP, STEP);
        steps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            steps.tick().await;
            let activity = self.gateway.take_activity().await;
            self.traffic().advance(activity);
        }
    }

    /// Only of routes whose ids contain `filter`.
    pub async fn overview(&self, filter: &str) -> Overview {
        let (filter, replica) = (filter.to_lowercase(), &self.cluster.replica);
        let ask = async |member: covey_raft::Member| {
            let answer = timeout(PATIENCE, replica.inquire(member.id, filter.clone(), PATIENCE)).await.ok()?.ok()?;
            Some((member.name, serde_json::from_str::<Glance>(&answer).ok()?))
        };
        let (cluster, glances) = tokio::join!(self.cluster.status(), join_all(replica.members().into_iter().map(ask)));
        let mut nodes = BTreeMap::from_iter(glances.into_iter().flatten());

        let (mut total, mut by_route) = (Series::default(), BTreeMap::<String, Series>::new());
        for glance in nodes.values_mut() {
            traffic::add(&mut total, &glance.traffic);
            for route in glance.routes.drain(..) {
                traffic::add(by_route.entry(route.id).or_default(), &route.traffic);
            }
        }
        let (config, _) = self.gateway.routing();
        let matching = Vec::from_iter(config.routes.iter().filter(|route| route.id.to_lowercase().contains(&filter)));
        let idle = matching.iter().filter(|route| !by_route.contains_key(&*route.id)).take(MOST_ROUTES);
        let idle = Vec::from_iter(idle.map(|route| (route.id.to_string(), Series::default())));
        let mut routes =
            Vec::from_iter(by_route.into_iter().chain(idle).map(|(id, traffic)| RouteTraffic { id, traffic }));
        routes.sort_by_key(|route| std::cmp::Reverse(traffic::weight(&route.traffic)));
        routes.truncate(MOST_ROUTES);
        Overview {
            time: jiff::Timestamp::now().to_string(),
            cluster,
            nodes,
            step_seconds: STEP.as_secs(),
            traffic: total,
            routes,
            matching_routes: matching.len(),
        }
    }

    async fn glance(&self, filter: &str) -> Glance {
        let certificate = |expiry: covey_tls::Expiry| Certificate {
            owner: expiry.owner,
            file: expiry.file.display().to_string(),
            expires: api::time(expiry.unix_time as u64),
        };
        let (reaches, hears) = self.cluster.contacts().await;
        let traffic = self.traffic();
        Glance {
            version: env!("CARGO_PKG_VERSION").into(),
            reaches,
            hears,
            connections: self.gateway.connections(),
            traffic: traffic.total(),
            certificates: self.gateway.certificates().into_iter().map(certificate).collect(),
            events: self.events.recent(),
            // More than are shown, as a route may rank higher on the other nodes than here.
            routes: traffic.routes(filter, 2 * MOST_ROUTES),
        }
    }

    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
