//! `/admin/config`: the whole config as KDL, with the revision as its ETag.

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::BytesRejection;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use covey_config::{Document, render};
use covey_raft::Revision;

use super::Refusal;
use crate::api::{self, Applied, Problem};
use crate::cluster::{ChangeError, Cluster, Committed, config_entries, secrets};
use crate::commands::with_routing_warnings;

pub(super) async fn read(
    State(cluster): State<Cluster>,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, Refusal> {
    let may_be_stale =
        query.unwrap_or_default().split('&').any(|pair| matches!(pair, "stale" | "stale=" | "stale=true" | "stale=1"));
    let no_quorum = |error| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "no_quorum", error);
    let state = if may_be_stale { cluster.replica.state() } else { cluster.replica.read().await.map_err(no_quorum)? };
    let entries =
        config_entries(&state).map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "too_old", error))?;
    Ok(([(header::ETAG, etag(state.revision))], render(&secrets::hide(&entries, &state))))
}

pub(super) async fn write(
    State(cluster): State<Cluster>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<impl IntoResponse, Refusal> {
    let body = body.map_err(|rejection| Refusal::new(rejection.status(), "bad_request", rejection.body_text()))?;
    let expected = expected_revision(&headers)?;
    let parsed = tokio::task::spawn_blocking(move || Document::parse("config", &body).map(with_routing_warnings)).await;
    let parsed = parsed.map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error))?;
    let document = parsed.map_err(|report| Refusal(StatusCode::BAD_REQUEST, api::Error::invalid_config(&report)))?;

    let committed = cluster.commit(&document.config, expected).await?;
    Ok(answer_change(&cluster, committed, Problem::list(&document.warnings())).await)
}

/// Waits for the nodes to serve a change, and tells of them.
pub(super) async fn answer_change(
    cluster: &Cluster,
    Committed { revision, changed }: Committed,
    warnings: Vec<Problem>,
) -> Response {
    if changed {
        tracing::info!("revision {revision} was committed through this node's admin API");
    }
    let applied = Applied { revision: revision.0, changed, nodes: cluster.rollout(revision).await, warnings };
    ([(header::ETAG, etag(revision))], Json(applied)).into_response()
}

impl From<ChangeError> for Refusal {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::NoQuorum(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, "no_quorum", error),
            ChangeError::Outdated { .. } => Self::new(StatusCode::PRECONDITION_FAILED, "revision_mismatch", error),
            ChangeError::Unknown => Self::new(StatusCode::GATEWAY_TIMEOUT, api::OUTCOME_UNKNOWN, error),
            ChangeError::UnknownSecret { .. } => Self::new(StatusCode::BAD_REQUEST, "unknown_secret", error),
            ChangeError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, "not_found", error),
        }
    }
}

fn etag(revision: Revision) -> String {
    format!("\"{revision}\"")
}

fn expected_revision(headers: &HeaderMap) -> Result<Option<Revision>, Refusal> {
    let Some(tag) = headers.get(header::IF_MATCH).filter(|tag| *tag != "*") else { return Ok(None) };
    let number = tag.to_str().ok().and_then(|tag| tag.trim_matches('"').parse().ok());
    let unusable = || {
        Refusal::new(StatusCode::PRECONDITION_FAILED, "revision_mismatch", "If-Match takes one revision, such as \"7\"")
    };
    number.map(|number| Some(Revision(number))).ok_or_else(unusable)
}
