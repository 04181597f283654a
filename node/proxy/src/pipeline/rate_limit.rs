//! A route's rate limits.

use std::time::{SystemTime, UNIX_EPOCH};

use covey_balance::{Denial, Limiter};
use covey_config::RateLimit;

use super::{Call, keys, respond};
use crate::fault::{Failure, Fault};
use crate::message::{Fields, Inbound, Outbound, ResponseHead};

/// `fields` are the request's, as earlier filters have left them.
pub(super) fn exceeded<'a>(call: &Call<'_>, fields: &Fields, limiter: &'a Limiter) -> Option<(&'a RateLimit, Denial)> {
    // Leaving the key out must not be a way around the limit, nor a way to use up everyone else's.
    let key = keys::hash_of(call, fields, &limiter.config.key).unwrap_or_else(|| keys::of_client(call, &[]));
    let denial = limiter.admit(key, call.peer.worker.node.started.at(call.started)).err()?;
    limiter.config.rejects.then_some((&limiter.config, denial))
}

pub(super) async fn refuse(
    call: &Call<'_>,
    (limit, denial): (&RateLimit, Denial),
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) -> Failure {
    let wait = denial.retry_after.as_secs_f64().ceil().max(1.0) as u64;
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let describe = |head: &mut ResponseHead| {
        head.status = limit.status;
        head.fields.append("Retry-After", wait.to_string());
        head.fields.append("X-RateLimit-Limit", limit.per_second.to_string());
        head.fields.append("X-RateLimit-Remaining", "0");
        head.fields.append("X-RateLimit-Reset", (now + wait).to_string());
    };
    let message = limit.message.as_deref().unwrap_or(Fault::RateLimited.message());
    respond::refuse(call, Fault::RateLimited, message, describe, inbound, outbound).await;
    Fault::RateLimited.into()
}
