//! `covey plan`, `covey history` and `covey rollback`

use anyhow::Result;
use http::{Method, Request};

use super::apply::read_config;
use super::change::{change, refused};
use super::client::CallError;
use super::{Admin, Exit};
use crate::api::{self, EntryChange};
use crate::cli::upkeep::{History, Plan, Rollback};
use crate::terminal::{count, print, say, say_json, table};

/// A row of the history names this many entries.
const NAMED: usize = 3;

pub async fn plan(Plan { file, remote }: Plan) -> Result<Exit> {
    let Some((text, _)) = read_config(&file, remote.output.json)? else { return Ok(Exit::Refused) };
    match Admin::of(&remote)?.send::<api::Plan>(Request::post("/admin/plan"), text).await {
        Ok(plan) if remote.output.json => say_json(&plan),
        Ok(api::Plan { revision, changes }) if changes.is_empty() => {
            say(format_args!("no change from revision {revision}"))
        }
        Ok(api::Plan { revision, changes }) => {
            print(in_full(&changes));
            let (total, file) = (count(changes.len(), "change"), file.display());
            say(format_args!(
                "{total} from revision {revision}; to make just these: covey apply {file} --if-revision {revision}"
            ));
        }
        Err(error @ CallError::Refused(_)) => return Ok(refused(error, "", remote.output.json)),
        Err(error) => return Err(error.into()),
    }
    Ok(Exit::Done)
}

pub async fn history(History { limit, diff, source }: History) -> Result<Exit> {
    let path = format!("/admin/history?limit={limit}&diff={diff}&stale={}", source.stale);
    let history: api::History = Admin::of(&source.remote)?.get(&path).await?;
    if source.remote.output.json {
        say_json(&history);
    } else if diff {
        for past in &history.revisions {
            print(format_args!(
                "revision {}: {} by {} at {}\n\n{}",
                past.revision,
                past.action,
                past.author,
                past.time,
                in_full(&past.changes)
            ));
        }
    } else {
        let row = |past: api::PastRevision| {
            [past.revision.to_string(), past.time, past.author, past.action, in_brief(&past.changes)]
        };
        print(table(["REVISION", "TIME", "AUTHOR", "ACTION", "CHANGES"], history.revisions.into_iter().map(row)));
    }
    Ok(Exit::Done)
}

pub async fn rollback(Rollback { revision, terms }: Rollback) -> Result<Exit> {
    change(&terms, Method::POST, "/admin/rollback", serde_json::to_vec(&api::Rollback { revision })?.into(), Vec::new())
        .await
}

fn title(EntryChange { kind, id, change, .. }: &EntryChange) -> String {
    if id.is_empty() { format!("{kind} {change}") } else { format!("{kind} {id:?} {change}") }
}

fn in_full(changes: &[EntryChange]) -> String {
    changes.iter().map(|change| format!("{}\n{}\n", title(change), change.diff)).collect()
}

fn in_brief(changes: &[EntryChange]) -> String {
    let more = (changes.len() > NAMED).then(|| format!("and {} more", changes.len() - NAMED));
    changes.iter().take(NAMED).map(title).chain(more).collect::<Vec<_>>().join(", ")
}
