//! Carries the gateway's report to gossip, and the other nodes' reports to the gateway.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use covey_balance::{BEAT, Entry, Peer, Peers, ROUND, hash, wire};
use covey_gossip::Gossip;
use covey_proxy::Gateway;
use tokio::time::{Instant, sleep, sleep_until};

use super::Cluster;
use crate::planted::planted;

/// The Unix time, in milliseconds, from which a node counts the times in its report.
const EPOCH: &str = "epoch";

/// The pages of each peer, by incarnation and key, so that only those that change are decoded again.
#[derive(Default)]
struct Inbox(HashMap<(u64, String), (String, Vec<Entry>)>);

impl Cluster {
    /// The first round is made at once, so that the gateway knows how many members there are before it serves.
    pub fn share(&self, gateway: Arc<Gateway>) -> impl Future<Output = ()> + use<> {
        let (cluster, mut inbox) = (self.clone(), Inbox::default());
        gateway.tick(inbox.peers(&cluster));
        async move {
            match &cluster.gossip {
                Some(gossip) => exchange(&cluster, gossip, &gateway, inbox).await,
                None => loop {
                    sleep(ROUND).await;
                    gateway.tick(Peers::default());
                },
            }
        }
    }

    /// For showing a peer's times.
    pub fn epoch_of(&self, peer: &Peer) -> Option<Duration> {
        let live = self.gossip.as_ref()?.peers().borrow().clone();
        live.iter()
            .find(|live| incarnation(live) == peer.incarnation)?
            .values
            .get(EPOCH)?
            .parse()
            .ok()
            .map(Duration::from_millis)
    }
}

async fn exchange(cluster: &Cluster, gossip: &Gossip, gateway: &Gateway, mut inbox: Inbox) {
    let mut rounds = gossip.rounds();
    let mut news = gossip.peers();
    let mut outbox = wire::Outbox::default();
    gossip.publish(EPOCH, &gateway.epoch().as_millis().to_string()).await;
    let mut next_hearing = Instant::now();
    let mut next_recount = Instant::now();
    let mut is_counting = false;
    loop {
        let has_news = async {
            sleep_until(next_hearing).await;
            news.changed().await
        };
        let changed = tokio::select! {
            _ = rounds.tick() => {
                let report = gateway.tick(inbox.peers(cluster));
                (next_recount, is_counting) = (Instant::now() + BEAT, gateway.has_lasting_requests());
                outbox.replace(report)
            }
            () = sleep_until(next_recount), if is_counting => {
                next_recount = Instant::now() + BEAT;
                outbox.amend(gateway.recount())
            }
            Ok(()) = has_news => {
                gateway.hear(&inbox.peers(cluster));
                next_hearing = Instant::now() + BEAT;
                continue;
            }
        };
        for (page, value) in changed {
            gossip.publish(&wire::key(page), &value).await;
        }
    }
}

impl Inbox {
    /// Only live members count, each in its newest run, so a node's figures go with it and are never there twice.
    fn peers(&mut self, cluster: &Cluster) -> Peers {
        let (own_id, members) = (cluster.replica.id().to_string(), cluster.replica.members());
        let names: HashMap<_, _> = members
            .into_iter()
            .map(|member| (member.id.to_string(), member.name))
            .filter(|(id, _)| *id != own_id)
            .collect();
        let live = cluster.gossip.as_ref().map(|gossip| gossip.peers().borrow().clone()).unwrap_or_default();
        let live: Vec<_> = live.iter().filter(|peer| names.contains_key(&peer.id)).collect();
        let list =
            live.iter().map(|peer| Peer { name: names[&peer.id].clone(), incarnation: incarnation(peer) }).collect();
        let mut peers = Peers::new(list, live.partition_point(|peer| peer.id < own_id), names.len() - live.len());

        let mut known = std::mem::take(&mut self.0);
        planted!("counting-dead-nodes", {
            let is_dead = |run: u64| !live.is_empty() && live.iter().all(|peer| incarnation(peer) != run);
            known.iter().filter(|((run, _), _)| is_dead(*run)).for_each(|(_, page)| peers.hear(0, &page.1));
            self.0.extend(known.clone());
        });
        for (position, peer) in live.into_iter().enumerate() {
            for (key, value) in
                peer.values.iter().filter(|(key, value)| key.starts_with(wire::KEY_PREFIX) && !value.is_empty())
            {
                let name = (incarnation(peer), key.clone());
                let page = known
                    .remove(&name)
                    .filter(|(old, _)| old == value)
                    .unwrap_or_else(|| (value.clone(), wire::decode(value)));
                peers.hear(position, &page.1);
                self.0.insert(name, page);
            }
        }
        peers
    }
}

fn incarnation(peer: &covey_gossip::Peer) -> u64 {
    hash(&[peer.id.as_bytes(), &peer.generation.to_le_bytes()])
}
