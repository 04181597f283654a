//! Who belongs to the cluster. Only the leader changes that, one step at a time, through the log.

mod orders;
mod steward;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use openraft::{ChangeMembers, Instant as _};
pub use orders::MembershipError;
use steward::{Attendance, Steward};
use tokio::time::{sleep, timeout};

use crate::ids::NodeId;
use crate::replica::{LEASE, Replica};
use crate::store::ADDRESSES;
use crate::transport::{Reply, Request};
use crate::types::{Metrics, Profile};

/// More voters would slow each write and add little safety. Further nodes are learners: they serve like any other.
pub const MAX_VOTERS: usize = 5;
/// A node that is this many entries behind is only busy.
const MAX_LAG: u64 = 16;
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

    pub(crate) fn voter_names(&self) -> Vec<String> {
        self.members().into_iter().filter(|member| member.voter).map(|member| member.name).collect()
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
            if !self.strike_off(namesake).await {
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
        seen || self.0.peers.call(id, Request::Hello, LEASE).await.is_ok()
    }

    /// Keeps the members' addresses on disk and, on the leader, the voters what they should be.
    pub(crate) async fn tend_members(self, replace_after: Duration) {
        let (mut saved, mut steward) = (BTreeMap::new(), Steward::new(replace_after));
        loop {
            sleep(TICK).await;
            let addresses = self.members().into_iter().filter_map(|member| Some((member.id, member.address?)));
            let addresses: BTreeMap<_, _> = addresses.collect();
            if addresses != saved && self.0.store.put(ADDRESSES, addresses.clone()).await.is_ok() {
                saved = addresses;
            }
            if let Some(client) = &self.0.peers.client {
                client.close_idle();
            }

            let _exclusive = self.0.membership_change.lock().await;
            if self.leader() != Some(self.id()) {
                steward = Steward::new(replace_after);
                continue;
            }
            let metrics = self.metrics();
            let membership = metrics.membership_config.membership();
            let expelled = self.state().expelled.clone();
            let voters = match membership.get_joint_config().as_slice() {
                // An earlier leader fell in the middle of a change.
                [_, goal] => Some(goal.clone()),
                _ => steward.next_voters(&self.attendance(&metrics), Instant::now()),
            };
            if let Some(voters) = voters {
                let change = self.0.raft.change_membership(ChangeMembers::ReplaceAllVoters(voters), true);
                if let Ok(Ok(_)) = timeout(4 * LEASE, change).await {
                    tracing::info!("the voters are now {}", self.voter_names().join(", "));
                }
            } else if let Some(member) = self.members().iter().find(|member| expelled.contains(&member.id)) {
                let _ = timeout(4 * LEASE, self.strike_off(member)).await;
            }
        }
    }

    /// Whether it is done.
    async fn strike_off(&self, member: &Member) -> bool {
        let ids = BTreeSet::from([member.id]);
        let removal = if member.voter { ChangeMembers::RemoveVoters(ids) } else { ChangeMembers::RemoveNodes(ids) };
        self.0.raft.change_membership(removal, false).await.is_ok()
    }

    fn attendance(&self, metrics: &Metrics) -> Vec<Attendance> {
        let voters = BTreeSet::from_iter(metrics.membership_config.voter_ids());
        let state = self.state();
        let attend = |&id: &NodeId| {
            let matched = metrics.replication.as_ref().and_then(|all| *all.get(&id)?);
            let answered = metrics.heartbeat.as_ref().and_then(|all| *all.get(&id)?);
            let lag = metrics.last_applied.map_or(0, |id| id.index).saturating_sub(matched.map_or(0, |id| id.index));
            let is_present = id == self.id() || answered.is_some_and(|at| at.elapsed() < LEASE);
            let is_close = id == self.id() || (matched.is_some() && lag <= MAX_LAG);
            Attendance {
                id,
                is_voter: voters.contains(&id),
                is_well: is_present && is_close && !state.expelled.contains(&id),
            }
        };
        metrics.membership_config.nodes().map(|(id, _)| attend(id)).collect()
    }
}
