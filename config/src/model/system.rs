//! The `system` block.

use std::num::NonZeroUsize;
use std::time::Duration;

use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{choice, flag, integer, limit, seconds_or_zero};

/// Settings of the process as a whole.
#[derive(Clone, Debug, PartialEq)]
pub struct System {
    /// Absent means one for each core.
    pub worker_threads: Option<NonZeroUsize>,
    /// Client connections on one node.
    pub max_connections: Option<usize>,
    /// How long a node that is told to stop goes on accepting while it reports that it is not ready.
    pub shutdown_delay: Duration,
    /// How long requests in flight get to finish after that.
    pub graceful_shutdown_timeout: Duration,
    pub trace_id_format: TraceIdFormat,
    /// How many answers of the router each worker remembers.
    pub route_cache_size: usize,
    /// If not, each node balances and limits as if it were alone.
    pub share_state: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceIdFormat {
    UuidV4,
    /// Sorts by time.
    UuidV7,
}

impl Default for System {
    fn default() -> Self {
        Self {
            worker_threads: None,
            max_connections: None,
            shutdown_delay: Duration::ZERO,
            graceful_shutdown_timeout: Duration::from_secs(30),
            trace_id_format: TraceIdFormat::UuidV4,
            route_cache_size: 1000,
            share_state: true,
        }
    }
}

impl System {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        block.lacks(Risk::Safe, &["daemon", "pid-file", "working-directory"]);
        block.lacks_with(Risk::Safe, "auto-reload", "send SIGHUP to a single node, or use `covey apply`");
        block.lacks_with(Risk::GuardsAccess, "user|group", "start Covey as that user, and remove this");
        let default = Self::default();
        Self {
            worker_threads: block.get("worker-threads|workers", integer(0..=1024)).and_then(NonZeroUsize::new),
            max_connections: block.get("max-connections", limit).flatten(),
            shutdown_delay: block.get("shutdown-delay-secs", seconds_or_zero).unwrap_or(default.shutdown_delay),
            graceful_shutdown_timeout: block
                .get("graceful-shutdown-timeout-secs", seconds_or_zero)
                .unwrap_or(default.graceful_shutdown_timeout),
            trace_id_format: trace_id_format(block).unwrap_or(default.trace_id_format),
            share_state: block.get("share-state", flag).unwrap_or(default.share_state),
            route_cache_size: block
                .get("route-cache-size", integer(0..=10_000_000))
                .unwrap_or(default.route_cache_size),
        }
    }
}

fn trace_id_format(block: &mut Block<'_>) -> Option<TraceIdFormat> {
    let (v4, v7) = (Some(TraceIdFormat::UuidV4), Some(TraceIdFormat::UuidV7));
    let uuids =
        [("uuid", v4), ("uuid4", v4), ("uuidv4", v4), ("uuid-v4", v4), ("uuid7", v7), ("uuidv7", v7), ("uuid-v7", v7)];
    let format = block.get("trace-id-format", choice(&[&uuids[..], &[("tinyflake", None)]].concat()))?;
    if format.is_none() {
        block.lacks_value(Risk::Safe, "trace-id-format", "tinyflake", "trace ids are UUIDs");
    }
    format
}
