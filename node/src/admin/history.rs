//! What a config would change, what earlier revisions did change, and the way back to one.

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::response::Response;
use covey_raft::{Difference, Entry, Past, Revision, differences};
use similar::{DiffOp, TextDiff};
use tokio::task::block_in_place;

use super::writing::{Write, answer};
use super::{Refusal, config, flag, parameter};
use crate::api::{self, EntryChange, History, PastRevision, Plan, Rollback};
use crate::cluster::{Cluster, config_entries, secrets, with_config};

const DEFAULT_LIMIT: usize = 20;
const CONTEXT_LINES: usize = 3;

pub(super) async fn plan(State(cluster): State<Cluster>, query: RawQuery, write: Write) -> Result<Json<Plan>, Refusal> {
    let (document, state) = (config::parse(&write.body)?, config::current(&cluster, &query).await?);
    block_in_place(|| {
        let mut changes = describe(&state.entries, &with_config(&state, &document.config)?, Some(&state), usize::MAX);
        changes.retain(|change| !change.kind.starts_with("cookie-key"));
        Ok(Json(Plan { revision: state.revision.0, changes }))
    })
}

pub(super) async fn history(State(cluster): State<Cluster>, query: RawQuery) -> Result<Json<History>, Refusal> {
    let number = |name, default| {
        let parsed = parameter(&query, name).map_or(Ok(default), |text| text.parse());
        parsed.map_err(|_| Refusal::bad_request(format_args!("`{name}` takes a number")))
    };
    let (limit, most_changes) = (number("limit", DEFAULT_LIMIT)?, number("changes", usize::MAX)?);
    let (state, with_diffs) = (config::current(&cluster, &query).await?, flag(&query, "diff"));
    let revision = |Past { revision, note, before, after }| PastRevision {
        revision: revision.0,
        time: api::time(note.time),
        author: note.author.clone(),
        action: note.action.clone(),
        changes: describe(&before, &after, with_diffs.then_some(&state), most_changes),
    };
    Ok(Json(History { revisions: block_in_place(|| state.history().take(limit).map(revision).collect()) }))
}

pub(super) async fn roll_back(State(cluster): State<Cluster>, write: Write) -> Result<Response, Refusal> {
    let committed = cluster.roll_back(&write.order, write.json::<Rollback>()?.revision.map(Revision)).await?;
    Ok(answer(&cluster, committed, Vec::new()).await)
}

/// With a `state` to hide secrets by, each change has its diff.
fn describe(old: &[Entry], new: &[Entry], state: Option<&covey_raft::State>, most: usize) -> Vec<EntryChange> {
    let hider = state.map(secrets::Hider::of);
    let text = |entry: Option<&Entry>| {
        let shown = hider.as_ref()?.hide(config_entries(std::slice::from_ref(entry?)).ok()?.first()?);
        Some(format!("{}\n", shown.text))
    };
    let change = |(before, after): Difference<'_>| {
        let (entry, [old, new]) = (before.or(after)?, [before, after].map(|entry| text(entry).unwrap_or_default()));
        let change = match (before, after) {
            (None, _) => "added",
            (_, None) => "removed",
            _ if before == after => "moved",
            _ => "changed",
        };
        let diff = diff(&old, &new);
        // The version of a kind's format is nothing to an operator.
        let kind = entry.kind.split('.').next().unwrap_or_default().into();
        Some(EntryChange { kind, id: entry.id.to_string(), change: change.into(), diff })
    };
    differences(old, new).into_iter().filter_map(change).take(most).collect()
}

/// The lines that differ, with some around them.
fn diff(old: &str, new: &str) -> String {
    let diff = TextDiff::from_lines(old, new);
    let hunk = |steps: Vec<DiffOp>| {
        let lines = steps.iter().flat_map(|step| diff.iter_changes(step));
        lines.map(|line| format!("{}{}", line.tag(), line.value())).collect::<String>()
    };
    diff.grouped_ops(CONTEXT_LINES).into_iter().map(hunk).collect::<Vec<_>>().join(" …\n")
}
