//! Many nodes, their gossip and their backends, on a simulated clock. The decisions are made by `covey-balance` itself,
//! and a seed fixes the whole run.
#![allow(clippy::unwrap_used)]

mod network;
mod traffic;

use std::sync::Arc;

use covey_config::{Config, Document, Upstream};
pub use network::Network;
pub use traffic::{Lengths, Results, Scenario};

/// A config whose upstream has `targets` targets, each with `of_target` in its block, and then `upstream`. Its one route
/// has `route`.
pub fn config(targets: usize, of_target: &str, upstream: &str, route: &str) -> Config {
    let targets: String = (1..=targets).map(|port| format!("target \"10.0.0.1:{port}\" {{ {of_target} }}\n")).collect();
    let text = format!(
        "listeners {{ listener l address=\"[::]:1\" }}; routes {{ route r {{ upstream u; {route} }} }}; upstreams {{ upstream u {{ {targets}{upstream} }} }}"
    );
    Document::parse("simulation", text.as_bytes()).unwrap_or_else(|report| panic!("{report}")).config
}

pub fn upstream(targets: usize, of_target: &str, upstream: &str) -> Arc<Upstream> {
    config(targets, of_target, upstream, "").upstreams.remove(0)
}
