//! Upstreams as they run: their targets, and the connections to those.

mod dial;
pub(crate) mod h1;
pub(crate) mod h2;
mod names;
mod pool;

use std::collections::HashMap;
use std::sync::Arc;

use covey_balance::{Balancer, Budget};
use covey_config as config;
use dial::Dialer;
pub(crate) use pool::{Ask, Link, Pool};
use rustls::ClientConfig;

use crate::message::RequestHead;
use crate::tls::{self, Renewable, TlsError};

pub(crate) struct Upstream {
    pub config: Arc<config::Upstream>,
    /// One for each of the config's targets.
    pub pools: Vec<Arc<Pool>>,
    pub balancer: Balancer,
    pub budget: Arc<Budget>,
    tls: Option<Arc<Renewable<ClientConfig>>>,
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
    pub fn new(config: Arc<config::Upstream>, previous: Option<&Self>) -> Result<Self, TlsError> {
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
        let pools = config.targets.iter().map(pool).collect();
        let budget = previous.map(|old| old.budget.clone()).unwrap_or_default();
        Ok(Self { pools, balancer: Balancer::new(&config), budget, tls, config })
    }

    /// Called once its revision is certain to be served.
    pub fn take_effect(&self) {
        self.pools.iter().for_each(|pool| pool.set_limits(self.config.pool));
    }

    pub fn protocol_for(&self, request: &RequestHead, is_upgrade: bool) -> Protocol {
        let http = self.config.http;
        match self.tls {
            _ if is_upgrade || !http.allow_h2 => Protocol::H1,
            _ if !http.allow_h1 || request.is_grpc() => Protocol::H2,
            Some(_) => Protocol::Either,
            None => Protocol::H1,
        }
    }
}
