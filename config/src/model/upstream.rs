//! The `upstream` block.

use std::collections::HashSet;
use std::sync::Arc;

use super::address::address;
use super::{
    Address, Breaker, ConnectionPool, Discovery, Dns, HealthCheck, HttpVersions, LoadBalancing, RetryBudget, Source,
    Timeouts, UpstreamTls, header_value,
};
use crate::problem::{Finding, Span};
use crate::reader::Block;
use crate::value::{integer, scalar_text};

/// A pool of servers that do the same job.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub id: Arc<str>,
    /// Those that the config lists.
    pub targets: Vec<Target>,
    pub discovery: Option<Discovery>,
    pub load_balancing: LoadBalancing,
    pub health_check: Option<HealthCheck>,
    pub passive_health: Option<Breaker>,
    pub circuit_breaker: Option<Breaker>,
    /// The `Host` of requests that do not bring their own. Absent means the target's address.
    pub host_header: Option<String>,
    pub timeouts: Timeouts,
    pub pool: ConnectionPool,
    pub tls: Option<UpstreamTls>,
    pub http: HttpVersions,
    pub retry_budget: RetryBudget,
}

/// One server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub address: Address,
    /// Its share of requests, relative to the other targets. At least 1.
    pub weight: u16,
    /// In flight, from all nodes together.
    pub max_requests: Option<u32>,
    /// Shown to operators.
    pub metadata: Vec<(String, String)>,
}

impl Upstream {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Self {
        let (backends, discovery) = block.block("discovery", Discovery::read).unwrap_or_default();
        let mut upstream = Self {
            id,
            targets: targets(block, backends),
            discovery,
            load_balancing: block.block("load-balancing", LoadBalancing::read).unwrap_or_default(),
            health_check: block.block("health-check", HealthCheck::read),
            passive_health: Breaker::read_passive(block),
            circuit_breaker: block.block("circuit-breaker", Breaker::read),
            host_header: block.get("host-header", header_value),
            timeouts: block.block("timeouts", Timeouts::read).unwrap_or_default(),
            pool: block.block("connection-pool", ConnectionPool::read).unwrap_or_default(),
            tls: block.block("tls", UpstreamTls::read),
            http: HttpVersions::read(block),
            retry_budget: block.block("retry-budget", RetryBudget::read).unwrap_or_default(),
        };
        upstream.name_targets_after_their_source();
        upstream
    }

    /// With `found` after the listed targets. Of two with one address, the listed one holds.
    pub fn with_targets(&self, found: &[Target]) -> Self {
        let listed: HashSet<_> = self.targets.iter().map(|target| &target.address).collect();
        let found = found.iter().filter(|target| !listed.contains(&target.address));
        Self { targets: self.targets.iter().chain(found).cloned().collect(), ..self.clone() }
    }

    /// Servers that are found by a host name expect that name, not their address.
    fn name_targets_after_their_source(&mut self) {
        if let Some(Discovery { source: Source::Dns(Dns { name, port: Some(port), .. }), .. }) = &self.discovery
            && self.targets.is_empty()
        {
            let (name, usual_port) = (name.trim_end_matches('.'), if self.tls.is_some() { 443 } else { 80 });
            self.host_header.get_or_insert(if *port == usual_port { name.into() } else { format!("{name}:{port}") });
            if let Some(tls) = &mut self.tls {
                tls.sni.get_or_insert(name.into());
            }
        }
    }
}

impl Target {
    pub fn at(address: Address) -> Self {
        Self { address, weight: 1, max_requests: None, metadata: Vec::new() }
    }
}

fn targets(block: &mut Block<'_>, backends: Vec<Address>) -> Vec<Target> {
    let mut found = block.blocks("target", target);
    found.extend(block.blocks("targets", |list| list.blocks("target", target)).into_iter().flatten());
    for (key, addresses) in [("address", block.list("address", address)), ("discovery", backends)] {
        found.extend(addresses.into_iter().map(|address| Some((Target::at(address), block.span_of(key)))));
    }
    if found.is_empty() && !block.has("address|discovery") {
        let message = format!("{} has no target", block.title());
        block.report(Finding::error(block.span(), message).hint("add a line such as `target \"127.0.0.1:3000\"`"));
    }
    found.sort_by_key(|target| target.as_ref().map(|(_, span)| span.start));
    let mut seen = HashSet::new();
    for (target, span) in found.iter().flatten() {
        if !seen.insert(&target.address) {
            let message = format!("{} is listed twice", target.address);
            block.report(Finding::error(*span, message).hint("to send it more requests, give it a `weight`"));
        }
    }
    found.into_iter().flatten().map(|(target, _)| target).collect()
}

fn target(block: &mut Block<'_>) -> Option<(Target, Span)> {
    let address = block.argument_or("address", "\"127.0.0.1:3000\"", address);
    let weight = block.get("weight", integer(1..=u16::MAX)).unwrap_or(1);
    let max_requests = block.get("max-requests", integer(1..=10_000_000));
    let metadata = block.block("metadata", |pairs| pairs.pairs(scalar_text, scalar_text)).unwrap_or_default();
    Some((Target { address: address?, weight, max_requests, metadata }, block.span_of("address")))
}
