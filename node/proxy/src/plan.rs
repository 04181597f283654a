//! One revision, ready to serve. A plan never changes; it shares with the one before it whatever stayed the same.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use covey_balance::{Directives, Limiter};
use covey_config::{Address, Config, Filter, FilterAction, Listener, RateLimit, Service, Target};
use covey_router::Router;
use covey_tls::{self as tls, Expiry, Renewable, TlsError};
use rustls::ServerConfig;

use crate::chain::RunningAgent;
use crate::node::Node;
use crate::record::AccessLog;
use crate::upstream::Upstream;

#[derive(Default)]
pub(crate) struct Plan {
    /// Zero before the first.
    pub revision: u64,
    pub config: Arc<Config>,
    pub router: Arc<Router>,
    pub endpoints: Vec<Arc<Endpoint>>,
    pub upstreams: HashMap<Arc<str>, Arc<Upstream>>,
    pub filters: HashMap<Arc<str>, Arc<Filter>>,
    pub agents: HashMap<Arc<str>, Arc<RunningAgent>>,
    pub limiters: HashMap<LimitName, Arc<Limiter>>,
    pub access_log: Option<Arc<AccessLog>>,
}

/// `route` or `filter`, and the id of the one that has the limit.
pub(crate) type LimitName = (&'static str, Arc<str>);

/// What a plan is made of besides its config.
#[derive(Clone, Default)]
pub struct Orders {
    /// Signs sticky cookies.
    pub cookie_key: Arc<[u8]>,
    /// Cookies under these are still good.
    pub other_cookie_keys: Vec<Arc<[u8]>>,
    /// By upstream id, with the Unix time at which each target was drained.
    pub drained: HashMap<String, Vec<(Address, u64)>>,
    /// By upstream id.
    pub discovered: HashMap<Arc<str>, Arc<[Target]>>,
}

/// A listener as this node runs it.
pub(crate) struct Endpoint {
    pub config: Arc<Listener>,
    /// The config's address, unless the node has moved it.
    pub address: SocketAddr,
    pub tls: Option<Arc<Renewable<ServerConfig>>>,
}

/// Why this node cannot serve a valid config. It goes on with the revision that it had.
#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("{kind} {id:?}: {error}")]
    Tls { kind: &'static str, id: Arc<str>, error: TlsError },
    #[error("listener {id:?} cannot listen on {address}: {error}")]
    Listen { id: Arc<str>, address: SocketAddr, error: io::Error },
    #[error("route {id:?} cannot serve files from {root}: {error}")]
    StaticRoot { id: Arc<str>, root: PathBuf, error: io::Error },
    #[error("cannot open the access log {path}: {error}")]
    AccessLog { path: PathBuf, error: io::Error },
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

impl Plan {
    /// Reads files, and so blocks.
    pub fn build(
        revision: u64,
        config: Arc<Config>,
        orders: &Orders,
        previous: &Self,
        node: &Node,
    ) -> Result<Self, BuildError> {
        // Then only targets have changed, and nothing else may stand in their way.
        let is_same_config = Arc::ptr_eq(&config, &previous.config);
        for route in config.routes.iter().filter(|_| !is_same_config) {
            if let Service::Static(files) = &route.service {
                let unusable = |error| BuildError::StaticRoot { id: route.id.clone(), root: files.root.clone(), error };
                files.root.join(".").metadata().map_err(unusable)?;
            }
        }
        let mut route_breakers: HashMap<_, Vec<_>> = HashMap::new();
        for route in &config.routes {
            if let Some((upstream, breaker)) = route.upstream().zip(route.circuit_breaker.as_ref()) {
                route_breakers.entry(upstream).or_default().push((route.id.clone(), breaker.clone()));
            }
        }
        let upstream = |config: &Arc<covey_config::Upstream>| {
            let found = orders.discovered.get(&config.id);
            let config = &found.map_or_else(|| config.clone(), |found| config.with_targets(found).into());
            let directives = Directives {
                route_breakers: route_breakers.get(&*config.id).cloned().unwrap_or_default(),
                drained: orders.drained.get(&*config.id).cloned().unwrap_or_default(),
                cookie_key: orders.cookie_key.clone(),
                other_cookie_keys: orders.other_cookie_keys.clone(),
            };
            let upstream = match previous.upstreams.get(&config.id) {
                Some(old) if old.config == *config && old.balancer.directives == directives => Ok(old.clone()),
                old => Upstream::new(config.clone(), directives, old.map(|old| &**old)).map(Arc::new),
            };
            Ok((
                config.id.clone(),
                upstream.map_err(|error| BuildError::Tls { kind: "upstream", id: config.id.clone(), error })?,
            ))
        };
        Ok(Self {
            revision,
            router: if is_same_config { previous.router.clone() } else { Router::new(&config).into() },
            endpoints: config
                .listeners
                .iter()
                .map(|listener| previous.endpoint(listener, node))
                .collect::<Result<_, _>>()?,
            upstreams: config.upstreams.iter().map(upstream).collect::<Result<_, _>>()?,
            filters: config.filters.iter().map(|filter| (filter.id.clone(), filter.clone())).collect(),
            agents: config
                .agents
                .iter()
                .map(|agent| Ok((agent.id.clone(), previous.agent(agent, node)?)))
                .collect::<Result<_, _>>()?,
            limiters: previous.limiters(&config, node),
            access_log: previous.access_log(&config, node)?,
            config,
        })
    }

    /// Those of listeners and of upstreams.
    pub fn certificates(&self) -> Vec<Expiry> {
        let of_listeners = self.endpoints.iter().flat_map(|endpoint| &endpoint.tls).flat_map(|tls| tls.expiries());
        of_listeners
            .chain(self.upstreams.values().flat_map(|upstream| &upstream.tls).flat_map(|tls| tls.expiries()))
            .collect()
    }

    pub fn has(&self, endpoint: &Arc<Endpoint>) -> bool {
        self.endpoints.iter().any(|ours| Arc::ptr_eq(ours, endpoint))
    }

    fn endpoint(&self, config: &Arc<Listener>, node: &Node) -> Result<Arc<Endpoint>, BuildError> {
        let tls = match self.endpoints.iter().find(|old| old.config.id == config.id) {
            Some(old) if old.config == *config => return Ok(old.clone()),
            Some(old) if old.config.tls == config.tls => Ok(old.tls.clone()),
            _ => config.tls.as_ref().map(|tls| tls::for_listener(&config.id, tls)).transpose(),
        };
        let tls = tls.map_err(|error| BuildError::Tls { kind: "listener", id: config.id.clone(), error })?;
        let address = node.moved_listeners.get(&*config.id).copied().unwrap_or(config.address);
        Ok(Endpoint { config: config.clone(), address, tls }.into())
    }

    fn agent(&self, config: &Arc<covey_config::Agent>, node: &Node) -> Result<Arc<RunningAgent>, BuildError> {
        match self.agents.get(&config.id) {
            Some(old) if old.client.config == *config => Ok(old.clone()),
            old => {
                let client = covey_agent::Agent::new(config.clone(), &node.name);
                let client = client.map_err(|error| BuildError::Tls { kind: "agent", id: config.id.clone(), error })?;
                Ok(RunningAgent { client: client.into(), tally: old.map(|old| old.tally.clone()).unwrap_or_default() }
                    .into())
            }
        }
    }

    /// A limit keeps its buckets for as long as its settings stay the same.
    fn limiters(&self, config: &Config, node: &Node) -> HashMap<LimitName, Arc<Limiter>> {
        let of_routes = config
            .routes
            .iter()
            .filter_map(|route| Some((("route", route.id.clone()), route.policies.rate_limit.as_ref()?)));
        let of_filters = config.filters.iter().filter_map(|filter| match &filter.action {
            FilterAction::RateLimit(limit) => Some((("filter", filter.id.clone()), limit)),
            _ => None,
        });
        let limiter = |(name, limit): (LimitName, &RateLimit)| {
            let limiter = self.limiters.get(&name).filter(|old| old.config == *limit).cloned().unwrap_or_else(|| {
                let limiter = Limiter::new(&format!("{} {}", name.0, name.1), limit.clone());
                limiter.tick(&node.peers.load(), node.started.now(), &mut Vec::new());
                limiter.into()
            });
            (name, limiter)
        };
        of_routes.chain(of_filters).map(limiter).collect()
    }

    fn access_log(&self, config: &Config, node: &Node) -> Result<Option<Arc<AccessLog>>, BuildError> {
        match (&config.observability.access_log, &self.access_log) {
            (None, _) => Ok(None),
            (Some(wanted), Some(open)) if open.config == *wanted => Ok(Some(open.clone())),
            (Some(wanted), _) => match AccessLog::open(wanted.clone(), node.dropped_log_lines.clone()) {
                Ok(log) => Ok(Some(log.into())),
                Err(error) => Err(BuildError::AccessLog { path: wanted.file.clone().unwrap_or_default(), error }),
            },
        }
    }
}

impl Endpoint {
    /// Whether a peer is a proxy whose forwarding headers are believed.
    pub fn trusts(&self, ip: IpAddr) -> bool {
        self.config.trusted_proxies.iter().any(|network| network.contains(&ip))
    }
}
