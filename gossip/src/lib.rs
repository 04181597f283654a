//! Tells which nodes are alive and what each has published, with chitchat over a sealed transport.
//!
//! Gossip is only ever advice. It reaches a node within a few rounds or not at all, and nothing here is durable.

mod backlog;
mod packet;
mod peers;
mod reassembly;
mod replay;
mod seeds;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig};
pub use peers::Peer;
pub use seeds::{InvalidSeed, Seed, SeedState, SeedStatus};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use crate::packet::Seal;
use crate::socket::{Evidence, SealedTransport};

/// How often a node starts an exchange with its peers.
pub const ROUND: Duration = Duration::from_millis(100);
/// Time enough to publish before an exchange.
const LEAD: Duration = Duration::from_millis(4);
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
    seals: watch::Sender<Vec<Seal>>,
    started: Instant,
    _tasks: JoinSet<()>,
}

impl Gossip {
    pub async fn start(settings: Settings) -> Result<Self, StartError> {
        let Settings { id, generation, listen, advertised, secret, seeds, values } = settings;
        let failed = |source| StartError { address: listen, source };
        let evidence = Arc::new(Evidence::default());
        let seals = watch::Sender::new(vec![Seal::new(&secret)]);
        let transport = SealedTransport::bind(listen, seals.subscribe(), evidence.clone()).map_err(failed)?;
        let config = chitchat_config(ChitchatId::new(id, generation, advertised), listen);
        let started = Instant::now();
        let chitchat = chitchat::spawn_chitchat(config, values, &transport).await;
        let chitchat = Arc::new(chitchat.map_err(|error| failed(io::Error::other(error)))?);

        let mut tasks = JoinSet::new();
        let (publisher, peers) = watch::channel(Arc::default());
        tasks.spawn(peers::follow(chitchat.clone(), evidence.clone(), publisher));
        let ended = chitchat.termination_watcher();
        tasks.spawn(async {
            if let Err(error) = ended.await {
                tracing::error!(%error, "gossip has stopped; this node serves on, and needs a restart to see its peers");
            }
        });
        let seeds = seeds::Seeds::start(seeds, advertised, &chitchat, &evidence, &mut tasks);
        Ok(Self { chitchat, peers, seeds, evidence, seals, started, _tasks: tasks })
    }

    /// Only the latest value of a key travels, and an unchanged one costs nothing. Keys are ASCII.
    pub async fn publish(&self, key: &str, value: &str) {
        self.chitchat.with_chitchat(|state| state.self_node_state().set(key, value)).await;
    }

    /// Ticks just before each exchange that this node starts, so that what it publishes then leaves at once.
    pub fn rounds(&self) -> Interval {
        let mut rounds = interval_at(self.started + ROUND - LEAD, ROUND);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        rounds
    }

    /// The other live nodes, each in its newest generation only, sorted by id.
    pub fn peers(&self) -> watch::Receiver<Arc<[Peer]>> {
        self.peers.clone()
    }

    /// From now on this node seals with the first, and opens with any.
    pub fn set_secrets(&self, secrets: &[[u8; 32]]) {
        self.seals.send_replace(secrets.iter().map(Seal::new).collect());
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

    /// How many packets were dropped as not sealed with our key, malformed or replayed.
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
