//! Upstreams as they run: their targets, and the connections to those.

mod checks;
mod dial;
pub(crate) mod h1;
pub(crate) mod h2;
mod names;
mod pool;
mod room;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use checks::Checker;
use covey_balance::{Balancer, Budget, Directives};
use covey_config as config;
use covey_tls::{self as tls, Renewable, TlsError};
use dial::Dialer;
pub(crate) use pool::{Ask, Link, Pool};
use rustls::ClientConfig;

use crate::message::RequestHead;
use crate::node::Node;

pub(crate) struct Upstream {
    pub config: Arc<config::Upstream>,
    /// One for each of the config's targets.
    pub pools: Vec<Arc<Pool>>,
    pub balancer: Balancer,
    pub budget: Arc<Budget>,
    /// How many requests are waiting for a target to fall below its `max-requests`.
    pub waiting: AtomicUsize,
    /// One for each target, if there is a health check.
    checkers: Vec<Arc<Checker>>,
    pub tls: Option<Arc<Renewable<ClientConfig>>>,
}

/// Which versions of HTTP would do for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    H1,
    H2,
    /// As the TLS handshake decides.
    Either,
}

impl Upstream {
    /// Keeps the connections of `previous` to each target that is still reached in the same way.
    pub fn new(
        config: Arc<config::Upstream>,
        directives: Directives,
        previous: Option<&Self>,
    ) -> Result<Self, TlsError> {
        let alike = previous.filter(|old| old.config.tls == config.tls && old.config.http == config.http);
        let tls = match alike {
            Some(old) => old.tls.clone(),
            None => config.tls.as_ref().map(|tls| tls::for_upstream(&config.id, tls)).transpose()?,
        };
        let old_pools: HashMap<_, _> =
            alike.iter().flat_map(|old| &old.pools).map(|pool| (pool.address(), pool)).collect();
        let pool = |target: &config::Target| match old_pools.get(&target.address) {
            Some(&pool) => pool.clone(),
            None => Pool::new(Dialer::new(&config, target.address.clone(), tls.clone()), config.pool),
        };
        let pools: Vec<_> = config.targets.iter().map(pool).collect();
        let balancer = Balancer::new(config.clone(), directives, previous.map(|old| &old.balancer));
        // A checker that lives on keeps its rhythm, however often the config changes.
        let checked_alike = alike.filter(|old| {
            (&old.config.health_check, &old.config.host_header) == (&config.health_check, &config.host_header)
        });
        let old_checkers: HashMap<_, _> = checked_alike
            .iter()
            .flat_map(|old| old.pools.iter().map(|pool| pool.address()).zip(&old.checkers))
            .collect();
        let checker = |(position, pool): (usize, &Arc<Pool>)| match old_checkers.get(pool.address()) {
            Some(&old) => Some(old.clone()),
            None => Checker::new(&config, pool.clone(), balancer.checks(position).clone()),
        };
        let checkers = pools.iter().enumerate().filter_map(checker).collect();
        let budget = previous.map(|old| old.budget.clone()).unwrap_or_default();
        Ok(Self { pools, balancer, budget, waiting: 0.into(), checkers, tls, config })
    }

    /// Called once its revision is certain to be served.
    pub fn take_effect(&self, node: &Node) {
        self.balancer.prime(&node.peers.load());
        self.checkers.iter().for_each(|checker| checker.start(node));
        self.pools.iter().for_each(|pool| pool.set_limits(self.config.pool));
    }

    pub fn protocol_for(&self, request: &RequestHead, is_upgrade: bool) -> Protocol {
        if is_upgrade { Protocol::H1 } else { Protocol::of(&self.config, request.is_grpc()) }
    }
}

impl Protocol {
    fn of(upstream: &config::Upstream, is_grpc: bool) -> Self {
        match upstream.tls {
            _ if !upstream.http.allow_h2 => Self::H1,
            _ if !upstream.http.allow_h1 || is_grpc => Self::H2,
            Some(_) => Self::Either,
            None => Self::H1,
        }
    }
}
