//! The `system` block.

use std::num::NonZeroUsize;
use std::time::Duration;

use crate::reader::Block;
use crate::value::{integer, seconds_or_zero};

/// Settings of the process as a whole.
#[derive(Clone, Debug, PartialEq)]
pub struct System {
    /// Absent means one for each core.
    pub worker_threads: Option<NonZeroUsize>,
    /// How long requests in flight get to finish when the node stops.
    pub graceful_shutdown_timeout: Duration,
}

impl Default for System {
    fn default() -> Self {
        Self { worker_threads: None, graceful_shutdown_timeout: Duration::from_secs(30) }
    }
}

impl System {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let default = Self::default();
        Self {
            worker_threads: block.get("worker-threads|workers", integer(0..=1024)).and_then(NonZeroUsize::new),
            graceful_shutdown_timeout: block
                .get("graceful-shutdown-timeout-secs", seconds_or_zero)
                .unwrap_or(default.graceful_shutdown_timeout),
        }
    }
}
