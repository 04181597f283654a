//! One try at one target: a connection, the exchange, and what its end says of the target and of trying again.

use std::cell::Cell;
use std::sync::Arc;

use covey_balance::{Cause, Lease};
use covey_config::Timeouts;
use http::StatusCode;
use tokio::time::Instant;

use super::Call;
use super::exchange::{Ending, exchange, tunnel, while_client_waits};
use super::retry::{Next, Setback, Situation};
use super::target::Choice;
use super::upload::{Upload, max_remembered};
use crate::fault::{Failure, Fault};
use crate::message::{Inbound, Name, Outbound, RequestHead, ResponseHead};
use crate::route::Route;
use crate::upstream::{self, Ask, Link, Pool, Protocol, Upstream};

pub(super) struct Attempt<'a> {
    pub call: &'a Call<'a>,
    pub route: &'a Route,
    pub upstream: &'a Upstream,
    pub pool: &'a Arc<Pool>,
    pub request: &'a RequestHead,
    pub protocol: Protocol,
    pub timeouts: Timeouts,
    pub choice: &'a Choice<'a>,
    pub lease: &'a Lease<'a>,
    pub reconnected: bool,
    pub started: Instant,
    /// The target's final status, and when it came.
    pub answer: Cell<Option<(StatusCode, Instant)>>,
}

/// Nothing if the response was delivered. Otherwise what comes next, and the fault that led to it if there was one.
pub(super) type Outcome = Result<Option<(Next, Option<Fault>)>, Failure>;

impl Attempt<'_> {
    pub async fn run(&self, upload: &mut Upload<'_, impl Inbound>, outbound: &mut impl Outbound) -> Outcome {
        let (call, limits) = (self.call, &self.upstream.config.pool);
        call.pace.limit_attempt(self.route.retry_policy().and_then(|policy| policy.per_attempt_timeout));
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
        let review = |head: &mut ResponseHead| {
            let now = Instant::now();
            self.answer.set(Some((head.status, now)));
            self.report(
                covey_balance::Outcome::Answered { status: head.status.as_u16(), latency: now - self.started },
                now,
            );
            if let Some(cookie) = self.choice.cookie_for(self.lease.target) {
                head.fields.append("Set-Cookie", cookie);
            }
            self.decide(Setback::Answered(head.status))
        };

        let (ending, silence) = match link {
            Link::H1(connection) => {
                let (mut sink, mut response) = upstream::h1::open(&connection.wire, self.request);
                let mut ending = exchange(call, upload, outbound, &mut sink, &mut response, review).await;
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
                let silence =
                    (!response.heard).then_some(if connection.is_reused { Setback::Stale } else { Setback::HungUp });
                if ending.is_ok() && sink.finished && response.leaves_connection_clean() {
                    self.pool.put_back(connection, limits, Instant::now());
                }
                (ending, silence)
            }
            Link::H2(stream) => Box::pin(self.over_h2(stream, upload, outbound, review)).await,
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
        review: impl FnOnce(&mut ResponseHead) -> Option<Next>,
    ) -> (Result<Ending, Failure>, Option<Setback>) {
        let (mut sink, mut response) = match stream.open(self.request, self.pool.scheme()) {
            Ok(halves) => halves,
            Err(failure) => return (Err(failure), Some(Setback::Refused)),
        };
        let ending = exchange(self.call, upload, outbound, &mut sink, &mut response, review).await;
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
        if let Some(cause) = evidence(setback) {
            self.report(covey_balance::Outcome::Failed(cause), Instant::now());
        }
        self.decide(setback).map(|next| Some((next, Some(fault)))).ok_or(failure)
    }

    fn report(&self, outcome: covey_balance::Outcome, now: Instant) {
        self.lease.report(outcome, self.call.peer.worker.node.started.at(now));
    }

    fn decide(&self, setback: Setback) -> Option<Next> {
        let policy = self.route.retry_policy();
        if matches!(setback, Setback::Answered(status) if policy.is_none() || status.as_u16() < 400) {
            return None;
        }
        let now = Instant::now();
        let situation = Situation {
            policy,
            attempts: self.call.progress.attempts.get(),
            is_idempotent: self.request.method.is_idempotent(),
            can_rewind: self.call.progress.bytes_received.get() <= max_remembered(self.protocol),
            has_untried_target: self.choice.has_untried_target(self.lease.target, now),
            has_usable_target: self.choice.has_usable_target(now),
            reconnected: self.reconnected,
            time_left: self.timeouts.request.saturating_sub(now - self.call.started),
        };
        let spend = || self.upstream.budget.spend(self.upstream.config.retry_budget, now.into_std());
        situation.decide(setback, rand::random(), spend)
    }
}

/// What a setback says against the target. Our own overload, the client's faults and a pooled connection that was
/// closed in good order say nothing.
fn evidence(setback: Setback) -> Option<Cause> {
    use Fault::{
        ConnectTimeout, ReadTimeout, RequestTimeout, UpstreamClosed, UpstreamInvalid, UpstreamTls, UpstreamUnreachable,
        WriteTimeout,
    };
    match setback {
        Setback::Unsent(UpstreamUnreachable | UpstreamTls | ConnectTimeout)
        | Setback::Failed(UpstreamTls)
        | Setback::HungUp => Some(Cause::Unreachable),
        Setback::Failed(ReadTimeout | WriteTimeout | RequestTimeout) => Some(Cause::Timeout),
        Setback::Failed(UpstreamClosed | UpstreamInvalid) => Some(Cause::Broken),
        _ => None,
    }
}
