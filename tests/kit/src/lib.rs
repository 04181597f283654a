//! Real Covey processes, backends and clients, for tests and benchmarks.
//!
//! Everything here listens on loopback, on a port of its own, and stops when it is dropped. A helper that cannot do its
//! job panics with what it knows.
#![allow(clippy::unwrap_used)]

mod backend;
mod body;
mod browser;
mod certs;
mod client;
mod cluster;
mod node;
mod process;
mod raw;
mod relay;
mod traffic;
mod wait;

pub use backend::{Backend, Seen};
pub use body::{Body, Feeder, channel, full};
pub use browser::Browser;
pub use certs::{Authority, Identity};
pub use client::{Client, Reply, get, request};
pub use cluster::Cluster;
pub use node::{Covey, Node};
pub use process::{Output, Process, memory_of, run};
pub use raw::{Raw, RawServer};
pub use relay::Relay;
pub use traffic::Traffic;
pub use wait::{PATIENCE, eventually, free_address, in_time};
