//! A route's `retry-policy` block, and an upstream's `retry-budget`.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::kdl::Value;
use crate::reader::Block;
use crate::value::{Parsed, choice, expected, flag, integer, milliseconds};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RetryPolicy {
    /// Counts the first attempt too.
    pub max_attempts: u32,
    pub retry_on: Vec<RetryOn>,
    /// The pause before the second attempt. It doubles for each one after, up to `max_backoff`.
    pub backoff: Duration,
    pub max_backoff: Duration,
    /// How long one attempt may take to bring a response header.
    pub per_attempt_timeout: Option<Duration>,
    /// Whether a POST or a PATCH that a target may have seen is sent again.
    pub retry_non_idempotent: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RetryOn {
    /// No connection could be made, or it broke before there was a response.
    ConnectionError,
    Timeout,
    Status(RangeInclusive<u16>),
}

/// How many retries one node sends to an upstream, at most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetryBudget {
    /// For each hundred requests.
    pub percent: u32,
    /// However few requests there are.
    pub min_per_second: u32,
}

impl RetryPolicy {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let mut retry_on = block.list("retry-on", condition);
        if !block.has("retry-on") {
            retry_on = vec![RetryOn::ConnectionError, RetryOn::Timeout];
        }
        let codes = block.list("retryable-status-codes", integer(400..=599));
        retry_on.extend(codes.into_iter().map(|code| RetryOn::Status(code..=code)));
        let backoff =
            block.get("backoff-ms|backoff|backoff-base-ms", milliseconds).unwrap_or(Duration::from_millis(100));
        let max_backoff = block.get("max-backoff-ms|max-backoff|backoff-max-ms", milliseconds);
        Self {
            max_attempts: block.get("max-attempts", integer(1..=100)).unwrap_or(3),
            retry_on,
            backoff,
            max_backoff: max_backoff.unwrap_or(backoff.max(Duration::from_secs(2))),
            per_attempt_timeout: block.get("per-attempt-timeout|timeout-ms", milliseconds).filter(|t| !t.is_zero()),
            retry_non_idempotent: block.get("retry-non-idempotent", flag).unwrap_or(false),
        }
    }
}

impl Default for RetryBudget {
    fn default() -> Self {
        Self { percent: 20, min_per_second: 10 }
    }
}

impl RetryBudget {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let default = Self::default();
        Self {
            percent: block.get("percent", integer(0..=10_000)).unwrap_or(default.percent),
            min_per_second: block.get("min-per-second", integer(0..=1_000_000)).unwrap_or(default.min_per_second),
        }
    }
}

fn condition(value: &Value<'_>) -> Parsed<RetryOn> {
    let named = [
        ("connection_error", RetryOn::ConnectionError),
        ("timeout", RetryOn::Timeout),
        ("5xx", RetryOn::Status(500..=599)),
    ];
    let code = integer(400..=599)(value).map(|code| RetryOn::Status(code..=code));
    code.or_else(|_| choice(&named)(value))
        .or_else(|_| expected("\"connection_error\", \"timeout\", \"5xx\", or a status from 400 to 599"))
}
