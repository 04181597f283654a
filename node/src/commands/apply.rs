//! `covey apply`

use anyhow::Result;
use covey_config::render;

use super::client::CallError;
use super::{Admin, Exit, Source};
use crate::api::{self, Applied, RolloutState};
use crate::cli::Apply;
use crate::terminal::{complain, say, say_json};

pub async fn apply(options: Apply) -> Result<Exit> {
    let (source, json) = (Source::read(&options.file)?, options.remote.output.json);
    let parsed = if json { source.parse() } else { Ok(source.parse_aloud()?) };
    let document = match parsed {
        Ok(document) => document,
        Err(report) => {
            say_json(&api::Error::invalid_config(&report));
            return Ok(Exit::Refused);
        }
    };

    // What is sent has its files included and its variables filled in.
    let text = render(document.config.entries());
    let outcome = Admin::new(&options.remote.admin).apply(text.into(), options.if_revision).await;
    Ok(conclude(outcome.map(|applied| Applied { warnings: api::Problem::list(&document.warnings()), ..applied }), json))
}

/// Tells how any change went.
pub(super) fn conclude(outcome: Result<Applied, CallError>, json: bool) -> Exit {
    let error = match outcome {
        Ok(applied) => {
            if json {
                say_json(&applied)
            } else {
                describe(&applied)
            }
            let is_done =
                applied.nodes.iter().all(|node| matches!(node.state, RolloutState::Serving | RolloutState::Down));
            return if is_done { Exit::Done } else { Exit::Partial };
        }
        Err(CallError::Refused(error)) => error,
        Err(error @ CallError::NoAnswer { .. }) => {
            let message = format!("{error}; the change may or may not take effect, so check with `covey config`");
            api::Error { error: api::OUTCOME_UNKNOWN.into(), message, problems: Vec::new() }
        }
        Err(error) => api::Error { error: "unreachable".into(), message: error.to_string(), problems: Vec::new() },
    };
    if json {
        say_json(&error)
    } else {
        complain(format_args!("error: {}", error.message))
    }
    if error.error == api::OUTCOME_UNKNOWN { Exit::Unknown } else { Exit::Refused }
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
