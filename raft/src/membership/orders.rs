//! What an operator can ask for: that a member go, or that another lead. Neither is done at the price of the quorum.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::Member;
use crate::ids::{NodeId, Revision};
use crate::replica::{LEASE, Replica};
use crate::requests::NoQuorum;
use crate::state::Command;
use crate::transport::{CallError, Reply, Request};

const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
pub enum MembershipError {
    #[error(transparent)]
    NoQuorum(NoQuorum),
    /// Nothing was changed, for this reason.
    #[error("{0}")]
    Refused(String),
    #[error("the leader was lost on the way, so this may or may not take effect")]
    Unknown,
}

impl Replica {
    /// For good: that node is never admitted again.
    pub async fn remove_member(&self, node: NodeId) -> Result<(), MembershipError> {
        self.order(Request::Remove(node)).await
    }

    /// Without an `heir`, to the voter that is furthest along.
    pub async fn transfer_leadership(&self, heir: Option<NodeId>) -> Result<(), MembershipError> {
        self.read().await.map_err(MembershipError::NoQuorum)?;
        let Some(leader) = self.metrics().current_leader else {
            return Err(MembershipError::NoQuorum(self.no_quorum()));
        };
        // Asked once, of that node: a second time would move the office on again.
        match self.call(leader, Request::HandOver(heir), PATIENCE).await {
            Ok(Reply::Done) => Ok(()),
            Err(CallError::Refused(reason)) => Err(MembershipError::Refused(reason)),
            _ => Err(MembershipError::Unknown),
        }
    }

    /// Hands over if this node leads and another can, so that its going costs no election timeout.
    pub async fn resign(&self) {
        if let Reply::Done = self.hand_over_to(None).await {
            tracing::info!("handed the leadership over");
        }
    }

    pub(crate) async fn expel(&self, node: NodeId) -> Reply {
        let _exclusive = self.0.membership_change.lock().await;
        if self.leader() != Some(self.id()) {
            return Reply::NotLeader;
        }
        let members = self.members();
        let Some(member) = members.iter().find(|member| member.id == node) else { return Reply::Done };
        let staying = members.iter().filter(|other| other.voter && other.id != node).count();
        let fit = self.fit_voters().await.into_iter().filter(|other| other.id != node).count();
        if fit <= staying / 2 {
            let left = format!("{fit} of {staying} voters up");
            return Reply::Refused(format!("removing {} would leave {left}, which is no quorum", member.name));
        }
        if node == self.id() {
            return match self.hand_over_to(None).await {
                Reply::Done => Reply::NotLeader,
                other => other,
            };
        }
        // First, so that it cannot join again in between. Should this leader fall now, the next one finishes.
        let is_expelled = matches!(self.propose(Command::Expel(node)).await, Reply::Proposed(Some(_)));
        if !is_expelled || !self.strike_off(member).await {
            return Reply::Proposed(None);
        }
        tracing::info!(name = member.name, id = %node, "removed a member");
        Reply::Done
    }

    pub(crate) async fn hand_over_to(&self, heir: Option<NodeId>) -> Reply {
        if self.leader() != Some(self.id()) {
            return Reply::NotLeader;
        }
        if heir == Some(self.id()) {
            return Reply::Done;
        }
        let (fit, metrics) = (self.fit_voters().await, self.metrics());
        let matched = |voter: &&Member| metrics.replication.as_ref().and_then(|all| *all.get(&voter.id)?);
        let candidates = fit.iter().filter(|voter| voter.id != self.id() && heir.is_none_or(|id| id == voter.id));
        let attendance = self.attendance(&metrics);
        let keeps_up = |voter: &&Member| attendance.iter().any(|one| one.id == voter.id && one.is_well);
        let Some(heir) = candidates.filter(keeps_up).max_by_key(matched) else {
            let who = if heir.is_some() { "that node is not a voter" } else { "there is no other voter" };
            return Reply::Refused(format!("{who} that is up and has caught up"));
        };
        let _ = self.0.raft.trigger().transfer_leader(heir.id).await;
        match timeout(3 * LEASE, self.replaced(self.id())).await {
            Ok(()) => Reply::Done,
            Err(_) => Reply::Proposed(None),
        }
    }

    /// Each is asked now, since heartbeats may be a second old.
    async fn fit_voters(&self) -> Vec<Member> {
        let ask = async |voter: Member| {
            let reply = match voter.id == self.id() {
                true => Ok(Reply::Report(self.report())),
                false => self.0.peers.call(voter.id, Request::Report { until: Revision::NONE }, LEASE / 2).await,
            };
            matches!(reply, Ok(Reply::Report(report)) if report.fault.is_none()).then_some(voter)
        };
        join_all(self.members().into_iter().filter(|member| member.voter).map(ask))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// For a request that does no harm when it is repeated.
    async fn order(&self, request: Request) -> Result<(), MembershipError> {
        self.read().await.map_err(MembershipError::NoQuorum)?;
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            match self.ask_leader(request.clone(), PATIENCE).await {
                Ok(Reply::Done) => return Ok(()),
                Err(CallError::Refused(reason)) => return Err(MembershipError::Refused(reason)),
                _ => sleep(RETRY_PAUSE).await,
            }
        }
        Err(MembershipError::Unknown)
    }
}
