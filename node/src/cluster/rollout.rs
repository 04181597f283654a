//! Finds out which nodes serve a revision.

use std::io::ErrorKind;
use std::time::Duration;

use covey_raft::{CallError, Member, Revision};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::Cluster;
use crate::api::{Rollout, RolloutState};

/// How long a live node gets to confirm a revision.
const ROLLOUT_PATIENCE: Duration = Duration::from_secs(10);
/// It is asked in steps of this, so that the wait ends soon after gossip finds it dead.
const ROLLOUT_STEP: Duration = Duration::from_millis(500);

impl Cluster {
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
        !is_closed && self.hears(member)
    }
}
