//! The gateway's part in what nodes share: the tick, and what it shows of each target.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use covey_balance::{Condition, Entry, Fact, Peer, Peers, TargetView, Time};
use covey_config::Address;
use tokio::time::Instant;

use crate::node::Node;
use crate::plan::Plan;
use crate::record::{Family, MetricKind};
use crate::upstream::Upstream;
use crate::{Gateway, lock};

/// The moment from which the balancer's time is counted.
#[derive(Clone, Copy)]
pub(crate) struct Epoch {
    instant: Instant,
    unix: Duration,
}

pub struct UpstreamView {
    pub config: Arc<covey_config::Upstream>,
    /// In the order of the config's.
    pub targets: Vec<TargetView>,
    /// With the Unix time at which each was drained.
    pub drained: Vec<(Address, u64)>,
}

/// Logs each change in what this node makes of a target.
#[derive(Default)]
pub(crate) struct Narrator {
    /// The subjects that were in trouble at the last tick. While these stay the same, there is nothing to tell.
    troubled: BTreeMap<u64, Condition>,
    told: HashMap<(Arc<str>, Address), Condition>,
}

impl Epoch {
    pub fn start() -> Self {
        Self { instant: Instant::now(), unix: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default() }
    }

    pub fn at(self, instant: Instant) -> Time {
        instant - self.instant
    }

    pub fn now(self) -> Time {
        self.instant.elapsed()
    }
}

impl Gateway {
    /// To be called every [`covey_balance::ROUND`], and once before the first revision. Takes what the other nodes have
    /// said, and gives what this one has to say.
    pub fn tick(&self, peers: Peers) -> Vec<Entry> {
        let plan = self.node.plan.load_full();
        let now = self.node.started.now();
        let mut report = Vec::new();
        let is_sharing = plan.config.system.share_state;
        let peers = Arc::new(if is_sharing { peers } else { Peers::default() });
        plan.upstreams.values().for_each(|upstream| upstream.balancer.tick(&peers, now, &mut report));
        plan.limiters.values().for_each(|limiter| limiter.tick(&peers, now, &mut report));
        self.node.peers.store(peers);
        lock(&self.narrator).tell(&self.node, &plan, &report);
        if is_sharing { report } else { Vec::new() }
    }

    /// For what the other nodes say between ticks.
    pub fn hear(&self, peers: &Peers) {
        let plan = self.node.plan.load();
        if plan.config.system.share_state {
            plan.upstreams.values().for_each(|upstream| upstream.balancer.hear(peers));
        }
    }

    /// Whether [`Self::recount`] could have anything to say before the next tick.
    pub fn has_lasting_requests(&self) -> bool {
        let plan = self.node.plan.load();
        plan.config.system.share_state
            && plan.upstreams.values().any(|upstream| upstream.balancer.has_lasting_requests())
    }

    /// The counts that other nodes choose by and that have changed since the last tick.
    pub fn recount(&self) -> Vec<Entry> {
        let (plan, mut changes) = (self.node.plan.load(), Vec::new());
        if plan.config.system.share_state {
            plan.upstreams.values().for_each(|upstream| upstream.balancer.recount(&mut changes));
        }
        changes
    }

    /// In the order of the config, with the peers whose opinions they hold.
    pub fn upstreams(&self) -> (Vec<Peer>, Vec<UpstreamView>) {
        let peers = self.node.peers.load_full();
        (peers.list().to_vec(), views(&self.node, &self.node.plan.load_full(), &peers))
    }

    /// The Unix time of this node's [`Time`] zero. It is for showing, never for deciding.
    pub fn epoch(&self) -> Duration {
        self.node.started.unix
    }
}

fn views(node: &Node, plan: &Plan, peers: &Peers) -> Vec<UpstreamView> {
    let view = |config: &Arc<covey_config::Upstream>| {
        let Upstream { config, balancer, .. } = &*plan.upstreams[&config.id];
        let targets =
            (0..config.targets.len()).map(|target| balancer.view(target, peers, node.started.now())).collect();
        UpstreamView { config: config.clone(), targets, drained: balancer.directives.drained.clone() }
    };
    plan.config.upstreams.iter().map(view).collect()
}

/// Trials come and go, and are no news.
fn settled(condition: Condition) -> Option<Condition> {
    match condition {
        Condition::HalfOpen | Condition::Open => Some(Condition::Open),
        Condition::Unhealthy => Some(Condition::Unhealthy),
        Condition::Healthy | Condition::Suspect | Condition::Draining => None,
    }
}

impl Narrator {
    fn tell(&mut self, node: &Node, plan: &Plan, report: &[Entry]) {
        let trouble = |entry: &Entry| match entry.fact {
            Fact::Gate(gate) => Some((entry.subject, settled(gate.condition)?)),
            Fact::Unhealthy { .. } => Some((entry.subject, Condition::Unhealthy)),
            _ => None,
        };
        if std::mem::replace(&mut self.troubled, report.iter().filter_map(trouble).collect()) == self.troubled {
            return;
        }
        let before = std::mem::take(&mut self.told);
        for UpstreamView { config, targets, .. } in views(node, plan, &Peers::default()) {
            for (target, TargetView { own, .. }) in config.targets.iter().zip(targets) {
                let name = (config.id.clone(), target.address.clone());
                let now = settled(own.condition);
                match now {
                    _ if now == before.get(&name).copied() => {}
                    Some(_) => {
                        tracing::warn!(upstream = &*config.id, reason = own.reason, "target {} is down", target.address)
                    }
                    None => tracing::info!(upstream = &*config.id, "target {} is no longer down", target.address),
                }
                self.told.extend(now.map(|condition| (name, condition)));
            }
        }
    }
}

/// This node's own opinions. Scraping every node gives what each sees.
pub(crate) fn metrics(node: &Node, plan: &Plan) -> [Family; 7] {
    use MetricKind::{Counter, Gauge};
    let mut healthy =
        Family::new(Gauge, "target_healthy", "Whether this node sends the target its full share of traffic.");
    let mut trouble = Family::new(
        Gauge,
        "target_trouble_since_seconds",
        "For a target that is not healthy: its state, why, and since when.",
    );
    let mut in_flight = Family::new(Gauge, "target_requests_in_flight", "This node's requests to the target.");
    let mut allowed = Family::new(Gauge, "target_requests_allowed", "This node's share of the target's max-requests.");
    for UpstreamView { config, targets, drained } in views(node, plan, &Peers::default()) {
        for (target, TargetView { own, allowed: share, .. }) in config.targets.iter().zip(targets) {
            let address = target.address.to_string();
            let labels = [("upstream", &*config.id), ("target", &*address)];
            healthy.add(&labels, (own.condition == Condition::Healthy).into());
            in_flight.add(&labels, own.in_flight.into());
            if let Some(share) = share {
                allowed.add(&labels, share.into());
            }
            let drained_at = drained.iter().find(|(drained, _)| *drained == target.address).map(|(_, at)| *at);
            if let Some((reason, since)) =
                own.reason.zip(drained_at.or(own.since.map(|since| (node.started.unix + since).as_secs())))
            {
                trouble
                    .add(&[labels[0], labels[1], ("state", own.condition.name()), ("reason", &reason)], since as f64);
            }
        }
    }
    let mut exceeded =
        Family::new(Counter, "rate_limit_exceeded_total", "Requests over a rate limit, rejected or not.");
    let mut keys = Family::new(Gauge, "rate_limit_keys", "Buckets that this node holds for a rate limit.");
    for ((kind, id), limiter) in &plan.limiters {
        exceeded.add(&[("kind", kind), ("id", id)], limiter.denials() as f64);
        keys.add(&[("kind", kind), ("id", id)], limiter.keys() as f64);
    }
    let peers = Family::single(
        Gauge,
        "sharing_peers",
        "Other nodes whose reports this one takes into account.",
        node.peers.load().list().len() as f64,
    );
    [healthy, trouble, in_flight, allowed, exceeded, keys, peers]
}
