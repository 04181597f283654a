//! One worker's handles on a plan. They are counted without atomics, so that workers do not contend for a hot route.

use std::cell::{OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use covey_config::{Limits, TraceIdFormat};
use covey_router::{Cache, CacheStats, Connection, Request, Rewrite};

use crate::client::Peer;
use crate::message::RequestHead;
use crate::plan::Plan;
use crate::record::AccessLog;
use crate::route::Route;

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
            .get_or_init(|| Route::new(&self.plan.config.routes[found.route], &self.plan, &peer.worker.tallies).into());
        Some((route.clone(), self.plan.router.rewrite(found, &request).map(Box::new)))
    }

    pub fn cache_stats(&self) -> CacheStats {
        self.cache.borrow().stats()
    }
}
