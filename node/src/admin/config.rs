//! The config as KDL, whole or an entry at a time, with the revision as its ETag.

use std::sync::Arc;

use axum::extract::{Extension, Path, RawQuery, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use covey_config::{Document, Entry, Kind, render};
use covey_proxy::Gateway;
use tokio::task::block_in_place;

use super::writing::{Write, answer};
use super::{Refusal, flag};
use crate::api::{Problem, etag};
use crate::cluster::{ChangeError, Cluster, config_entries, secrets};
use crate::commands::with_routing_warnings;
use crate::planted::planted;

pub(super) async fn read(State(cluster): State<Cluster>, query: RawQuery) -> Result<Response, Refusal> {
    let state = current(&cluster, &query).await?;
    Ok(([(header::ETAG, etag(state.revision.0))], render(&shown(&state)?)).into_response())
}

pub(super) async fn write(State(cluster): State<Cluster>, write: Write) -> Result<Response, Refusal> {
    let document = parse(&write.body)?;
    let committed = cluster.commit(&write.order, &document.config).await?;
    Ok(answer(&cluster, committed, Problem::list(&document.warnings())).await)
}

pub(super) async fn read_entry(
    State(cluster): State<Cluster>,
    Path((kind, id)): Path<(String, String)>,
    query: RawQuery,
) -> Result<Response, Refusal> {
    let (kind, state) = (kind_with_ids(&kind)?, current(&cluster, &query).await?);
    let entry = shown(&state)?.into_iter().find(|entry| entry.kind == kind && *entry.id == *id);
    let entry = entry.ok_or_else(|| ChangeError::NotFound(format!("there is no {kind} named {id:?}")))?;
    Ok(([(header::ETAG, etag(state.revision.0))], format!("{}\n", entry.text)).into_response())
}

/// `PUT` or `DELETE`.
pub(super) async fn write_entry(
    State(cluster): State<Cluster>,
    Extension(gateway): Extension<Arc<Gateway>>,
    Path((kind, id)): Path<(String, String)>,
    method: Method,
    write: Write,
) -> Result<Response, Refusal> {
    let entry = (kind_with_ids(&kind)?, &*id);
    let text = (method == Method::PUT).then_some(&write.body[..]);
    let (committed, warnings) = cluster.edit(&write.order, &gateway.routing().0, entry, text).await?;
    Ok(answer(&cluster, committed, Problem::list(&warnings)).await)
}

pub(super) fn parse(body: &[u8]) -> Result<Document, ChangeError> {
    Ok(block_in_place(|| Document::parse("config", body).map(with_routing_warnings))?)
}

/// Linearizable, unless the query has `stale`.
pub(super) async fn current(cluster: &Cluster, query: &RawQuery) -> Result<Arc<covey_raft::State>, Refusal> {
    planted!("stale-reads", { return Ok(cluster.replica.state()) });
    let no_quorum = |error| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "no_quorum", error);
    if flag(query, "stale") { Ok(cluster.replica.state()) } else { cluster.replica.read().await.map_err(no_quorum) }
}

fn shown(state: &covey_raft::State) -> Result<Vec<Entry>, ChangeError> {
    block_in_place(|| Ok(secrets::hide(&config_entries(&state.entries)?, state)))
}

fn kind_with_ids(name: &str) -> Result<Kind, ChangeError> {
    let kind = name.parse().ok().filter(|kind: &Kind| kind.has_ids());
    kind.ok_or_else(|| ChangeError::NotFound("the kind must be listener, agent, filter, route or upstream".into()))
}
