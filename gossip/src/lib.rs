//! Tells which nodes are alive and what each has published, with chitchat over a sealed transport.
//!
//! Gossip is only ever advice. It reaches a node within a few rounds or not at all, and nothing here is durable.

mod packet;
mod reassembly;
mod seeds;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, NodeState};
pub use seeds::{InvalidSeed, Seed, SeedState, SeedStatus};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::socket::{Evidence, SealedTransport};

/// How often a node starts an exchange with its peers.
pub const ROUND: Duration = Duration::from_millis(100);
/// A node is dead after a silence of this many of its usual gaps between heartbeats: two or three seconds.
const SILENT_GAPS: f64 = 35.0;
/// How long a dead node stays in every digest. Each restart leaves one behind.
const FORGET_AFTER: Duration = Duration::from_secs(600);

/// How a node takes part.
pub struct Settings {
    /// The same across restarts.
    pub id: String,
    /// Greater at each restart.
    pub generation: u64,
    pub listen: SocketAddr,
    /// Where other nodes reach `listen`.
    pub advertised: SocketAddr,
    /// Whoever holds this secret is a node.
    pub secret: [u8; 32],
    pub seeds: Vec<Seed>,
    /// What the node has published from its first round on.
    pub values: Vec<(String, String)>,
}

/// Another node that is alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: String,
    pub generation: u64,
    pub address: SocketAddr,
    pub values: BTreeMap<String, String>,
}

/// The gossip port could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen for gossip on {address} (UDP)")]
pub struct StartError {
    pub address: SocketAddr,
    pub source: io::Error,
}

/// This node's gossip. It stops when dropped.
pub struct Gossip {
    chitchat: Arc<ChitchatHandle>,
    peers: watch::Receiver<Arc<[Peer]>>,
    seeds: seeds::Seeds,
    evidence: Arc<Evidence>,
    _tasks: JoinSet<()>,
}

impl Gossip {
    pub async fn start(settings: Settings) -> Result<Self, StartError> {
        let Settings { id, generation, listen, advertised, secret, seeds, values } = settings;
        let failed = |source| StartError { address: listen, source };
        let evidence = Arc::new(Evidence::default());
        let transport = SealedTransport::bind(listen, &secret, evidence.clone()).map_err(failed)?;
        let config = chitchat_config(ChitchatId::new(id.clone(), generation, advertised), listen);
        let chitchat = chitchat::spawn_chitchat(config, values, &transport).await;
        let chitchat = Arc::new(chitchat.map_err(|error| failed(io::Error::other(error)))?);

        let mut tasks = JoinSet::new();
        let (publisher, peers) = watch::channel(Arc::default());
        let mut live = chitchat.with_chitchat(|state| state.live_nodes_watcher()).await;
        tasks.spawn(async move {
            while live.changed().await.is_ok() {
                let peers = newest_generations(&live.borrow_and_update(), &id);
                publisher.send_if_modified(|known| *std::mem::replace(known, peers) != **known);
            }
        });
        let ended = chitchat.termination_watcher();
        tasks.spawn(async {
            if let Err(error) = ended.await {
                tracing::error!(%error, "gossip has stopped; this node serves on, and needs a restart to see its peers");
            }
        });
        let seeds = seeds::Seeds::start(seeds, advertised, &chitchat, &evidence, &mut tasks);
        Ok(Self { chitchat, peers, seeds, evidence, _tasks: tasks })
    }

    /// Only the latest value of a key travels, and an unchanged one costs nothing. Keys are ASCII.
    pub async fn publish(&self, key: &str, value: &str) {
        self.chitchat.with_chitchat(|state| state.self_node_state().set(key, value)).await;
    }

    /// The other live nodes, each in its newest generation only, sorted by id.
    pub fn peers(&self) -> watch::Receiver<Arc<[Peer]>> {
        self.peers.clone()
    }

    /// How each seed is doing.
    pub fn seeds(&self) -> Vec<SeedStatus> {
        self.seeds.statuses()
    }

    /// Addresses to keep trying besides the seeds, such as those of members that have long been silent.
    pub fn set_contacts(&self, addresses: Vec<SocketAddr>) {
        self.seeds.set_contacts(addresses);
    }

    pub fn bytes_sent(&self) -> u64 {
        self.evidence.bytes_sent.load(Ordering::Relaxed)
    }

    /// How many packets were dropped as not sealed with our key, or malformed.
    pub fn dropped_packets(&self) -> u64 {
        self.evidence.dropped()
    }
}

impl Drop for Gossip {
    fn drop(&mut self) {
        self.chitchat.abort();
    }
}

fn chitchat_config(chitchat_id: ChitchatId, listen_addr: SocketAddr) -> ChitchatConfig {
    ChitchatConfig {
        chitchat_id,
        // The seal already keeps other clusters out.
        cluster_id: "covey".into(),
        gossip_interval: ROUND,
        listen_addr,
        // chitchat would look names up only once a minute.
        seed_nodes: Vec::new(),
        failure_detector_config: FailureDetectorConfig {
            phi_threshold: SILENT_GAPS,
            sampling_window_size: 200,
            max_interval: 10 * ROUND,
            initial_interval: ROUND,
            dead_node_grace_period: FORGET_AFTER,
        },
        marked_for_deletion_grace_period: FORGET_AFTER,
        catchup_callback: None,
        extra_liveness_predicate: None,
    }
}

/// To chitchat a restarted node is a second node, and the first stays alive for a while.
fn newest_generations(live: &BTreeMap<ChitchatId, NodeState>, own_id: &str) -> Arc<[Peer]> {
    // The map is ordered by id and then generation, so the last one collected for each id is the newest.
    let newest: BTreeMap<&str, _> = live.iter().map(|(id, state)| (&*id.node_id, (id, state))).collect();
    let peer = |(id, state): (&ChitchatId, &NodeState)| Peer {
        id: id.node_id.to_string(),
        generation: id.generation_id,
        address: id.gossip_advertise_addr,
        values: state.key_values().map(|(key, value)| (key.to_owned(), value.to_owned())).collect(),
    };
    newest.into_values().filter(|(id, _)| &*id.node_id != own_id).map(peer).collect()
}
