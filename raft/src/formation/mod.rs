//! How a new node comes to belong to a cluster.
//!
//! A cluster begins with a [`Charter`]: its id and its first voters. New nodes agree on one charter ([`paxos`]), or
//! copy it from a node that has one. Every founder then starts Raft from the same list, and any other node asks the
//! leader to let it in. A node keeps its charter for life, so it never helps to form a second cluster.

mod founder;
mod paxos;
mod plan;

use std::io;
use std::time::Duration;

pub(crate) use founder::{Formation, Founder};
use futures_util::future::join_all;
pub(crate) use paxos::{Answer, Ask, Charter};
use paxos::{Proposer, Step};
use plan::Plan;
pub use plan::{Sighting, Standing, Surroundings};
use tokio::time::{Instant, sleep};

use crate::ids::{ClusterId, NodeId};
use crate::membership::MAX_VOTERS;
use crate::replica::Replica;
use crate::transport::{CallError, Reply, Request};
use crate::types::Profile;

const TICK: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);

impl Replica {
    /// Makes a node without a cluster port a cluster of one.
    pub(crate) async fn found_alone(&self) -> io::Result<()> {
        let founders = [(self.id(), Profile { name: self.identity().name.clone() })].into();
        self.0.founder.adopt(Charter { cluster: ClusterId::random(), founders }).await?;
        self.begin_raft().await;
        self.0.standing.send_replace(Standing::Member);
        Ok(())
    }

    /// Forms or joins a cluster, and keeps [`Standing`] true.
    pub(crate) async fn find_cluster(self, expect: Option<usize>) {
        let mut round = 0;
        let mut unchanged = (Surroundings::default(), Instant::now());
        while self.cluster().is_none() {
            let surroundings = self.0.surroundings.borrow().clone();
            if surroundings != unchanged.0 {
                unchanged = (surroundings, Instant::now());
            }
            let (standing, plan) = plan::decide(self.identity(), expect, &unchanged.0, unchanged.1.elapsed());
            self.0.standing.send_replace(standing);
            let charter = match plan {
                Plan::Wait => None,
                Plan::CopyCharter(nodes) => self.copy_charter(nodes).await,
                Plan::Propose(nodes) => self.propose_charter(nodes, &mut round).await,
            };
            if let Some(charter) = charter {
                match self.0.founder.adopt(charter).await {
                    Ok(()) => break,
                    Err(error) => tracing::error!(%error, "cannot write to the data directory"),
                }
            }
            sleep(TICK).await;
        }
        self.begin_raft().await;
        loop {
            let standing = self.seek_admission().await;
            self.0.standing.send_replace(standing.clone());
            match standing {
                Standing::Removed => return,
                Standing::Refused(_) => sleep(5 * TICK).await,
                _ => sleep(TICK).await,
            }
        }
    }

    async fn copy_charter(&self, nodes: Vec<NodeId>) -> Option<Charter> {
        for node in nodes {
            if let Ok(Reply::Hello(Some(charter))) = self.call(node, Request::Hello, PATIENCE).await {
                return Some(charter);
            }
        }
        None
    }

    /// Runs one round among `nodes`, and returns the charter if one was chosen.
    async fn propose_charter(&self, nodes: Vec<(NodeId, Profile)>, round: &mut u64) -> Option<Charter> {
        let founders = nodes.iter().take(MAX_VOTERS).cloned().collect();
        let draft = Charter { cluster: ClusterId::random(), founders };
        *round += 1;
        let (mut proposer, mut ask) = Proposer::begin(self.id(), *round, nodes.len(), draft);
        loop {
            let calls = nodes.iter().map(|(id, _)| self.call(*id, Request::Found(ask.clone()), PATIENCE));
            let mut answers = Vec::new();
            for (reply, (_, node)) in join_all(calls).await.into_iter().zip(&nodes) {
                match reply {
                    Ok(Reply::Found(answer)) => answers.push(answer),
                    Ok(_) => {}
                    Err(error) => drop(self.0.standing.send_replace(unreachable(&node.name, &error))),
                }
            }
            match proposer.tally(answers) {
                Step::Ask(next) => ask = next,
                Step::Chosen(charter) => return Some(charter),
                Step::Failed { highest_round } => {
                    *round = highest_round;
                    sleep(TICK * rand::random_range(5..10)).await;
                    return None;
                }
            }
        }
    }

    /// Safe on any number of founders and at every start: the list is the same everywhere, and openraft refuses it on
    /// a node that has voted or holds a log.
    async fn begin_raft(&self) {
        let charter = self.0.peers.charter.borrow().clone();
        if let Some(Charter { cluster, founders }) = charter.filter(|charter| charter.founders.contains_key(&self.id()))
        {
            let names: Vec<_> = founders.values().map(|profile| profile.name.clone()).collect();
            if self.0.raft.initialize(founders).await.is_ok() {
                tracing::info!(%cluster, founders = names.join(","), "formed a cluster");
            }
        }
    }

    /// A member without a leader asks too: it may have been replaced while it was away.
    async fn seek_admission(&self) -> Standing {
        if self.state().expelled.contains(&self.id()) {
            return Standing::Removed;
        }
        let listed = self.metrics().membership_config.get_node(&self.id()).is_some();
        if listed && self.leader().is_some() {
            return Standing::Member;
        }
        let mut nodes = self.0.surroundings.borrow().nodes.clone();
        nodes.retain(|node| node.cluster == self.cluster());
        let join = Request::Join { name: self.identity().name.clone() };
        let replies = join_all(nodes.iter().map(|node| self.call(node.id, join.clone(), PATIENCE))).await;
        let mut standing = if listed { Standing::Member } else { Standing::Joining };
        for (reply, node) in replies.into_iter().zip(&nodes) {
            match reply {
                Ok(Reply::Expelled) => return Standing::Removed,
                Err(CallError::Refused(reason)) => return Standing::Refused(format!("{} says: {reason}", node.name)),
                Err(error) if !listed => standing = unreachable(&node.name, &error),
                _ => {}
            }
        }
        standing
    }
}

fn unreachable(name: &str, error: &CallError) -> Standing {
    Standing::Unreachable { name: name.into(), cause: error.to_string() }
}
