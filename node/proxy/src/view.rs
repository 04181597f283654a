//! One worker's handles on a plan. They are counted without atomics, so that workers do not contend for a hot route.

use std::cell::{OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use covey_balance::Limiter;
use covey_config::{self as config, Limits, TraceIdFormat};
use covey_router::{Cache, CacheStats, Connection, Request, Rewrite};

use crate::chain::Chain;
use crate::client::Peer;
use crate::message::RequestHead;
use crate::plan::Plan;
use crate::record::{AccessLog, RouteTally, UpstreamTally};
use crate::upstream::Upstream;
use crate::worker::Worker;

pub(crate) struct View {
    pub plan: Arc<Plan>,
    pub settings: Rc<Settings>,
    /// In the config's order, each filled when it first matches.
    routes: Vec<OnceCell<Rc<Route>>>,
    cache: RefCell<Cache>,
}

/// What applies to every request.
pub(crate) struct Settings {
    pub limits: Limits,
    pub trace_id_format: TraceIdFormat,
    pub access_log: Option<Arc<AccessLog>>,
}

pub(crate) struct Route {
    pub config: Arc<config::Route>,
    pub max_body_size: u64,
    pub upstream: Option<RoutedUpstream>,
    /// For the limit among its policies.
    pub limiter: Option<Arc<Limiter>>,
    pub chain: Option<Chain>,
    pub tally: Rc<RouteTally>,
}

pub(crate) struct RoutedUpstream {
    pub upstream: Arc<Upstream>,
    pub breaker: Option<usize>,
    pub tally: Rc<UpstreamTally>,
}

impl View {
    pub fn new(plan: Arc<Plan>) -> Self {
        let (config, access_log) = (&plan.config, plan.access_log.clone());
        let settings = Settings { limits: *config.limits, trace_id_format: config.system.trace_id_format, access_log };
        Self {
            settings: settings.into(),
            routes: vec![OnceCell::new(); config.routes.len()],
            cache: Cache::new(config.system.route_cache_size).into(),
            plan,
        }
    }

    /// The route cache holds for as long as the router does.
    pub fn succeeded_by(&self, plan: Arc<Plan>) -> Self {
        let next = Self::new(plan);
        if Arc::ptr_eq(&self.plan.router, &next.plan.router) {
            next.cache.swap(&self.cache);
        }
        next
    }

    /// With the path to send upstream, if that is not the request's own.
    pub fn route(
        &self,
        peer: &Peer,
        client_ip: IpAddr,
        head: &RequestHead,
    ) -> Option<(Rc<Route>, Option<Box<Rewrite>>)> {
        let connection = Connection {
            listener: &peer.listener().id,
            is_tls: peer.endpoint.tls.is_some(),
            sni: peer.sni.get().map(|name| &**name),
            client: SocketAddr::new(client_ip, peer.port),
            local: peer.local,
        };
        let (path, query) = (head.target.path(), head.target.query().unwrap_or_default());
        let request =
            Request { method: &head.method, host: head.host(), path, query, headers: &head.fields, connection };
        let found = self.plan.router.find(&request, &mut self.cache.borrow_mut())?;
        let route = self.routes[found.route]
            .get_or_init(|| self.resolve(&peer.worker, &self.plan.config.routes[found.route]).into());
        Some((route.clone(), self.plan.router.rewrite(found, &request).map(Box::new)))
    }

    pub fn cache_stats(&self) -> CacheStats {
        self.cache.borrow().stats()
    }

    fn resolve(&self, worker: &Worker, config: &Arc<config::Route>) -> Route {
        let upstream = config.upstream().and_then(|id| self.plan.upstreams.get(id));
        let routed = |upstream: &Arc<Upstream>| RoutedUpstream {
            upstream: upstream.clone(),
            breaker: upstream.balancer.breaker_of(&config.id),
            tally: worker.tallies.upstream(&upstream.config.id),
        };
        Route {
            limiter: self.plan.limiters.get(&("route", config.id.clone())).cloned(),
            chain: Chain::of(config, &self.plan),
            config: config.clone(),
            max_body_size: config.policies.max_body_size.unwrap_or(self.settings.limits.max_body_size),
            upstream: upstream.map(routed),
            tally: worker.tallies.route(&config.id),
        }
    }
}
