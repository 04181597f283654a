//! Joins Raft and gossip, which know nothing of each other, into this node's place in a cluster.

mod changes;
mod keys;
mod metrics;
mod narrator;
mod records;
mod rollout;
mod roster;
pub mod secrets;
mod sharing;
mod status;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
pub use changes::{ChangeError, Committed, Order};
use covey_gossip::Gossip;
use covey_raft::{Network, Replica, Store};
pub use records::{config_entries, orders, with_config};
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use crate::cli::{self, Run};
use crate::key::ClusterKey;

#[derive(Clone)]
pub struct Cluster {
    pub replica: Replica,
    /// Absent on a node that has no cluster port.
    gossip: Option<Arc<Gossip>>,
    advertised: Option<SocketAddr>,
    writing: Arc<Mutex<()>>,
}

impl Cluster {
    /// Returns as soon as the stored state is loaded. Finding the other nodes goes on in `tasks`.
    pub async fn start(options: &Run, tasks: &mut JoinSet<()>) -> Result<Self> {
        let key = options.key_file.as_deref().map(ClusterKey::read).transpose()?;
        let bootstrap_expect = options.bootstrap_expect.map(usize::from);
        let settings = |network| covey_raft::Settings {
            network,
            bootstrap_expect,
            snapshot_every: options.snapshot_every,
            replace_after: std::time::Duration::from_secs(options.replace_voter_after),
        };
        let Some((listen, key)) = options.cluster_addr.zip(key) else {
            let replica = Replica::start(open_store(options)?, settings(None)).await?;
            ensure!(
                replica.members().len() <= 1,
                "this data directory belongs to a cluster; give --cluster-addr and --key-file"
            );
            return Ok(Self { replica, gossip: None, advertised: None, writing: Arc::default() });
        };

        let advertised = options.advertise.unwrap_or(listen);
        if advertised.ip().is_unspecified() {
            bail!("other nodes cannot reach this one at {advertised}; give its real address with --advertise IP:PORT");
        }
        let store = open_store(options)?;
        let listener =
            TcpListener::bind(listen).await.with_context(|| format!("cannot listen on --cluster-addr {listen}"))?;
        let network = Network { listener, advertised, secret: key.derive("raft")?[0] };
        let replica = Replica::start(store, settings(Some(network))).await?;
        let gossip = Gossip::start(covey_gossip::Settings {
            id: replica.id().to_string(),
            generation: replica.identity().generation,
            listen,
            advertised,
            secret: key.derive("gossip")?[0],
            seeds: options.join.clone(),
            values: roster::introduction(&replica, bootstrap_expect),
        });
        let gossip = Arc::new(gossip.await?);
        tasks.spawn(roster::keep(replica.clone(), gossip.clone()));
        tasks.spawn(narrator::narrate(replica.clone(), gossip.clone()));
        let cluster = Self { replica, gossip: Some(gossip), advertised: Some(advertised), writing: Arc::default() };
        cluster.use_key(&key)?;
        if let Some(path) = &options.key_file {
            crate::secret_file::warn_if_exposed(path);
            tasks.spawn(cluster.clone().follow_key(path.clone(), key));
        }
        Ok(cluster)
    }

    pub fn name(&self) -> &str {
        &self.replica.identity().name
    }

    pub fn is_sole_member(&self) -> bool {
        self.replica.members().iter().map(|member| member.id).eq([self.replica.id()])
    }
}

fn open_store(options: &Run) -> Result<Store> {
    let host_name = || cli::node_name(nix::unistd::gethostname().ok()?.to_str()?).ok();
    let name = options.name.clone().or_else(host_name).unwrap_or_else(|| "covey".into());
    let Some(directory) = &options.data_dir else { return Ok(Store::in_memory(&name)?) };
    let store = Store::open(directory, &name)?;
    let stored = &store.identity().name;
    if options.name.is_some() && *stored != name {
        bail!("{} belongs to the node {stored:?}, not {name:?}; check --name and --data-dir", directory.display());
    }
    Ok(store)
}
