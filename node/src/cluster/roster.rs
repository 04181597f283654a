//! Tells Raft whom gossip sees, and gossip whom Raft knows.

use std::sync::Arc;

use covey_gossip::{Gossip, Peer, ROUND, SeedState};
use covey_raft::{Replica, Sighting, Surroundings};

const NAME: &str = "name";
const CLUSTER: &str = "cluster";
const EXPECT: &str = "expect";

/// What a node says from its first packet on. A member must never be seen without its cluster, or new nodes would
/// count it as one of themselves.
pub(super) fn introduction(replica: &Replica, bootstrap_expect: Option<usize>) -> Vec<(String, String)> {
    let values = [
        (CLUSTER, replica.cluster().map(|id| id.to_string())),
        (EXPECT, bootstrap_expect.map(|count| count.to_string())),
        // Values arrive in order, and a peer counts only once it has a name.
        (NAME, Some(replica.identity().name.clone())),
    ];
    values.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}

pub(super) fn sightings(gossip: &Gossip) -> Vec<Sighting> {
    let sighting = |peer: &Peer| {
        Some(Sighting {
            id: peer.id.parse().ok()?,
            name: peer.values.get(NAME)?.clone(),
            address: peer.address,
            cluster: peer.values.get(CLUSTER).and_then(|id| id.parse().ok()),
            bootstrap_expect: peer.values.get(EXPECT).and_then(|count| count.parse().ok()),
        })
    };
    gossip.peers().borrow().iter().filter_map(sighting).collect()
}

pub(super) async fn keep(replica: Replica, gossip: Arc<Gossip>) {
    loop {
        if let Some(cluster) = replica.cluster() {
            gossip.publish(CLUSTER, &cluster.to_string()).await;
        }
        let all_seeds_heard = gossip.seeds().iter().all(|seed| seed.state == SeedState::Heard);
        replica.observe(Surroundings { nodes: sightings(&gossip), all_seeds_heard });
        gossip.set_contacts(replica.members().into_iter().filter_map(|member| member.address).collect());
        tokio::time::sleep(ROUND).await;
    }
}
