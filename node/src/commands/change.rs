//! What every command that makes a revision has in common: its terms, its report and its exit status.

use anyhow::Result;
use bytes::Bytes;
use http::{Method, Request, header};

use super::client::CallError;
use super::{Admin, Exit};
use crate::admin::IDEMPOTENCY_HEADER;
use crate::api::{self, Applied, Problem, RolloutState};
use crate::cli::upkeep::Terms;
use crate::terminal::{complain, say, say_json};

/// Asks for a revision, and tells how that went.
pub(super) async fn change(
    terms: &Terms,
    method: Method,
    path: &str,
    body: Bytes,
    warnings: Vec<Problem>,
) -> Result<Exit> {
    let key = terms.idempotency_key.clone().unwrap_or_else(|| format!("{:016x}", rand::random::<u64>()));
    let mut request = Request::builder().method(method).uri(path).header(IDEMPOTENCY_HEADER, &key);
    let json = terms.remote.output.json;
    if let Some(revision) = terms.if_revision {
        request = request.header(header::IF_MATCH, api::etag(revision));
    }
    let applied = match Admin::of(&terms.remote)?.send(request, body).await {
        Ok(applied) => Applied { warnings, ..applied },
        Err(error) => {
            return Ok(refused(error, &format!("to be sure of it, run this again with --idempotency-key {key}"), json));
        }
    };
    if json {
        say_json(&applied)
    } else {
        describe(&applied)
    }
    let is_done = applied.nodes.iter().all(|node| matches!(node.state, RolloutState::Serving | RolloutState::Down));
    Ok(if is_done { Exit::Done } else { Exit::Partial })
}

/// `advice` is for an outcome that is unknown.
pub(super) fn refused(error: CallError, advice: &str, json: bool) -> Exit {
    let own = |code: &str, message| api::Error { error: code.into(), message, problems: Vec::new() };
    let mut error = match error {
        CallError::Refused(error) => error,
        CallError::NoAnswer { .. } => own(api::OUTCOME_UNKNOWN, format!("{error}, so this may or may not take effect")),
        _ => own("unreachable", error.to_string()),
    };
    let is_unknown = error.error == api::OUTCOME_UNKNOWN;
    if is_unknown {
        error.message += &format!("; {advice}");
    }
    if json {
        say_json(&error)
    } else {
        complain(format_args!("error: {}", error.message))
    }
    if is_unknown { Exit::Unknown } else { Exit::Refused }
}

fn describe(Applied { revision, changed, nodes, .. }: &Applied) {
    let serving: Vec<_> =
        nodes.iter().filter(|node| node.state == RolloutState::Serving).map(|node| &*node.name).collect();
    let what = if *changed { "applied as" } else { "no change from" };
    say(format_args!(
        "{what} revision {revision}, served by {}",
        if serving.is_empty() { "no node".into() } else { serving.join(", ") }
    ));
    for node in nodes {
        let (name, problem) = (&node.name, node.problem.as_deref().unwrap_or_default());
        match node.state {
            RolloutState::Serving => {}
            RolloutState::Down => say(format_args!("{name} is down, and will catch up when it is back")),
            RolloutState::Behind => complain(format_args!("error: {name} has not confirmed it: {problem}")),
            RolloutState::Failed => {
                complain(format_args!("error: {name} cannot serve it, and keeps what it had: {problem}"))
            }
        }
    }
}
