//! What is left of a request when it is over: counts, and a line in the access log.

mod access_line;
mod access_log;
mod agents;
mod clock;
mod exposition;
mod tally;

pub(crate) use access_log::{AccessLog, LogBuffer};
pub(crate) use agents::AgentTally;
pub(crate) use clock::Clock;
pub(crate) use exposition::render;
pub use exposition::{Family, MetricKind};
pub use tally::Activity;
pub(crate) use tally::{Gone, RouteTally, Tallies, Totals, UpstreamTally};

use crate::pipeline::Call;

pub(crate) fn finished(call: &Call<'_>) {
    let (worker, elapsed) = (&call.peer.worker, call.started.elapsed());
    let failure = call.progress.failure.borrow();
    let fault = failure.as_ref().map(|failure| failure.fault);
    let status = call.progress.final_status();
    let tally = call.route.as_ref().map_or(&worker.tallies.unrouted, |route| &route.tally);
    tally.count(&call.request.method, status, fault, elapsed);

    if let Some(log) = &call.settings.access_log {
        LogBuffer::write(worker, log, |line| access_line::write(line, &log.config, call, status, elapsed));
    }
    if let Some(failure) = failure.as_ref().filter(|failure| failure.fault.status().is_server_error())
        && worker.clock.may_warn(call.started + elapsed)
    {
        tracing::warn!(
            route = call.route.as_ref().map(|route| &*route.config.id),
            target = access_line::target(call).map(tracing::field::display),
            trace_id = %String::from_utf8_lossy(call.trace_id.as_bytes()),
            reason = failure.fault.code(),
            detail = failure.detail.as_deref(),
            "a request failed (at most one a second is logged here)"
        );
    }
}
