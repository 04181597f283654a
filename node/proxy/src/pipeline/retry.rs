//! Decides whether a failed attempt is followed by another. No I/O.

use std::time::Duration;

use covey_config::{RetryOn, RetryPolicy};
use http::StatusCode;

use crate::fault::Fault;

/// Without a policy, a request that reaches no target tries at most this many.
const MAX_FAILOVERS: u32 = 10;

/// How an attempt went wrong.
#[derive(Clone, Copy, Debug)]
pub(super) enum Setback {
    /// No target acted on the request.
    Unsent(Fault),
    /// A connection from the pool was closed before a byte came back. The target may have closed it just before the
    /// request arrived, or just after.
    Stale,
    /// The same on a new connection, which the target had no reason to close.
    HungUp,
    /// An HTTP/2 target turned the stream away unread, as it does when it closes a connection.
    Refused,
    Failed(Fault),
    Answered(StatusCode),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// At once and on a new connection. This is no attempt of its own.
    SameTarget,
    OtherTarget {
        after: Duration,
    },
}

/// What is known when an attempt has gone wrong.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub policy: Option<&'a RetryPolicy>,
    pub attempts: u32,
    pub is_idempotent: bool,
    pub can_rewind: bool,
    pub has_untried_target: bool,
    pub has_usable_target: bool,
    /// Whether this attempt has already changed its connection.
    pub reconnected: bool,
    pub time_left: Duration,
}

impl Situation<'_> {
    /// `jitter` is from 0 to 1. `spend` takes one retry from the budget if it can.
    pub fn decide(self, setback: Setback, jitter: f64, spend: impl FnOnce() -> bool) -> Option<Next> {
        let may_repeat = self.is_idempotent || self.policy.is_some_and(|policy| policy.retry_non_idempotent);
        let is_unsent = matches!(setback, Setback::Unsent(_) | Setback::Refused);
        if !self.can_rewind || !(is_unsent || may_repeat) {
            return None;
        }
        let fault = match setback {
            Setback::Stale | Setback::Refused if !self.reconnected => return Some(Next::SameTarget),
            Setback::Stale | Setback::Refused | Setback::HungUp => Ok(Fault::UpstreamClosed),
            Setback::Unsent(fault) | Setback::Failed(fault) => Ok(fault),
            Setback::Answered(status) => Err(status),
        };
        let is_failover = is_unsent && self.has_untried_target;
        let Some(policy) = self.policy else {
            let moves_on = is_failover && self.attempts < MAX_FAILOVERS && fault.is_ok_and(is_about_one_target);
            return moves_on.then_some(Next::OtherTarget { after: Duration::ZERO });
        };
        let is_listed = policy.retry_on.iter().any(|condition| covers(condition, fault));
        let doubled = policy.backoff.saturating_mul(2_u32.saturating_pow(self.attempts.saturating_sub(1)));
        let after = doubled.min(policy.max_backoff).mul_f64(0.75 + jitter / 2.0).min(policy.max_backoff);
        // Moving a request that reached nobody adds no load, so it needs neither the policy's word nor the budget's.
        let is_free = is_failover && fault.is_ok_and(is_about_one_target);
        let goes_on = self.has_usable_target
            && self.attempts < policy.max_attempts
            && after < self.time_left
            && (is_free || (is_listed && spend()));
        goes_on.then_some(Next::OtherTarget { after })
    }
}

fn is_about_one_target(fault: Fault) -> bool {
    use Fault::{ConnectTimeout, PoolFull, UpstreamClosed, UpstreamTls, UpstreamUnreachable};
    matches!(fault, UpstreamUnreachable | UpstreamTls | UpstreamClosed | ConnectTimeout | PoolFull)
}

fn covers(condition: &RetryOn, outcome: Result<Fault, StatusCode>) -> bool {
    use Fault::{
        ConnectTimeout, ReadTimeout, UpstreamClosed, UpstreamInvalid, UpstreamTls, UpstreamUnreachable, WriteTimeout,
    };
    let is_broken = matches!(outcome, Ok(UpstreamUnreachable | UpstreamTls | UpstreamClosed | ConnectTimeout));
    let is_late = matches!(outcome, Ok(ConnectTimeout | WriteTimeout | ReadTimeout));
    match (condition, outcome) {
        (RetryOn::ConnectionError, _) => is_broken,
        (RetryOn::Timeout, _) => is_late,
        (RetryOn::Status(codes), Err(status)) => codes.contains(&status.as_u16()),
        // The client would see this status, whoever made it.
        (RetryOn::Status(codes), Ok(fault)) => {
            (is_broken || is_late || fault == UpstreamInvalid) && codes.contains(&fault.status().as_u16())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const UNREACHABLE: Setback = Setback::Unsent(Fault::UpstreamUnreachable);
    const BAD_GATEWAY: Setback = Setback::Answered(StatusCode::BAD_GATEWAY);
    const GET: Situation<'_> = Situation {
        policy: None,
        attempts: 1,
        is_idempotent: true,
        can_rewind: true,
        has_untried_target: true,
        has_usable_target: true,
        reconnected: false,
        time_left: Duration::from_secs(60),
    };

    fn policy() -> RetryPolicy {
        RetryPolicy {
            max_attempts: 9,
            retry_on: vec![RetryOn::Status(500..=599)],
            backoff: 100 * MS,
            max_backoff: 700 * MS,
            per_attempt_timeout: None,
            retry_non_idempotent: false,
        }
    }

    fn next(situation: Situation<'_>, setback: Setback) -> Option<Next> {
        situation.decide(setback, 0.5, || true)
    }

    #[test]
    fn without_a_policy_only_what_reached_nobody_moves_on() {
        let post = Situation { is_idempotent: false, ..GET };
        assert_eq!(next(post, UNREACHABLE), Some(Next::OtherTarget { after: Duration::ZERO }));
        assert_eq!(next(Situation { has_untried_target: false, ..GET }, UNREACHABLE), None);
        assert_eq!(next(GET, Setback::Unsent(Fault::ClientLeft)), None);
        assert_eq!(next(GET, Setback::Failed(Fault::UpstreamClosed)), None);
        assert_eq!(next(GET, BAD_GATEWAY), None);
    }

    #[test]
    fn a_stale_connection_is_replaced_once_if_the_request_may_be_repeated() {
        let post = Situation { is_idempotent: false, ..GET };
        assert_eq!(next(GET, Setback::Stale), Some(Next::SameTarget));
        assert_eq!(next(Situation { reconnected: true, ..GET }, Setback::Stale), None);
        assert_eq!(next(Situation { can_rewind: false, ..GET }, Setback::Stale), None);
        assert_eq!(next(post, Setback::Stale), None);
        assert_eq!(next(post, Setback::Refused), Some(Next::SameTarget));
    }

    #[test]
    fn the_pause_doubles_up_to_its_cap_and_varies_by_a_quarter() {
        let policy = policy();
        let pause = |attempts, jitter| match (Situation { policy: Some(&policy), attempts, ..GET }).decide(
            BAD_GATEWAY,
            jitter,
            || true,
        ) {
            Some(Next::OtherTarget { after }) => after.as_millis(),
            other => panic!("{other:?}"),
        };
        assert_eq!([1, 2, 3, 4, 8].map(|attempts| pause(attempts, 0.5)), [100, 200, 400, 700, 700]);
        assert_eq!([pause(1, 0.0), pause(1, 1.0), pause(8, 0.0), pause(8, 1.0)], [75, 125, 525, 700]);
    }

    #[test]
    fn attempts_time_and_budget_each_end_the_retries() {
        let policy = policy();
        let get = Situation { policy: Some(&policy), ..GET };
        assert_eq!(next(Situation { attempts: 9, ..get }, BAD_GATEWAY), None);
        assert_eq!(next(Situation { time_left: 90 * MS, ..get }, BAD_GATEWAY), None);
        assert_eq!(get.decide(BAD_GATEWAY, 0.5, || false), None);
        assert!(get.decide(UNREACHABLE, 0.5, || false).is_some());
        assert_eq!(next(get, Setback::Failed(Fault::RequestTimeout)), None);
    }
}
