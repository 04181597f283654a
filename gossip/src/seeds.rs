//! Knocks on the seeds' doors for as long as the node runs.
//!
//! That finds the cluster in any start order, and brings its halves together after a partition that outlasted their
//! memory of each other.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use chitchat::ChitchatHandle;
use tokio::net::lookup_host;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::socket::Evidence;

const KNOCK_EVERY: Duration = Duration::from_millis(500);
/// A name is looked up at this interval until all its addresses answer, and ten times less often after that.
const RESOLVE_EVERY: Duration = Duration::from_secs(1);

/// `HOST:PORT`, where the host is an IP address or a name. A name may stand for many nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seed(String);

/// The text is not a seed.
#[derive(Debug, thiserror::Error)]
#[error("expected a host and a port, such as 10.0.0.1:7946 or covey.internal:7946")]
pub struct InvalidSeed;

impl FromStr for Seed {
    type Err = InvalidSeed;

    fn from_str(text: &str) -> Result<Self, InvalidSeed> {
        let text = text.trim();
        let (host, port) = text.rsplit_once(':').ok_or(InvalidSeed)?;
        let is_name = !host.is_empty() && host.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b));
        match port.parse::<u16>() {
            Ok(1..) if is_name || text.parse::<SocketAddr>().is_ok() => Ok(Self(text.to_owned())),
            _ => Err(InvalidSeed),
        }
    }
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SeedStatus {
    pub seed: Seed,
    pub state: SeedState,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SeedState {
    /// The name has no address, for this reason.
    Unresolved(String),
    /// These of its addresses do not answer.
    Silent(Vec<SocketAddr>),
    /// Every address answers, or is this node's.
    Heard,
}

type Resolution = Result<Vec<SocketAddr>, String>;

pub(crate) struct Seeds {
    resolutions: Vec<(Seed, watch::Receiver<Resolution>)>,
    contacts: watch::Sender<Vec<SocketAddr>>,
    door: Door,
}

#[derive(Clone)]
struct Door {
    own: SocketAddr,
    chitchat: Arc<ChitchatHandle>,
    evidence: Arc<Evidence>,
}

impl Seeds {
    pub fn start(
        seeds: Vec<Seed>,
        own: SocketAddr,
        chitchat: &Arc<ChitchatHandle>,
        evidence: &Arc<Evidence>,
        tasks: &mut JoinSet<()>,
    ) -> Self {
        let door = Door { own, chitchat: chitchat.clone(), evidence: evidence.clone() };
        let mut resolutions = Vec::new();
        for seed in seeds {
            let (sender, resolution) = watch::channel(Err("not looked up yet".into()));
            tasks.spawn(door.clone().resolve(seed.clone(), sender));
            resolutions.push((seed, resolution));
        }
        let (contacts, known) = watch::channel(Vec::new());
        let (knocker, resolved) = (door.clone(), resolutions.clone());
        tasks.spawn(async move {
            loop {
                let seeds = resolved.iter().flat_map(|(_, found)| found.borrow().clone().unwrap_or_default());
                knocker.knock(seeds.chain(known.borrow().clone()));
                sleep(KNOCK_EVERY).await;
            }
        });
        Self { resolutions, contacts, door }
    }

    pub fn set_contacts(&self, addresses: Vec<SocketAddr>) {
        self.contacts.send_replace(addresses);
    }

    pub fn statuses(&self) -> Vec<SeedStatus> {
        let status = |(seed, resolution): &(Seed, watch::Receiver<Resolution>)| {
            let state = match resolution.borrow().clone().map(|addresses| self.door.silent(addresses)) {
                Err(why) => SeedState::Unresolved(why),
                Ok(silent) if silent.is_empty() => SeedState::Heard,
                Ok(silent) => SeedState::Silent(silent),
            };
            SeedStatus { seed: seed.clone(), state }
        };
        self.resolutions.iter().map(status).collect()
    }
}

impl Door {
    fn silent(&self, addresses: impl IntoIterator<Item = SocketAddr>) -> Vec<SocketAddr> {
        addresses.into_iter().filter(|&address| address != self.own && !self.evidence.heard_lately(address)).collect()
    }

    fn knock(&self, addresses: impl IntoIterator<Item = SocketAddr>) {
        for address in self.silent(addresses) {
            // This fails only once gossip has stopped, which is reported elsewhere.
            let _ = self.chitchat.gossip(address);
        }
    }

    /// A failed lookup keeps the addresses of the last good one.
    async fn resolve(self, seed: Seed, resolution: watch::Sender<Resolution>) {
        loop {
            let found = match lookup_host(&seed.0).await {
                Ok(all) => Ok(all.filter(|address| address.is_ipv4() == self.own.is_ipv4()).collect::<Vec<_>>()),
                Err(error) => Err(error.to_string()),
            };
            let found = found.and_then(|addresses| match addresses.is_empty() {
                true => Err(format!("it has no address of the same IP version as {}", self.own.ip())),
                false => Ok(addresses),
            });
            let settled = found.clone().is_ok_and(|addresses| self.silent(addresses).is_empty());
            if found.is_ok() || resolution.borrow().is_err() {
                self.knock(found.clone().unwrap_or_default());
                resolution.send_modify(|known| *known = found);
            }
            sleep(if settled { 10 * RESOLVE_EVERY } else { RESOLVE_EVERY }).await;
        }
    }
}
