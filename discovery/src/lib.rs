//! Finds the targets of upstreams in DNS, Consul and Kubernetes.
//!
//! Each upstream's source is followed by a task of its own, so one that is slow holds up no other. Whatever goes wrong
//! with a source, the targets that it last gave stay.

mod consul;
mod directory;
mod dns;
mod feed;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod store;

pub use directory::{Directory, Watches};
pub use feed::Finding;
