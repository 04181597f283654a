//! What all requests for a change have in common: their terms, their body, and their answer.

use aws_lc_rs::digest::{Context, SHA256};
use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use covey_raft::Revision;
use serde::de::DeserializeOwned;

use super::Refusal;
use super::access::Author;
use crate::api::{self, Applied, Problem};
use crate::cluster::{ChangeError, Cluster, Committed, Order};

pub const IDEMPOTENCY_HEADER: &str = "idempotency-key";

pub(super) struct Write {
    pub order: Order,
    pub body: Bytes,
}

impl<S: Send + Sync> FromRequest<S> for Write {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let author = request.extensions().get::<Author>().map(|author| author.0.clone()).unwrap_or_default();
        let mut order = Order { expected: expected_revision(request.headers())?, ..Order::by(author) };
        let key = request.headers().get(IDEMPOTENCY_HEADER).cloned();
        let line = format!("\n{} {}\n", request.method(), request.uri());
        let body = Bytes::from_request(request, state).await;
        let body = body.map_err(|rejection| Refusal::new(rejection.status(), "bad_request", rejection.body_text()))?;
        // The same key with another request is another write, not one to be dropped.
        if let Some(key) = key {
            let mut digest = Context::new(&SHA256);
            [key.as_bytes(), line.as_bytes(), &body].iter().for_each(|part| digest.update(part));
            order.id = digest.finish().as_ref().iter().fold(0, |id, &byte| id << 8 | u128::from(byte));
        }
        Ok(Self { order, body })
    }
}

impl Write {
    /// No body stands for `{}`.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let body = if self.body.is_empty() { &b"{}"[..] } else { &self.body };
        serde_json::from_slice(body)
            .map_err(|error| Refusal::bad_request(format_args!("the body is not the JSON that this takes: {error}")))
    }
}

/// Waits for the nodes to serve a change, and tells of them.
pub(super) async fn answer(
    cluster: &Cluster,
    Committed { revision, changed }: Committed,
    warnings: Vec<Problem>,
) -> Response {
    let applied = Applied { revision: revision.0, changed, nodes: cluster.rollout(revision).await, warnings };
    ([(header::ETAG, api::etag(revision.0))], Json(applied)).into_response()
}

impl From<ChangeError> for Refusal {
    fn from(error: ChangeError) -> Self {
        let (status, code) = match &error {
            ChangeError::Invalid(report) => return Self(StatusCode::BAD_REQUEST, api::Error::invalid_config(report)),
            ChangeError::UnknownSecret { .. } => (StatusCode::BAD_REQUEST, "unknown_secret"),
            ChangeError::NotFound(_) => (StatusCode::NOT_FOUND, "not_found"),
            ChangeError::Conflict(_) => (StatusCode::CONFLICT, "refused"),
            ChangeError::Outdated { .. } => (StatusCode::PRECONDITION_FAILED, "revision_mismatch"),
            ChangeError::TooOld(_) => (StatusCode::INTERNAL_SERVER_ERROR, "too_old"),
            ChangeError::NoQuorum(_) => (StatusCode::SERVICE_UNAVAILABLE, "no_quorum"),
            ChangeError::Unknown => (StatusCode::GATEWAY_TIMEOUT, api::OUTCOME_UNKNOWN),
            ChangeError::DiskFull { .. } => (StatusCode::INSUFFICIENT_STORAGE, "disk_full"),
        };
        Self::new(status, code, error)
    }
}

fn expected_revision(headers: &HeaderMap) -> Result<Option<Revision>, Refusal> {
    let Some(tag) = headers.get(header::IF_MATCH).filter(|tag| *tag != "*") else { return Ok(None) };
    let unusable = || {
        Refusal::new(StatusCode::PRECONDITION_FAILED, "revision_mismatch", "If-Match takes one revision, such as \"7\"")
    };
    api::revision_in(tag).map(|number| Some(Revision(number))).ok_or_else(unusable)
}
