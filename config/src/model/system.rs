//! The `system` block.

use std::num::NonZeroUsize;
use std::time::Duration;

use crate::reader::Block;
use crate::value::{choice, integer, limit, seconds_or_zero};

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
        }
    }
}

impl System {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let (v4, v7) = (TraceIdFormat::UuidV4, TraceIdFormat::UuidV7);
        let formats = [
            ("uuid", v4),
            ("uuid4", v4),
            ("uuidv4", v4),
            ("uuid-v4", v4),
            ("uuid7", v7),
            ("uuidv7", v7),
            ("uuid-v7", v7),
        ];
        let default = Self::default();
        Self {
            worker_threads: block.get("worker-threads|workers", integer(0..=1024)).and_then(NonZeroUsize::new),
            max_connections: block.get("max-connections", limit).flatten(),
            shutdown_delay: block.get("shutdown-delay-secs", seconds_or_zero).unwrap_or(default.shutdown_delay),
            graceful_shutdown_timeout: block
                .get("graceful-shutdown-timeout-secs", seconds_or_zero)
                .unwrap_or(default.graceful_shutdown_timeout),
            trace_id_format: block.get("trace-id-format", choice(&formats)).unwrap_or(default.trace_id_format),
        }
    }
}
