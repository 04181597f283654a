//! The `covey` binary in real processes, with real clients and servers.
#![allow(clippy::unwrap_used)]

mod cluster;
mod commands;
mod formation;
mod proxying;
mod revisions;
mod setup;
