//! Who belongs to the cluster. Only the leader changes that, one step at a time, through the log.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use openraft::{ChangeMembers, Instant as _};
use tokio::time::{sleep, timeout};

use crate::ids::NodeId;
use crate::replica::{LEASE, Replica};
use crate::store::ADDRESSES;
use crate::transport::{Reply, Request};
use crate::types::{Metrics, Profile};

/// More voters would slow each write and add little safety. Further nodes are learners: they serve like any other.
pub const MAX_VOTERS: usize = 5;
const TICK: Duration = Duration::from_millis(200);

/// A node that the cluster replicates to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    pub name: String,
    pub voter: bool,
    /// Where it was last known to be.
    pub address: Option<SocketAddr>,
}

impl Replica {
    /// Sorted by name.
    pub fn members(&self) -> Vec<Member> {
        let membership = self.metrics().membership_config;
        let voters: BTreeSet<_> = membership.voter_ids().collect();
        let member = |(&id, profile): (&NodeId, &Profile)| {
            let address = self.0.peers.client.as_ref().and_then(|client| client.address(id));
            Member { id, name: profile.name.clone(), voter: voters.contains(&id), address }
        };
        let mut members: Vec<_> = membership.nodes().map(member).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// Answers a node that asks to join. It enters as a learner.
    pub(crate) async fn admit(&self, id: NodeId, name: String) -> Reply {
        let _exclusive = self.0.membership_change.lock().await;
        if self.leader() != Some(self.id()) {
            return Reply::NotLeader;
        }
        let members = self.members();
        if members.iter().any(|member| member.id == id) {
            return Reply::Joined;
        }
        if let Some(namesake) = members.iter().find(|member| member.name == name) {
            if self.is_running(namesake.id).await {
                let place = namesake.address.map(|address| format!(" at {address}")).unwrap_or_default();
                return Reply::Refused(format!("the name {name:?} belongs to a running member{place}"));
            }
            // A node that lost its data directory comes back under its old name and a new id.
            tracing::warn!(name, old_id = %namesake.id, new_id = %id, "replacing a silent member with its namesake");
            let old = BTreeSet::from([namesake.id]);
            let removal =
                if namesake.voter { ChangeMembers::RemoveVoters(old) } else { ChangeMembers::RemoveNodes(old) };
            if self.0.raft.change_membership(removal, false).await.is_err() {
                return Reply::NotLeader;
            }
        }
        if self.0.raft.add_learner(id, Profile { name: name.clone() }, false).await.is_err() {
            return Reply::NotLeader;
        }
        tracing::info!(name, %id, "admitted a node");
        Reply::Joined
    }

    async fn is_running(&self, id: NodeId) -> bool {
        let seen = self.0.surroundings.borrow().nodes.iter().any(|node| node.id == id);
        seen || self.call(id, Request::Hello, LEASE).await.is_ok()
    }

    /// Keeps the members' addresses on disk and, on the leader, promotes learners.
    pub(crate) async fn tend_members(self) {
        let mut saved = BTreeMap::new();
        loop {
            sleep(TICK).await;
            let addresses = self.members().into_iter().filter_map(|member| Some((member.id, member.address?)));
            let addresses: BTreeMap<_, _> = addresses.collect();
            if addresses != saved && self.0.store.put(ADDRESSES, addresses.clone()).await.is_ok() {
                saved = addresses;
            }
            self.0.peers.client.iter().for_each(|client| client.close_idle());

            let _exclusive = self.0.membership_change.lock().await;
            if let Some(voters) = next_voters(&self.metrics()).filter(|_| self.leader() == Some(self.id())) {
                let count = voters.len();
                let change = self.0.raft.change_membership(ChangeMembers::ReplaceAllVoters(voters), true);
                if let Ok(Ok(_)) = timeout(4 * LEASE, change).await {
                    tracing::info!("the cluster now has {count} voters");
                }
            }
        }
    }
}

/// The voters to change to, if a change is due.
fn next_voters(metrics: &Metrics) -> Option<BTreeSet<NodeId>> {
    let membership = metrics.membership_config.membership();
    let mut voters = match membership.get_joint_config().as_slice() {
        [voters] if voters.len() < MAX_VOTERS => voters.clone(),
        // An earlier leader fell in the middle of a change.
        [_, goal] => return Some(goal.clone()),
        _ => return None,
    };
    let caught_up = |id: &NodeId| {
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(id)?);
        let answered = metrics.heartbeat.as_ref().and_then(|all| *all.get(id)?);
        matched >= metrics.last_applied && answered.is_some_and(|at| at.elapsed() < LEASE / 2)
    };
    voters.insert(membership.learner_ids().find(caught_up)?);
    Some(voters)
}
