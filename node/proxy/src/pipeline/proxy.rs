//! Serves a request from an upstream: choose a target, make an attempt, and try again where that is right.

use std::cell::Cell;

use covey_config::{FilterAction, Timeouts};
use tokio::time::{Instant, sleep};

use super::Call;
use super::attempt::{Attempt, Outcome};
use super::exchange::while_client_waits;
use super::forwarding::Forwarded;
use super::retry::Next;
use super::target::Choice;
use super::upload::{Upload, max_remembered};
use crate::chain::Chain;
use crate::fault::Failure;
use crate::message::{Inbound, Name, Names, Outbound};
use crate::record::UpstreamTally;
use crate::route::{Route, RoutedUpstream};
use crate::upstream::Upstream;

pub(super) async fn serve(
    call: &Call<'_>,
    route: &Route,
    routed: &RoutedUpstream,
    Forwarded { head: request, is_upgrade, ahead }: &mut Forwarded,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) -> Result<(), Failure> {
    let RoutedUpstream { upstream, tally, .. } = routed;
    let has_host = !request.host().is_empty();
    let protocol = upstream.protocol_for(request, *is_upgrade);
    let mut upload = Upload::new(inbound, ahead, route, max_remembered(protocol), &call.progress.bytes_received);
    let timeouts = timeouts(route, upstream);
    call.pace.start(timeouts);
    if route.retry_policy().is_some() {
        upstream.budget.note_request(call.started.into_std());
    }

    let mut choice =
        Choice::new(call, if route.chain.is_some() { &request.fields } else { &call.request.fields }, routed);
    let (mut lease, mut started) = choice.lease(call.started, upload.inbound).await?;
    let mut reconnected = false;
    loop {
        let pool = &upstream.pools[lease.target];
        if !has_host {
            request.fields.remove(Names::of(&[Name::Host]));
            request.fields.add(Name::Host, upstream.config.host_header.as_deref().unwrap_or(pool.host()).as_bytes());
        }
        let (request, answer) = (&*request, Cell::new(None));
        let attempt = Attempt {
            call,
            route,
            upstream,
            pool,
            request,
            protocol,
            timeouts,
            choice: &choice,
            lease: &lease,
            reconnected,
            started,
            answer,
        };
        let outcome = attempt.run(&mut upload, outbound).await;
        call.pace.attempt_over();
        count(tally, &attempt, &outcome);
        let Some((next, _)) = outcome? else { return Ok(()) };

        upload.rewind();
        reconnected = next == Next::SameTarget;
        if let Next::OtherTarget { after } = next {
            choice.give_up(lease);
            if !after.is_zero() {
                Box::pin(while_client_waits(call, upload.inbound, sleep(after))).await?;
            }
            (lease, started) = choice.lease(Instant::now(), upload.inbound).await?;
        }
    }
}

fn timeouts(route: &Route, upstream: &Upstream) -> Timeouts {
    let mut timeouts = upstream.config.timeouts;
    if let Some(timeout) = route.timeout() {
        (timeouts.request, timeouts.read) = (timeout, timeout);
    }
    for action in route.chain.iter().flat_map(Chain::actions) {
        if let FilterAction::Timeout { request, upstream, connect } = *action {
            timeouts.request = request.unwrap_or(timeouts.request);
            timeouts.connect = connect.unwrap_or(timeouts.connect);
            (timeouts.read, timeouts.write) = upstream.map_or((timeouts.read, timeouts.write), |time| (time, time));
        }
    }
    timeouts
}

fn count(tally: &UpstreamTally, attempt: &Attempt<'_>, outcome: &Outcome) {
    match (attempt.answer.get(), outcome) {
        (Some((status, at)), _) => tally.count_response(status, at - attempt.started),
        (None, Err(failure)) if failure.fault.status().is_server_error() => tally.count_failure(failure.fault),
        (None, Ok(Some((Next::OtherTarget { .. }, Some(fault))))) => tally.count_failure(*fault),
        (None, _) => {}
    }
    if matches!(outcome, Ok(Some(_))) {
        tally.count_retry();
    }
}
