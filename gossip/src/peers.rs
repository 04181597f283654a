//! The list of live peers. chitchat's own is as of its last round, so this one is made anew after each message.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use chitchat::{Chitchat, ChitchatHandle, ChitchatId};
use tokio::sync::watch;

use crate::socket::Evidence;

/// Another node that is alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: String,
    pub generation: u64,
    pub address: SocketAddr,
    /// Grows whenever a value changes.
    version: u64,
    pub values: Arc<BTreeMap<String, String>>,
}

pub(crate) async fn follow(chitchat: Arc<ChitchatHandle>, evidence: Arc<Evidence>, list: watch::Sender<Arc<[Peer]>>) {
    let mut liveness = chitchat.with_chitchat(|state| state.live_nodes_watcher()).await;
    loop {
        tokio::select! {
            Ok(()) = liveness.changed() => {}
            () = evidence.message_handled.notified() => {}
        }
        let known = list.borrow().clone();
        let peers = chitchat.with_chitchat(|state| newest_generations(state, &known)).await;
        if peers != known {
            list.send_replace(peers);
        }
    }
}

/// To chitchat a restarted node is a second node, and the first stays alive for a while.
fn newest_generations(state: &Chitchat, known: &[Peer]) -> Arc<[Peer]> {
    let mut live: Vec<_> = state.live_nodes().filter(|id| id.node_id != state.self_chitchat_id().node_id).collect();
    live.sort_unstable_by_key(|id| (&id.node_id, std::cmp::Reverse(id.generation_id)));
    live.dedup_by_key(|id| id.node_id.clone());
    let peer = |id: &ChitchatId| {
        let (generation, state) = (id.generation_id, state.node_state(id)?);
        let unchanged = known
            .iter()
            .find(|old| (&*old.id, old.generation, old.version) == (&*id.node_id, generation, state.max_version()));
        Some(unchanged.cloned().unwrap_or_else(|| Peer {
            id: id.node_id.to_string(),
            generation,
            address: id.gossip_advertise_addr,
            version: state.max_version(),
            values: Arc::new(state.key_values().map(|(key, value)| (key.to_owned(), value.to_owned())).collect()),
        }))
    };
    live.into_iter().filter_map(peer).collect()
}
