//! The `covey` binary in real processes, with real clients and servers.
#![allow(clippy::unwrap_used)]

mod access;
mod agents;
mod auth;
mod balancing;
mod cluster;
mod commands;
mod disaster;
mod discovery;
mod exchange;
mod files;
mod filters;
mod formation;
mod framing;
mod grpc;
mod health;
mod history;
mod http2;
mod kong_plugins;
mod limits;
mod members;
mod openapi;
mod pool;
mod proxying;
mod records;
mod retries;
mod revisions;
mod routing;
mod setup;
mod sharing;
mod shutdown;
mod streams;
mod timeouts;
mod tls_listeners;
mod tls_upstreams;
