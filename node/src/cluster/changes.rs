//! Commits a config, and finds out which nodes serve it.

use std::io::ErrorKind;
use std::time::Duration;

use covey_config::{Address, Config, Kind, Target};
use covey_raft::{CallError, Member, NoQuorum, Revision, State, WriteError};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{Cluster, config_entries, records, secrets};
use crate::api::{Rollout, RolloutState};

/// How long a live node gets to confirm a revision.
const ROLLOUT_PATIENCE: Duration = Duration::from_secs(10);
/// It is asked in steps of this, so that the wait ends soon after gossip finds it dead.
const ROLLOUT_STEP: Duration = Duration::from_millis(500);
/// How long a writer that names no revision goes on losing to others.
const CONTENTION_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("{0}; nothing was changed")]
    NoQuorum(NoQuorum),
    #[error("the cluster is at revision {current}, not {expected}; nothing was changed")]
    Outdated { expected: Revision, current: Revision },
    #[error(
        "the leader was lost after the change was sent, so it may or may not take effect; check with `covey config`"
    )]
    Unknown,
    #[error("{0}")]
    NotFound(String),
    #[error(
        "{kind} {id:?} has a hidden secret that is not in the current config; write the secret itself in its place"
    )]
    UnknownSecret { kind: Kind, id: String },
}

pub struct Committed {
    pub revision: Revision,
    pub changed: bool,
}

impl Cluster {
    /// Makes `config`, which is valid, the newest revision; with `expected`, only on top of that one.
    pub async fn commit(&self, config: &Config, expected: Option<Revision>) -> Result<Committed, ChangeError> {
        self.change(expected, |base| Ok(records::with_config(base, config, secrets::restore(config.entries(), base)?)))
            .await
    }

    /// Stops or resumes new requests to a target, on every node. `found` is what discovery adds to the upstream.
    pub async fn set_drained(
        &self,
        upstream: &str,
        found: &[Target],
        address: &Address,
        is_drained: bool,
    ) -> Result<Committed, ChangeError> {
        let next = |base: &State| {
            let entries = config_entries(base)
                .unwrap_or_default()
                .into_iter()
                .filter(|entry| entry.kind == Kind::Upstream && *entry.id == *upstream);
            let config = Config::from_entries(entries.collect(), &Config::default()).unwrap_or_default();
            let targets = &config
                .upstreams
                .first()
                .ok_or_else(|| ChangeError::NotFound(format!("there is no upstream named {upstream:?}")))?
                .with_targets(found)
                .targets;
            let entries = records::with_drain(base, upstream, address, is_drained);
            // A discovered target may have gone while it was drained.
            if targets.iter().all(|target| target.address != *address) && entries.len() >= base.entries.len() {
                let listed: Vec<_> = targets.iter().take(10).map(|target| target.address.to_string()).collect();
                return Err(ChangeError::NotFound(format!(
                    "upstream {upstream:?} has no target {address}; it has {}",
                    listed.join(", ")
                )));
            }
            Ok(entries)
        };
        self.change(None, next).await
    }

    /// `next` gives the entries that are to follow a revision. It is asked again if another writer comes first.
    async fn change(
        &self,
        expected: Option<Revision>,
        next: impl Fn(&State) -> Result<Vec<covey_raft::Entry>, ChangeError>,
    ) -> Result<Committed, ChangeError> {
        let deadline = Instant::now() + CONTENTION_PATIENCE;
        loop {
            let base = self.replica.read().await.map_err(ChangeError::NoQuorum)?;
            if let Some(expected) = expected.filter(|&expected| expected != base.revision) {
                return Err(ChangeError::Outdated { expected, current: base.revision });
            }
            match self.replica.write(&base, &next(&base)?).await {
                Ok(revision) => return Ok(Committed { revision, changed: revision != base.revision }),
                Err(WriteError::Conflict { .. }) if Instant::now() < deadline => {}
                Err(WriteError::Conflict { current }) => {
                    return Err(ChangeError::Outdated { expected: base.revision, current });
                }
                Err(WriteError::NoQuorum(error)) => return Err(ChangeError::NoQuorum(error)),
                Err(WriteError::Unknown) => return Err(ChangeError::Unknown),
            }
        }
    }

    /// Waits until every member serves `revision` or a later one, cannot, or is down.
    pub async fn rollout(&self, revision: Revision) -> Vec<Rollout> {
        let of_member = async |member: Member| {
            let (state, problem) = self.await_member(&member, revision).await;
            Rollout { name: member.name, state, problem }
        };
        join_all(self.replica.members().into_iter().map(of_member)).await
    }

    async fn await_member(&self, member: &Member, revision: Revision) -> (RolloutState, Option<String>) {
        let deadline = Instant::now() + ROLLOUT_PATIENCE;
        loop {
            let problem = match self.replica.report_of(member.id, revision, ROLLOUT_STEP).await {
                Ok(report) if report.serving.revision >= revision => return (RolloutState::Serving, None),
                Ok(report) => match report.serving.stuck.filter(|(failed, _)| *failed >= revision) {
                    Some((_, why)) => return (RolloutState::Failed, Some(why)),
                    None => format!("it still serves revision {}", report.serving.revision),
                },
                Err(error) if !self.may_be_alive(member, &error) => return (RolloutState::Down, None),
                Err(error) => error.to_string(),
            };
            if Instant::now() >= deadline {
                return (RolloutState::Behind, Some(problem));
            }
            sleep(ROLLOUT_STEP / 20).await;
        }
    }

    /// For a member that did not answer. A closed port settles it sooner than gossip would.
    pub(super) fn may_be_alive(&self, member: &Member, error: &CallError) -> bool {
        let is_closed = matches!(error, CallError::Unreachable(error) if error.kind() == ErrorKind::ConnectionRefused);
        member.id == self.replica.id() || (!is_closed && self.sightings().iter().any(|node| node.id == member.id))
    }
}
