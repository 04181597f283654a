//! One node's part in the cluster: starting it, and what it knows.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, SnapshotPolicy};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::formation::{Founder, Standing, Surroundings};
use crate::ids::{ClusterId, NodeId};
use crate::network::Peers;
use crate::report::{Informant, Serving};
use crate::state::State;
use crate::store::{ADDRESSES, Identity, Log, Machine, Store};
use crate::transport::{self, CallError, Client, Request, Tls};
use crate::types::{Metrics, Raft};

const HEARTBEAT: Duration = Duration::from_millis(200);
/// A follower stands for election after a silence of the lease plus a random time between these two.
const MIN_ELECTION_TIMEOUT: Duration = Duration::from_millis(600);
pub(crate) const LEASE: Duration = Duration::from_millis(1400);

/// How a replica runs.
pub struct Settings {
    /// Without one, the node is a cluster by itself.
    pub network: Option<Network>,
    /// How many new nodes it takes to form a cluster. Without it, the node only joins one.
    pub bootstrap_expect: Option<usize>,
    /// The log is compacted after this many entries.
    pub snapshot_every: u64,
    /// A voter that has been away this long gives its vote to a learner.
    pub replace_after: Duration,
}

/// The cluster port.
pub struct Network {
    pub listener: TcpListener,
    /// Where other nodes reach `listener`.
    pub advertised: SocketAddr,
    /// Whoever holds this secret is a node.
    pub secret: [u8; 32],
}

/// Why a replica did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot read the stored state")]
    Storage(#[from] io::Error),
    #[error("cannot set up TLS for the cluster port")]
    Tls(#[from] rustls::Error),
    #[error("cannot start Raft: {0}")]
    Raft(String),
}

/// A handle to this node's Raft. It runs until [`Replica::shutdown`].
#[derive(Clone)]
pub struct Replica(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub store: Store,
    pub raft: Raft,
    pub peers: Peers,
    pub founder: Founder,
    pub tls: Option<Tls>,
    state: watch::Receiver<Arc<State>>,
    pub serving: watch::Sender<Serving>,
    pub surroundings: watch::Sender<Surroundings>,
    pub standing: watch::Sender<Standing>,
    pub heard_leader: watch::Sender<Option<(NodeId, Instant)>>,
    /// Held while deciding on a change of members and making it.
    pub membership_change: Mutex<()>,
    pub informant: OnceLock<Informant>,
    tasks: Mutex<JoinSet<()>>,
}

impl Replica {
    /// When this returns, [`Self::state`] is the last one that the node knew to be committed.
    pub async fn start(store: Store, settings: Settings) -> Result<Self, StartError> {
        let id = store.identity().id;
        let founder = Founder::load(store.clone()).await?;
        let mut peers = Peers { client: None, charter: founder.subscribe() };
        let mut port = None;
        if let Some(Network { listener, advertised, secret }) = settings.network {
            let tls = Tls::new(&secret)?;
            let addresses = store.get(ADDRESSES).await?.unwrap_or_default();
            peers.client = Some(Arc::new(Client::new(tls.clone(), id, advertised, addresses)));
            port = Some((listener, tls));
        }

        let machine = Machine::load(store.clone()).await?;
        let state = machine.subscribe();
        let config = raft_config(settings.snapshot_every).map_err(|error| StartError::Raft(error.to_string()))?;
        let raft = Raft::new(id, config, peers.clone(), Log(store.clone()), machine).await;
        let raft = raft.map_err(|error| StartError::Raft(error.to_string()))?;
        // Until its task answers, its metrics show no members. On a full disk it may not, and the node must still serve.
        let _ = tokio::time::timeout(LEASE, raft.with_raft_state(|_| ())).await;
        let replica = Self(Arc::new(Shared {
            store,
            raft,
            peers,
            founder,
            tls: port.as_ref().map(|(_, tls)| tls.clone()),
            state,
            serving: watch::Sender::default(),
            surroundings: watch::Sender::default(),
            standing: watch::Sender::default(),
            heard_leader: watch::Sender::default(),
            membership_change: Mutex::default(),
            informant: OnceLock::new(),
            tasks: Mutex::default(),
        }));

        let mut tasks = replica.0.tasks.lock().await;
        match port {
            Some((listener, tls)) => {
                let handler = replica.clone();
                tasks.spawn(transport::serve(listener, tls, move |envelope| handler.clone().receive(envelope)));
                tasks.spawn(replica.clone().find_cluster(settings.bootstrap_expect));
                tasks.spawn(replica.clone().tend_members(settings.replace_after));
            }
            None => replica.found_alone().await?,
        }
        drop(tasks);
        Ok(replica)
    }

    pub async fn shutdown(&self) {
        self.0.tasks.lock().await.shutdown().await;
        // It may be waiting for room on the disk.
        let _ = tokio::time::timeout(LEASE, self.0.raft.shutdown()).await;
    }

    pub fn identity(&self) -> &Identity {
        self.0.store.identity()
    }

    pub fn id(&self) -> NodeId {
        self.identity().id
    }

    /// Absent until this node has formed a cluster or found one.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.0.peers.cluster()
    }

    /// The newest state that this node has applied, which may lag the cluster's.
    pub fn state(&self) -> Arc<State> {
        self.0.state.borrow().clone()
    }

    pub fn watch_state(&self) -> watch::Receiver<Arc<State>> {
        self.0.state.clone()
    }

    pub fn standing(&self) -> Standing {
        self.0.standing.borrow().clone()
    }

    /// The leader, if it has shown a sign of life lately.
    pub fn leader(&self) -> Option<NodeId> {
        let metrics = self.metrics();
        let leader = metrics.current_leader.filter(|_| metrics.running_state.is_ok())?;
        let alive = if leader == self.id() {
            let alone = metrics.membership_config.voter_ids().eq([leader]);
            alone || metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < LEASE)
        } else {
            self.0.heard_leader.borrow().is_some_and(|(from, at)| from == leader && at.elapsed() < LEASE)
        };
        alive.then_some(leader)
    }

    /// Tells the replica which other nodes can be seen.
    pub fn observe(&self, surroundings: Surroundings) {
        if let Some(client) = &self.0.peers.client {
            surroundings.nodes.iter().for_each(|node| client.learn(node.id, node.address));
        }
        self.0.surroundings.send_replace(surroundings);
    }

    /// From now on this node proves the first of `secrets`, and accepts any. `label` names them in its
    /// [`Self::report`].
    pub fn set_secrets(&self, secrets: &[[u8; 32]], label: String) -> Result<(), rustls::Error> {
        self.0.tls.as_ref().map_or(Ok(()), |tls| tls.replace(secrets, label))
    }

    /// Connections to the cluster port that were not TLS, proved another secret, or sent too long a frame.
    pub fn refused_connections(&self) -> u64 {
        self.0.tls.as_ref().map_or(0, |tls| tls.refusals.load(std::sync::atomic::Ordering::Relaxed))
    }

    /// Checks whether a node with our key answers at `address`.
    pub async fn probe(&self, address: SocketAddr) -> Result<(), CallError> {
        let client = self.0.peers.client.as_ref().ok_or(CallError::NoAddress)?;
        client.call(None, None, address, Request::Hello, LEASE).await.map(drop)
    }

    /// The indexes of the entries that the log still holds.
    pub fn log_range(&self) -> std::ops::Range<u64> {
        let metrics = self.metrics();
        metrics.purged.map_or(0, |id| id.index + 1)..metrics.last_log_index.map_or(0, |index| index + 1)
    }

    /// A copy: holding openraft's borrow across an await would stall it.
    pub(crate) fn metrics(&self) -> Metrics {
        self.0.raft.metrics().borrow_watched().clone()
    }
}

fn raft_config(snapshot_every: u64) -> Result<Arc<openraft::Config>, openraft::ConfigError> {
    let config = openraft::Config {
        cluster_name: "covey".into(),
        heartbeat_interval: HEARTBEAT.as_millis() as u64,
        election_timeout_min: MIN_ELECTION_TIMEOUT.as_millis() as u64,
        election_timeout_max: LEASE.as_millis() as u64,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // A leader that can send but not receive falls silent, so that the others elect one that can do both.
        quorum_loss_probe_interval: Some(3 * LEASE.as_millis() as u64),
        snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_every),
        max_in_snapshot_log_to_keep: snapshot_every / 4,
        replication_lag_threshold: snapshot_every * 2,
        backoff: "50ms 100ms 200ms ...400ms".into(),
        ..openraft::Config::default()
    };
    config.validate().map(Arc::new)
}
