//! Serves a request from an upstream: choose a target, get a connection, exchange, and try again where that is right.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;

use covey_config::{Route, Timeouts};
use http::StatusCode;
use tokio::time::{Instant, sleep};

use super::exchange::{Ending, exchange, tunnel};
use super::retry::{Next, Setback, Situation};
use super::upload::{Upload, max_remembered};
use super::{Call, forwarding};
use crate::fault::{Failure, Fault};
use crate::message::{Inbound, Name, Names, Outbound, RequestHead};
use crate::upstream::{self, Ask, Link, Pool, Protocol, Upstream};
use crate::view::{self, RoutedUpstream};

pub(super) async fn serve(
    call: &Call<'_>,
    route: &view::Route,
    RoutedUpstream { upstream, tally }: &RoutedUpstream,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) -> Result<(), Failure> {
    let is_upgrade = route.config.websocket && call.request.wants_websocket();
    let mut request = forwarding::request(call, &route.config, is_upgrade);
    let has_host = !request.host().is_empty();
    let protocol = upstream.protocol_for(&request, is_upgrade);
    let mut upload = Upload::new(inbound, route.max_body_size, max_remembered(protocol), &call.progress.bytes_received);
    let timeouts = timeouts(&route.config, upstream);
    call.pace.start(timeouts);
    if route.config.retry_policy.is_some() {
        upstream.budget.note_request(call.started.into_std());
    }

    let mut tried = Vec::new();
    let mut next = Next::OtherTarget { after: Default::default() };
    loop {
        let target = match (next, call.progress.target.get()) {
            (Next::SameTarget, Some(target)) => target,
            (_, last) => {
                tried.extend(last);
                call.progress.attempts.update(|attempts| attempts + 1);
                choose(upstream, &tried).ok_or(Fault::NoTarget)?
            }
        };
        call.progress.target.set(Some(target));
        let pool = &upstream.pools[target];
        if !has_host {
            request.fields.remove(Names::of(&[Name::Host]));
            request.fields.add(Name::Host, upstream.config.host_header.as_deref().unwrap_or(pool.host()).as_bytes());
        }
        let attempt = Attempt {
            call,
            route: &route.config,
            upstream,
            pool,
            request: &request,
            protocol,
            timeouts,
            has_untried_target: tried.len() + 1 < upstream.pools.len(),
            reconnected: next == Next::SameTarget,
            started: if tried.is_empty() { call.started } else { Instant::now() },
            answer: Cell::new(None),
        };
        let outcome = attempt.run(&mut upload, outbound).await;
        call.pace.attempt_over();
        match (attempt.answer.get(), &outcome) {
            (Some((status, at)), _) => tally.count_response(status, at - attempt.started),
            (None, Err(failure)) if failure.fault.status().is_server_error() => tally.count_failure(failure.fault),
            (None, Ok(Some((Next::OtherTarget { .. }, Some(fault))))) => tally.count_failure(*fault),
            (None, _) => {}
        }
        let Some((decided, _)) = outcome? else { return Ok(()) };
        tally.count_retry();
        if let Next::OtherTarget { after } = decided
            && !after.is_zero()
        {
            Box::pin(while_client_waits(call, upload.inbound, sleep(after))).await?;
        }
        upload.rewind();
        next = decided;
    }
}

fn timeouts(route: &Route, upstream: &Upstream) -> Timeouts {
    let timeouts = upstream.config.timeouts;
    route.policies.timeout.map_or(timeouts, |timeout| Timeouts { request: timeout, read: timeout, ..timeouts })
}

/// A target that has not been tried, or else any but the last one, or else that one.
fn choose(upstream: &Upstream, tried: &[usize]) -> Option<usize> {
    let excluded = match upstream.pools.len() {
        count if tried.len() < count => tried,
        count => &tried[tried.len() + 1 - count.max(1)..],
    };
    upstream.balancer.choose(|target| !excluded.contains(&target))
}

async fn while_client_waits<T>(
    call: &Call<'_>,
    inbound: &mut impl Inbound,
    work: impl Future<Output = T>,
) -> Result<T, Fault> {
    let either = async {
        tokio::select! {
            biased;
            output = work => Ok(output),
            () = inbound.left() => Err(Fault::ClientLeft),
        }
    };
    call.pace.watchdog.guard(pin!(either)).await?
}

/// One try at one target.
struct Attempt<'a> {
    call: &'a Call<'a>,
    route: &'a Route,
    upstream: &'a Upstream,
    pool: &'a Arc<Pool>,
    request: &'a RequestHead,
    protocol: Protocol,
    timeouts: Timeouts,
    has_untried_target: bool,
    reconnected: bool,
    started: Instant,
    /// The target's final status, and when it came.
    answer: Cell<Option<(StatusCode, Instant)>>,
}

/// Nothing if the response was delivered. Otherwise what comes next, and the fault that led to it if there was one.
type Outcome = Result<Option<(Next, Option<Fault>)>, Failure>;

impl Attempt<'_> {
    async fn run(&self, upload: &mut Upload<'_, impl Inbound>, outbound: &mut impl Outbound) -> Outcome {
        let (call, limits) = (self.call, &self.upstream.config.pool);
        call.pace.limit_attempt(self.route.retry_policy.as_ref().and_then(|policy| policy.per_attempt_timeout));
        let ask = Ask {
            worker: call.peer.worker.index,
            protocol: self.protocol,
            fresh: self.reconnected,
            limits,
            now: self.started,
        };
        let link = match self.pool.reuse(ask) {
            Some(link) => link,
            None => match Box::pin(self.acquire(ask, upload.inbound)).await {
                Ok(link) => link,
                Err(failure) => return self.after(Setback::Unsent(failure.fault), failure),
            },
        };
        let retry = |status| {
            self.answer.set(Some((status, Instant::now())));
            self.decide(Setback::Answered(status))
        };

        let (ending, silence) = match link {
            Link::H1(connection) => {
                let (mut sink, mut response) = upstream::h1::open(&connection.wire, self.request);
                let mut ending = exchange(call, upload, outbound, &mut sink, &mut response, retry).await;
                if let Ok(Ending::Switched(head)) = ending {
                    let is_agreed =
                        self.request.fields.has(Name::Upgrade) && head.fields.lists(Name::Upgrade, "websocket");
                    ending = match is_agreed && sink.finished {
                        true => {
                            Box::pin(tunnel(call, *head, upload.inbound, outbound, &connection.wire, &mut response))
                                .await
                        }
                        false => {
                            Err(Fault::UpstreamInvalid.because("it switched to a protocol that was not asked for"))
                        }
                    };
                }
                let silence = (connection.is_reused && !response.heard).then_some(Setback::Stale);
                if ending.is_ok() && sink.finished && response.leaves_connection_clean() {
                    self.pool.put_back(connection, limits, Instant::now());
                }
                (ending, silence)
            }
            Link::H2(stream) => Box::pin(self.over_h2(stream, upload, outbound, retry)).await,
        };
        match ending {
            Ok(Ending::Delivered) => Ok(None),
            Ok(Ending::Declined(next)) => Ok(Some((next, None))),
            Ok(Ending::Switched(_)) => Err(Fault::UpstreamInvalid.because("HTTP/2 cannot switch protocols")),
            Err(failure) if outbound.has_begun() => Err(failure),
            Err(failure) => {
                let silence = silence.filter(|_| failure.fault == Fault::UpstreamClosed);
                self.after(silence.unwrap_or(Setback::Failed(failure.fault)), failure)
            }
        }
    }

    async fn acquire(&self, ask: Ask<'_>, inbound: &mut impl Inbound) -> Result<Link, Failure> {
        let watchdog = self.call.pace.watchdog;
        while_client_waits(self.call, inbound, self.pool.acquire(ask, self.timeouts.connect, watchdog)).await.map_err(
            // The limit on the attempt ran out before there was anything to read.
            |fault| if fault == Fault::ReadTimeout { Fault::ConnectTimeout } else { fault },
        )?
    }

    async fn over_h2(
        &self,
        mut stream: upstream::h2::Stream,
        upload: &mut Upload<'_, impl Inbound>,
        outbound: &mut impl Outbound,
        retry: impl FnOnce(StatusCode) -> Option<Next>,
    ) -> (Result<Ending, Failure>, Option<Setback>) {
        let (mut sink, mut response) =
            match stream.open(self.request, if self.pool.uses_tls() { "https" } else { "http" }) {
                Ok(halves) => halves,
                Err(failure) => return (Err(failure), Some(Setback::Refused)),
            };
        let ending = exchange(self.call, upload, outbound, &mut sink, &mut response, retry).await;
        // Nothing else would notice a connection that has died without a word, and it would go on getting every request.
        if !response.heard
            && ending.as_ref().is_err_and(|failure| failure.fault.status() == StatusCode::GATEWAY_TIMEOUT)
        {
            stream.retire_connection();
        }
        let stale = (stream.is_reused && !response.heard).then_some(Setback::Stale);
        (ending, response.refused.then_some(Setback::Refused).or(stale))
    }

    fn after(&self, setback: Setback, failure: Failure) -> Outcome {
        let fault = failure.fault;
        self.decide(setback).map(|next| Some((next, Some(fault)))).ok_or(failure)
    }

    fn decide(&self, setback: Setback) -> Option<Next> {
        let policy = self.route.retry_policy.as_ref();
        if matches!(setback, Setback::Answered(status) if policy.is_none() || status.as_u16() < 400) {
            return None;
        }
        let now = Instant::now();
        let situation = Situation {
            policy,
            attempts: self.call.progress.attempts.get(),
            is_idempotent: self.request.method.is_idempotent(),
            can_rewind: self.call.progress.bytes_received.get() <= max_remembered(self.protocol),
            has_untried_target: self.has_untried_target,
            reconnected: self.reconnected,
            time_left: self.timeouts.request.saturating_sub(now - self.call.started),
        };
        let spend = || self.upstream.budget.spend(self.upstream.config.retry_budget, now.into_std());
        situation.decide(setback, rand::random(), spend)
    }
}
