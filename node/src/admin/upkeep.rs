//! Members, the leader, snapshots and the cookie key.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;
use covey_raft::{MembershipError, NodeId, Revision};
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout};

use super::writing::{Write, answer};
use super::{Refusal, flag};
use crate::api::{self, ClusterStatus, Transfer};
use crate::cluster::{ChangeError, Cluster};
use crate::snapshot::Snapshot;

/// How long a snapshot waits for a leader to confirm it, and an answer for this node to see what it has asked for.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn remove_member(
    State(cluster): State<Cluster>,
    Path(name): Path<String>,
) -> Result<Json<ClusterStatus>, Refusal> {
    let id = member(&cluster, &name).await?;
    cluster.replica.remove_member(id).await?;
    let is_gone = || id == cluster.replica.id() || cluster.replica.members().iter().all(|member| member.id != id);
    Ok(status_once(&cluster, is_gone).await)
}

pub(super) async fn transfer(State(cluster): State<Cluster>, write: Write) -> Result<Json<ClusterStatus>, Refusal> {
    let heir = match write.json::<Transfer>()?.to {
        Some(name) => Some(member(&cluster, &name).await?),
        None => None,
    };
    let before = cluster.replica.leader();
    cluster.replica.transfer_leadership(heir).await?;
    let has_passed = || cluster.replica.leader().is_some_and(|now| Some(now) == heir || Some(now) != before);
    Ok(status_once(&cluster, has_passed).await)
}

pub(super) async fn save_snapshot(State(cluster): State<Cluster>) -> Result<String, Refusal> {
    let confirmed = timeout(PATIENCE, cluster.replica.read()).await.is_ok_and(|read| read.is_ok());
    let state = cluster.replica.state();
    if state.revision == Revision::NONE {
        return Err(ChangeError::NotFound("this node has no config to save".into()).into());
    }
    Ok(block_in_place(|| Snapshot::of(&state, cluster.name(), confirmed).encode()))
}

pub(super) async fn restore_snapshot(
    State(cluster): State<Cluster>,
    query: RawQuery,
    write: Write,
) -> Result<Response, Refusal> {
    let snapshot = block_in_place(|| Snapshot::decode(&write.body)).map_err(Refusal::bad_request)?;
    let committed = cluster.restore(&write.order, &snapshot, flag(&query, "force")).await?;
    Ok(answer(&cluster, committed, Vec::new()).await)
}

pub(super) async fn rotate_cookie_key(State(cluster): State<Cluster>, write: Write) -> Result<Response, Refusal> {
    let committed = cluster.rotate_cookie_key(&write.order).await?;
    Ok(answer(&cluster, committed, Vec::new()).await)
}

/// By its name or its id.
async fn member(cluster: &Cluster, name: &str) -> Result<NodeId, ChangeError> {
    cluster.replica.read().await.map_err(ChangeError::NoQuorum)?;
    let members = cluster.replica.members();
    let found =
        members.iter().find(|member| member.name == name || member.id.to_string() == name).map(|member| member.id);
    let names = members.iter().map(|member| &*member.name).collect::<Vec<_>>().join(", ");
    found.ok_or_else(|| ChangeError::NotFound(format!("there is no member named {name:?}; there are {names}")))
}

async fn status_once(cluster: &Cluster, is_seen: impl Fn() -> bool) -> Json<ClusterStatus> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let (is_seen, status) = (is_seen(), cluster.status().await);
        if (is_seen && status.leader.is_some()) || Instant::now() > deadline {
            return Json(status);
        }
        sleep(Duration::from_millis(20)).await;
    }
}

impl From<MembershipError> for Refusal {
    fn from(error: MembershipError) -> Self {
        match error {
            MembershipError::NoQuorum(error) => ChangeError::NoQuorum(error).into(),
            MembershipError::Refused(why) => ChangeError::Conflict(format!("{why}; nothing was changed")).into(),
            MembershipError::Unknown => Self::new(StatusCode::GATEWAY_TIMEOUT, api::OUTCOME_UNKNOWN, error),
        }
    }
}
