//! What a node without a cluster does next, given what it sees. No I/O.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use crate::ids::{ClusterId, NodeId};
use crate::store::Identity;
use crate::types::Profile;

/// How long the same nodes must be in sight before they form a cluster, so that news of an existing one can arrive.
const SETTLE: Duration = Duration::from_millis(400);
/// The same, while a seed has not been heard from: that seed may be the one with the cluster.
const SETTLE_WITH_SILENT_SEEDS: Duration = Duration::from_secs(3);

/// The other nodes that are alive, as far as this one can tell.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surroundings {
    pub nodes: Vec<Sighting>,
    /// Whether every seed is among `nodes`.
    pub all_seeds_heard: bool,
}

/// What another node says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub id: NodeId,
    pub name: String,
    pub address: SocketAddr,
    pub cluster: Option<ClusterId>,
    pub bootstrap_expect: Option<usize>,
}

/// How far a node has come towards being a member.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// It sees no cluster and may not form one.
    #[default]
    Searching,
    /// Too few nodes are ready to form a cluster. `left_out` cannot count, each with the reason.
    Gathering {
        expect: usize,
        present: Vec<String>,
        left_out: Vec<String>,
    },
    /// Another new node expects a different number. Each group would form a cluster of its own, so neither does.
    AtOdds {
        name: String,
        theirs: usize,
    },
    Forming,
    /// It sees more than one cluster.
    Torn,
    Joining,
    /// A node is seen, and yet its cluster port does not answer.
    Unreachable {
        name: String,
        cause: String,
    },
    Refused(String),
    /// By an operator, and for good.
    Removed,
    Member,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Searching => f.write_str("waiting for a cluster to join; to form a new one, give --bootstrap-expect"),
            Self::Gathering { expect, present, left_out } => {
                let (have, names) = (present.len(), present.join(", "));
                write!(f, "waiting for {} more of {expect} nodes to form a cluster; have {names}", expect - have)?;
                left_out.iter().try_for_each(|reason| write!(f, "; {reason}"))
            }
            Self::AtOdds { name, theirs } => {
                write!(f, "waiting: {name} has --bootstrap-expect {theirs}; give all new nodes the same number")
            }
            Self::Forming => f.write_str("waiting for the nodes in sight to agree on a new cluster"),
            Self::Torn => f.write_str("waiting: the seeds lead to more than one cluster; stop the nodes of the wrong one, or point --join elsewhere"),
            Self::Joining => f.write_str("waiting for the cluster's leader to admit this node"),
            Self::Unreachable { name, cause } => {
                write!(f, "waiting to reach {name} by TCP ({cause}); check its --advertise and any firewall between")
            }
            Self::Refused(reason) => write!(f, "waiting: this node was turned away; {reason}"),
            Self::Removed => f.write_str("removed from the cluster; stop it, or empty its data directory to join as a new node"),
            Self::Member => f.write_str("a member of the cluster"),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Plan {
    Wait,
    /// From any of these nodes.
    CopyCharter(Vec<NodeId>),
    /// Among these nodes, this one first.
    Propose(Vec<(NodeId, Profile)>),
}

pub(super) fn decide(
    me: &Identity,
    expect: Option<usize>,
    around: &Surroundings,
    unchanged_for: Duration,
) -> (Standing, Plan) {
    let chartered = around.nodes.iter().filter(|node| node.cluster.is_some());
    match chartered.clone().map(|node| node.cluster).collect::<BTreeSet<_>>().len() {
        0 => {}
        1 => return (Standing::Joining, Plan::CopyCharter(chartered.map(|node| node.id).collect())),
        _ => return (Standing::Torn, Plan::Wait),
    }
    let Some(expect) = expect else { return (Standing::Searching, Plan::Wait) };

    let others = around.nodes.iter().map(|node| (node.id, &node.name, node.bootstrap_expect));
    let mut all: Vec<_> = others.chain([(me.id, &me.name, Some(expect))]).collect();
    all.sort();
    let (mut ready, mut left_out) = (Vec::<(NodeId, Profile)>::new(), Vec::new());
    for (id, name, theirs) in all {
        match theirs {
            None => left_out.push(format!("{name} has no --bootstrap-expect and will join later")),
            Some(theirs) if theirs != expect => return (Standing::AtOdds { name: name.clone(), theirs }, Plan::Wait),
            Some(_) if ready.iter().any(|(_, other)| other.name == *name) => {
                left_out.push(format!("two nodes are called {name}; give each its own --name"));
            }
            Some(_) => ready.push((id, Profile { name: name.clone() })),
        }
    }
    if ready.len() < expect {
        let mut present: Vec<_> = ready.into_iter().map(|(_, profile)| profile.name).collect();
        present.sort();
        return (Standing::Gathering { expect, present, left_out }, Plan::Wait);
    }
    let settled = unchanged_for >= if around.all_seeds_heard { SETTLE } else { SETTLE_WITH_SILENT_SEEDS };
    // Any node could propose safely. Leaving it to the lowest id keeps them from outbidding each other.
    (Standing::Forming, if settled && ready[0].0 == me.id { Plan::Propose(ready) } else { Plan::Wait })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(id: u64, name: &str, cluster: Option<u64>, bootstrap_expect: Option<usize>) -> Sighting {
        let address = ([127, 0, 0, 1], 1).into();
        Sighting { id: id.into(), name: name.into(), address, cluster: cluster.map(Into::into), bootstrap_expect }
    }

    /// The view of node 5, called "e", which expects three.
    fn seeing(nodes: &[Sighting], all_seeds_heard: bool, millis: u64) -> (String, Plan) {
        let me = Identity { id: 5.into(), name: "e".into(), generation: 1 };
        let around = Surroundings { nodes: nodes.to_vec(), all_seeds_heard };
        let (standing, plan) = decide(&me, Some(3), &around, Duration::from_millis(millis));
        (standing.to_string(), plan)
    }

    #[test]
    fn the_lowest_id_proposes_once_the_view_has_settled() {
        let nodes = [node(6, "f", None, Some(3)), node(7, "g", None, Some(3))];
        assert_eq!(seeing(&nodes, true, 100).1, Plan::Wait);
        assert!(matches!(seeing(&nodes, true, 500).1, Plan::Propose(nodes) if nodes.len() == 3));
        assert_eq!(seeing(&nodes, false, 500).1, Plan::Wait);
        assert!(matches!(seeing(&nodes, false, 3000).1, Plan::Propose(_)));
        assert_eq!(seeing(&[node(4, "d", None, Some(3)), nodes[0].clone()], true, 9000).1, Plan::Wait);
    }

    #[test]
    fn an_existing_cluster_is_joined_however_many_new_nodes_there_are() {
        let nodes = [node(6, "f", None, Some(3)), node(7, "g", None, Some(3)), node(8, "h", Some(1), None)];
        assert_eq!(seeing(&nodes, true, 9000).1, Plan::CopyCharter(vec![8.into()]));
        let (says, plan) = seeing(&[nodes[2].clone(), node(9, "i", Some(2), None)], true, 9000);
        assert!(plan == Plan::Wait && says.contains("more than one cluster"));
    }

    #[test]
    fn nodes_that_cannot_count_are_named() {
        let (says, plan) = seeing(&[node(6, "e", None, Some(3)), node(7, "g", None, None)], true, 9000);
        assert_eq!(plan, Plan::Wait);
        assert!(says.starts_with("waiting for 2 more of 3 nodes"), "{says}");
        assert!(says.contains("two nodes are called e") && says.contains("g has no --bootstrap-expect"), "{says}");
    }

    #[test]
    fn nothing_forms_while_nodes_expect_different_numbers() {
        let nodes = [6, 7, 8].map(|id| node(id, &id.to_string(), None, Some(3)));
        let (says, plan) = seeing(&[&nodes[..], &[node(9, "i", None, Some(1))]].concat(), true, 9000);
        assert!(plan == Plan::Wait && says.contains("i has --bootstrap-expect 1"), "{says}");
    }
}
