//! Covey's data plane: listeners, the request pipeline, and connections to upstreams.
//!
//! A request never waits for anything but its client and its upstream. It reads one immutable plan, and writes only to
//! memory that belongs to its own worker, unless the config asks for a limit or a choice that spans workers.
//!
//! To follow a request, read `port` (accept), `client` (HTTP/1 and HTTP/2), `pipeline`, `upstream`, then `record`.

mod admission;
mod chain;
mod client;
mod fault;
mod gateway;
mod h1;
mod h2_body;
mod message;
mod node;
mod pages;
mod pipeline;
mod plan;
mod port;
mod record;
mod route;
mod sharing;
mod upstream;
mod view;
mod watchdog;
mod wire;
mod worker;

pub use gateway::{Gateway, Options, RouteCacheStats};
pub use pages::Page;
pub use plan::{BuildError, Orders};
pub use record::{Activity, Family, MetricKind};
pub use sharing::UpstreamView;

/// The state behind every lock here stays valid at each step, so a panic elsewhere is no reason to give it up.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
