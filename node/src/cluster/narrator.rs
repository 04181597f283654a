//! Logs what an operator would want to be told: what this node is waiting for, who leads, who comes and goes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use covey_gossip::{Gossip, SeedState, SeedStatus};
use covey_raft::{CallError, Replica, Sighting, Standing};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::roster::sightings;
use super::status::FOREIGN;

const TICK: Duration = Duration::from_millis(250);
const PROBE_EVERY: Duration = Duration::from_secs(1);
const REPEAT_EVERY: Duration = Duration::from_secs(30);

pub(super) async fn narrate(replica: Replica, gossip: Arc<Gossip>) {
    tokio::join!(changes(&replica, &gossip), obstacles(&replica, &gossip));
}

async fn changes(replica: &Replica, gossip: &Gossip) {
    let (mut leader, mut peers, mut strangers) = (None, BTreeSet::new(), BTreeSet::new());
    let mut standing: Option<(Standing, Instant)> = None;
    loop {
        sleep(TICK).await;
        let now = replica.standing();
        let is_old_news =
            |(said, at): &(Standing, Instant)| *said == now && (now == Standing::Member || at.elapsed() < REPEAT_EVERY);
        if !standing.as_ref().is_some_and(is_old_news) {
            tracing::info!("{now}");
            standing = Some((now, Instant::now()));
        }

        let now = replica.leader();
        if std::mem::replace(&mut leader, now) != now {
            match replica.members().iter().find(|member| Some(member.id) == now) {
                Some(member) => tracing::info!("the leader is {}", member.name),
                None => tracing::warn!("there is no leader; traffic goes on, and config changes wait for one"),
            }
        }

        let is_foreign =
            |node: &Sighting| node.cluster.zip(replica.cluster()).is_some_and(|(theirs, ours)| theirs != ours);
        let seen = sightings(gossip);
        let place = |node: &Sighting| (node.name.clone(), node.address);
        let now: BTreeSet<_> = seen.iter().filter(|node| is_foreign(node)).map(place).collect();
        for (name, address) in now.difference(&strangers) {
            tracing::warn!(%address, "{name} {FOREIGN}");
        }
        strangers = now;

        let now: BTreeSet<_> = seen.iter().map(place).collect();
        now.difference(&peers).for_each(|(name, address)| tracing::info!(%address, "{name} is up"));
        peers.difference(&now).for_each(|(name, address)| tracing::warn!(%address, "{name} has gone silent"));
        peers = now;
    }
}

/// Gossip cannot tell a wrong key from a closed port, as both are silence. So a node that has no leader asks each
/// silent seed by TCP.
async fn obstacles(replica: &Replica, gossip: &Gossip) {
    let (mut said, mut since) = (BTreeSet::new(), Instant::now());
    let mut suspected = BTreeSet::new();
    loop {
        sleep(PROBE_EVERY).await;
        if since.elapsed() > REPEAT_EVERY {
            (said, since) = (BTreeSet::new(), Instant::now());
        }
        let seeds = if replica.leader().is_none() { gossip.seeds() } else { Vec::new() };
        let found: BTreeSet<_> =
            join_all(seeds.iter().map(|seed| examine(replica, seed))).await.into_iter().flatten().collect();
        // A seed that is just starting looks like a faulty one for a moment.
        for obstacle in found.intersection(&suspected).filter(|&obstacle| said.insert(obstacle.clone())) {
            tracing::warn!("{obstacle}");
        }
        suspected = found;
    }
}

async fn examine(replica: &Replica, SeedStatus { seed, state }: &SeedStatus) -> Vec<String> {
    let probe = async |address: &SocketAddr| match replica.probe(*address).await {
        Ok(()) => format!("seed {address} answers by TCP but not by UDP; check that both are open on the cluster port"),
        Err(CallError::WrongKey) => {
            format!("seed {address} holds a different cluster key; check that --key-file is the same on every node")
        }
        Err(error @ CallError::NotCovey(_)) => {
            format!("seed {address}: {error}; check that --join names a --cluster-addr")
        }
        Err(error) => format!("seed {address} does not answer ({error}); still trying"),
    };
    match state {
        SeedState::Heard => Vec::new(),
        SeedState::Unresolved(why) => vec![format!("seed {seed} has no address ({why}); still trying")],
        SeedState::Silent(addresses) => join_all(addresses.iter().map(probe)).await,
    }
}
