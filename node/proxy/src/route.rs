//! A route as one worker serves it, with all that its config names looked up.
//!
//! Among thousands of routes, each further place that a request reads is a miss in the processor's cache. So what every
//! request asks is answered here, and the config is read only for the parts that a route is known to have.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use covey_balance::Limiter;
use covey_config::{self as config, HeaderEdits, KongRoute, RetryPolicy};

use crate::chain::Chain;
use crate::plan::Plan;
use crate::record::{RouteTally, Tallies, UpstreamTally};
use crate::upstream::Upstream;

pub(crate) struct Route {
    pub config: Arc<config::Route>,
    pub max_body_size: u64,
    pub allows_websocket: bool,
    pub adds_security_headers: bool,
    pub upstream: Option<RoutedUpstream>,
    /// For the limit among its policies.
    pub limiter: Option<Arc<Limiter>>,
    pub chain: Option<Chain>,
    pub tally: Rc<RouteTally>,
    has: Parts,
}

pub(crate) struct RoutedUpstream {
    pub upstream: Arc<Upstream>,
    pub breaker: Option<usize>,
    pub tally: Rc<UpstreamTally>,
}

struct Parts {
    kong: bool,
    timeout: bool,
    retry_policy: bool,
    request_edits: bool,
    response_edits: bool,
}

impl Route {
    pub fn new(config: &Arc<config::Route>, plan: &Plan, tallies: &Tallies) -> Self {
        let policies = &config.policies;
        let routed = |upstream: &Arc<Upstream>| RoutedUpstream {
            upstream: upstream.clone(),
            breaker: upstream.balancer.breaker_of(&config.id),
            tally: tallies.upstream(&upstream.config.id),
        };
        Self {
            config: config.clone(),
            max_body_size: policies.max_body_size.unwrap_or(plan.config.limits.max_body_size),
            allows_websocket: config.websocket,
            adds_security_headers: policies.security_headers,
            upstream: config.upstream().and_then(|id| plan.upstreams.get(id)).map(routed),
            limiter: plan.limiters.get(&("route", config.id.clone())).cloned(),
            chain: Chain::of(config, plan),
            tally: tallies.route(&config.id),
            has: Parts {
                kong: config.kong().is_some(),
                timeout: policies.timeout.is_some(),
                retry_policy: config.retry_policy.is_some(),
                request_edits: policies.request_headers != HeaderEdits::default(),
                response_edits: policies.response_headers != HeaderEdits::default(),
            },
        }
    }

    pub fn kong(&self) -> Option<&KongRoute> {
        self.config_if(self.has.kong)?.kong()
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.config_if(self.has.timeout)?.policies.timeout
    }

    pub fn retry_policy(&self) -> Option<&RetryPolicy> {
        self.config_if(self.has.retry_policy)?.retry_policy.as_ref()
    }

    pub fn request_edits(&self) -> Option<&HeaderEdits> {
        Some(&self.config_if(self.has.request_edits)?.policies.request_headers)
    }

    pub fn response_edits(&self) -> Option<&HeaderEdits> {
        Some(&self.config_if(self.has.response_edits)?.policies.response_headers)
    }

    fn config_if(&self, has_part: bool) -> Option<&config::Route> {
        has_part.then_some(&self.config)
    }
}
