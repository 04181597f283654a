//! The limits that a request must meet before it is routed.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use covey_config::Limits;

use crate::client::Peer;
use crate::fault::{Failure, Fault};
use crate::message::RequestHead;
use crate::record::Tallies;

/// Counts a request for as long as it is being served.
pub(super) struct InFlight<'a> {
    tallies: &'a Tallies,
    /// All workers write to the node's count, so it is kept only when there is a limit on it.
    node: Option<&'a AtomicUsize>,
}

pub(super) fn admit<'a>(peer: &'a Peer, limits: &Limits, head: &RequestHead) -> Result<InFlight<'a>, Failure> {
    if head.fields.len() > limits.max_header_count {
        return Err(Fault::TooManyHeaders.into());
    }
    if head.fields.size() > limits.max_header_size {
        return Err(Fault::HeadersTooLarge.into());
    }
    if head.target.as_bytes().len() > limits.max_header_size {
        return Err(Fault::TargetTooLong.into());
    }
    let worker = &peer.worker;
    worker.tallies.in_flight.update(|count| count + 1);
    let in_flight =
        InFlight { tallies: &worker.tallies, node: limits.max_in_flight_requests.map(|_| &worker.node.in_flight) };
    match in_flight.node.zip(limits.max_in_flight_requests) {
        Some((count, limit)) if count.fetch_add(1, Relaxed) >= limit => {
            Err(Fault::Overloaded.because("max-in-flight-requests is reached"))
        }
        _ => Ok(in_flight),
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.tallies.in_flight.update(|count| count - 1);
        if let Some(count) = self.node {
            count.fetch_sub(1, Relaxed);
        }
    }
}
