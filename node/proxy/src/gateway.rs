//! The data plane from the outside: give it revisions, ask it how it is, and stop it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use covey_config::{Builtin, Config};
use covey_router::Router;
use futures_util::future::join_all;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::admission::Admission;
use crate::node::Node;
use crate::pages::Page;
use crate::plan::{BuildError, Orders, Plan};
use crate::port::Port;
use crate::record::{Activity, Family, Gone};
use crate::sharing::{Epoch, Narrator};
use crate::worker::Handle;

/// How long a revision waits for the host names that it introduces. A slower one is resolved while it serves.
const NAME_PATIENCE: Duration = Duration::from_millis(500);
const LOG_PATIENCE: Duration = Duration::from_secs(1);

/// What differs from node to node.
pub struct Options {
    /// For the access log.
    pub node_name: String,
    /// Addresses that take the place of the configured ones, by listener id.
    pub moved_listeners: HashMap<String, SocketAddr>,
    /// Called at each scrape, for metrics from outside the data plane.
    pub other_metrics: Box<dyn Fn() -> Vec<Family> + Send + Sync>,
}

#[derive(Debug, Default)]
pub struct RouteCacheStats {
    pub workers: usize,
    pub entries: usize,
    pub capacity: usize,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub hits_by_route: HashMap<Arc<str>, u64>,
}

/// Serves requests on threads of its own. Lookups and the watching of files run on the caller's runtime.
pub struct Gateway {
    pub(crate) node: Arc<Node>,
    pub(crate) narrator: std::sync::Mutex<Narrator>,
    ports: Mutex<Vec<Port>>,
}

impl Gateway {
    /// It listens on nothing until it is given a revision.
    pub fn new(Options { node_name, moved_listeners, other_metrics }: Options) -> Self {
        let (plan, workers, active_workers, in_flight, dropped_log_lines, is_leaving, is_closing) = Default::default();
        let node = Node {
            name: node_name,
            moved_listeners,
            other_metrics,
            control: tokio::runtime::Handle::current(),
            plan,
            started: Epoch::start(),
            peers: Default::default(),
            workers,
            active_workers,
            admission: Admission::new(),
            in_flight,
            dropped_log_lines,
            is_leaving,
            is_closing,
        };
        Self { node: node.into(), narrator: Default::default(), ports: Mutex::default() }
    }

    /// When this succeeds, every request that starts is served by `config`. When it fails, nothing has changed.
    /// Given the same `config` again, it changes only what `orders` do.
    pub async fn serve(&self, revision: u64, config: Arc<Config>, orders: Orders) -> Result<(), BuildError> {
        let mut ports = self.ports.lock().await;
        if self.node.is_closing.load(Relaxed) {
            return Ok(());
        }
        let (node, old) = (self.node.clone(), self.node.plan.load_full());
        let build = spawn_blocking(move || Plan::build(revision, config, &orders, &node.plan.load_full(), &node));
        let plan = Arc::new(build.await.map_err(|error| BuildError::Thread(error.into()))??);
        let is_changed = |id: &Arc<str>| old.upstreams.get(id).is_none_or(|old| !Arc::ptr_eq(old, &plan.upstreams[id]));
        let changed: Vec<_> =
            plan.upstreams.iter().filter(|(id, _)| is_changed(id)).map(|(_, upstream)| upstream).collect();
        let lookups = async {
            for pool in changed.iter().flat_map(|upstream| &upstream.pools) {
                pool.looked_up().await;
            }
        };
        let _ = timeout(NAME_PATIENCE, lookups).await;
        let workers = self.start_workers(&plan.config).map_err(BuildError::Thread)?;
        let opened = bind_new(&plan, &ports)?;

        // Nothing fails from here on.
        changed.iter().for_each(|upstream| upstream.take_effect(&self.node));
        self.node.active_workers.store(workers, Relaxed);
        self.node.plan.store(plan.clone());
        let mut leaving = Vec::new();
        for mut port in std::mem::take(&mut *ports).into_iter().chain(opened) {
            match plan.endpoints.iter().find(|endpoint| endpoint.address == port.address()) {
                Some(endpoint) => {
                    port.serve(endpoint, &self.node.workers.load()[0]);
                    ports.push(port);
                }
                None => leaving.push(port.close()),
            }
        }
        join_all(leaving).await;

        let gone = Arc::new(Gone::between(&old.config, &plan.config));
        let listeners_changed = old.endpoints.iter().any(|endpoint| !plan.has(endpoint));
        let catch_up = self.node.on_every_worker(move |worker| {
            // Letting go of the old plan now leaves the freeing of it to this thread.
            worker.view();
            worker.tallies.forget(&gone);
            if listeners_changed {
                worker.dismiss_outdated();
            }
        });
        catch_up.await;
        Ok(())
    }

    /// Each listener's id and the address that it has on this node.
    pub fn listeners(&self) -> Vec<(Arc<str>, SocketAddr)> {
        self.node.plan.load().endpoints.iter().map(|endpoint| (endpoint.config.id.clone(), endpoint.address)).collect()
    }

    /// The config that is being served, with its routes ready for matching.
    pub fn routing(&self) -> (Arc<Config>, Arc<Router>) {
        let plan = self.node.plan.load();
        (plan.config.clone(), plan.router.clone())
    }

    pub fn certificates(&self) -> Vec<covey_tls::Expiry> {
        self.node.plan.load().certificates()
    }

    pub fn connections(&self) -> usize {
        self.node.admission.open()
    }

    /// Since the last call, by route and worker. Requests that matched no route are under the empty id.
    pub async fn take_activity(&self) -> Vec<(Arc<str>, Activity)> {
        self.node.on_every_worker(|worker| worker.tallies.take_activity()).await.concat()
    }

    /// What a route with this handler would answer.
    pub async fn page(&self, handler: Builtin) -> Option<Page> {
        self.node.page(handler).await
    }

    /// The route caches of all workers together, since the last revision.
    pub async fn route_cache_stats(&self) -> RouteCacheStats {
        let active = self.node.active_workers.load(Relaxed);
        let of_workers =
            self.node.on_every_worker(|worker| (worker.view().plan.clone(), worker.view().cache_stats())).await;
        let mut total = RouteCacheStats::default();
        for (plan, stats) in of_workers.into_iter().take(active) {
            let routes = plan.config.routes.iter().zip(&stats.hits_by_route).filter(|(_, hits)| **hits > 0);
            routes.for_each(|(route, hits)| *total.hits_by_route.entry(route.id.clone()).or_default() += hits);
            total.workers += 1;
            total.entries += stats.entries;
            total.capacity += stats.capacity;
            total.hits += stats.hits;
            total.misses += stats.misses;
            total.evictions += stats.evictions;
        }
        total
    }

    /// Fails `/-/ready` from now on, so that balancers in front stop sending. Whatever still comes is served.
    pub fn withdraw(&self) {
        self.node.is_leaving.store(true, Relaxed);
    }

    pub fn reopen_access_log(&self) {
        if let Some(log) = &self.node.plan.load().access_log {
            log.reopen();
        }
    }

    /// Stops being ready, stops accepting, and waits for the requests in flight. Returns how many connections were
    /// still open when the grace period ended.
    pub async fn shut_down(&self) -> usize {
        self.withdraw();
        let plan = self.node.plan.load_full();
        sleep(plan.config.system.shutdown_delay).await;

        let mut ports = self.ports.lock().await;
        self.node.is_closing.store(true, Relaxed);
        join_all(ports.drain(..).map(Port::close)).await;
        drop(ports);
        self.node.on_every_worker(|worker| worker.dismiss_outdated()).await;
        let _ = timeout(plan.config.system.graceful_shutdown_timeout, self.node.admission.emptied()).await;

        self.node.on_every_worker(|worker| worker.log_buffer.flush()).await;
        if let Some(log) = &self.node.plan.load_full().access_log {
            let _ = timeout(LOG_PATIENCE, log.written()).await;
        }
        self.node.admission.open()
    }

    /// Returns how many the config wants.
    fn start_workers(&self, config: &Config) -> std::io::Result<usize> {
        let wanted = config.system.worker_threads.map_or_else(std::thread::available_parallelism, Ok)?.get();
        let mut workers = Vec::clone(&self.node.workers.load());
        for index in workers.len()..wanted {
            workers.push(Handle::spawn(index, self.node.clone())?);
        }
        self.node.workers.store(workers.into());
        Ok(wanted)
    }
}

fn bind_new(plan: &Plan, open: &[Port]) -> Result<Vec<Port>, BuildError> {
    let leaving: Vec<_> =
        open.iter().filter(|port| plan.endpoints.iter().all(|new| new.address != port.address())).collect();
    let mut unclaimed: Vec<_> = open.iter().map(Port::address).collect();
    let mut opened = Vec::new();
    for endpoint in &plan.endpoints {
        // An open port serves one listener. A second that was moved to the same address must fail to bind.
        if let Some(index) = unclaimed.iter().position(|&address| address == endpoint.address) {
            unclaimed.swap_remove(index);
            continue;
        }
        let failed = |error| BuildError::Listen { id: endpoint.config.id.clone(), address: endpoint.address, error };
        opened.push(Port::bind(endpoint, &leaving).map_err(failed)?);
    }
    Ok(opened)
}
