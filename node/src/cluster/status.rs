//! The cluster as this node sees it right now. None of this needs a quorum.

use std::net::SocketAddr;
use std::time::Duration;

use covey_raft::{CallError, ClusterId, Member, NodeId, Report, Revision, Sighting, Standing};
use futures_util::future::join_all;

use super::{Cluster, roster};
use crate::api::{ClusterStatus, Health, NodeStatus, Role};

pub(super) const FOREIGN: &str =
    "belongs to another cluster and is turned away; to move a node, empty its data directory";
const PATIENCE: Duration = Duration::from_millis(500);

impl Cluster {
    /// Asks each member for its own account, so that the answer does not lag behind gossip.
    pub async fn status(&self) -> ClusterStatus {
        let members = self.replica.members();
        let answers = join_all(members.iter().map(|member| self.report_of(member))).await;
        // A deposed leader may not know it yet, but its term gives it away.
        let reports = members.iter().zip(&answers).filter_map(|(member, answer)| Some((member, answer.as_ref().ok()?)));
        let leader = reports
            .filter(|(_, report)| report.leading)
            .max_by_key(|(_, report)| report.term)
            .map(|(member, _)| member);

        let describe = |(member, answer): (&Member, &Result<Report, _>)| NodeStatus {
            name: member.name.clone(),
            role: match member.voter {
                _ if Some(member) == leader => Role::Leader,
                true => Role::Follower,
                false => Role::Learner,
            },
            alive: answer.as_ref().map_or_else(|error| self.may_be_alive(member, error), |_| true),
            revision: answer.as_ref().ok().map(|report| report.serving.revision.0),
            id: member.id.to_string(),
            keys: answer.as_ref().ok().map(|report| report.secrets.clone()).filter(|keys| !keys.is_empty()),
            address: if member.id == self.replica.id() { self.advertised } else { member.address }
                .map(|address| address.to_string()),
            problem: answer.as_ref().map_or_else(|error| Some(format!("cannot be reached: {error}")), problem),
        };
        let mut nodes: Vec<_> = members.iter().zip(&answers).map(describe).collect();
        nodes.extend(self.outsiders(&members));
        let standing = self.replica.standing();
        let revision = nodes.iter().filter_map(|node| node.revision).fold(self.replica.state().revision.0, u64::max);
        let voters = || members.iter().zip(&answers).filter(|(member, _)| member.voter);
        let fit = voters().filter(|(_, answer)| answer.as_ref().is_ok_and(|report| report.fault.is_none())).count();
        let serving = nodes.iter().filter(|node| node.revision == Some(revision)).count();
        let is_whole = serving >= members.len() && nodes[..members.len()].iter().all(|node| node.problem.is_none());
        ClusterStatus {
            health: match leader.filter(|_| standing == Standing::Member) {
                None => Health::Critical,
                Some(_) if is_whole => Health::Healthy,
                Some(_) => Health::Degraded,
            },
            failure_tolerance: fit.saturating_sub(voters().count() / 2 + 1),
            serving,
            leader: leader.map(|member| member.name.clone()),
            revision,
            nodes,
            node: self.name().into(),
            cluster_id: self.replica.cluster().map(|id| id.to_string()),
            waiting: (standing != Standing::Member).then(|| standing.to_string()),
        }
    }

    /// The names of the members that this node can call, and of those whose gossip it gets. It is among both.
    pub async fn contacts(&self) -> (Vec<String>, Vec<String>) {
        let members = self.replica.members();
        let reach = async |member: &Member| self.report_of(member).await.ok().map(|_| member.name.clone());
        let heard = members.iter().filter(|member| self.hears(member)).map(|member| member.name.clone()).collect();
        (join_all(members.iter().map(reach)).await.into_iter().flatten().collect(), heard)
    }

    /// The limit covers connecting too, which in a partition would take longer.
    async fn report_of(&self, member: &Member) -> Result<Report, CallError> {
        let asked =
            tokio::time::timeout(2 * PATIENCE, self.replica.report_of(member.id, Revision::NONE, PATIENCE)).await;
        asked.unwrap_or_else(|_| Err(CallError::Unreachable(std::io::ErrorKind::TimedOut.into())))
    }

    /// Whether this node gets the member's gossip, or is that member.
    pub(super) fn hears(&self, member: &Member) -> bool {
        member.id == self.replica.id() || self.sightings().iter().any(|node| node.id == member.id)
    }

    fn sightings(&self) -> Vec<Sighting> {
        self.gossip.as_deref().map(roster::sightings).unwrap_or_default()
    }

    /// Nodes that are up and not members, this one included. A node that is joining knows no members yet, and does not
    /// take the cluster's for outsiders.
    fn outsiders(&self, members: &[Member]) -> Vec<NodeStatus> {
        let seen = self.sightings().into_iter().filter(|node| !members.is_empty() || node.cluster.is_none());
        let seen = seen.map(|node| (node.id, node.name, Some(node.address), node.cluster));
        let all = [(self.replica.id(), self.name().to_owned(), self.advertised, None)].into_iter().chain(seen);
        let outsider =
            |(id, name, address, cluster): (NodeId, String, Option<SocketAddr>, Option<ClusterId>)| NodeStatus {
                problem: match cluster {
                    Some(_) if cluster != self.replica.cluster() => Some(FOREIGN.into()),
                    _ if self.replica.state().expelled.contains(&id) => Some("was removed, and can be stopped".into()),
                    _ => members.iter().any(|member| member.name == name).then(|| "has the name of a member".into()),
                },
                keys: None,
                name,
                role: Role::Waiting,
                alive: true,
                revision: None,
                id: id.to_string(),
                address: address.map(|address| address.to_string()),
            };
        all.filter(|(id, ..)| members.iter().all(|member| member.id != *id)).map(outsider).collect()
    }
}

fn problem(report: &Report) -> Option<String> {
    let stuck = report.serving.stuck.as_ref().map(|(revision, why)| format!("cannot serve revision {revision}: {why}"));
    stuck.or(report.fault.clone())
}
