//! Follows the key file, so that the cluster key can change without a restart.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::task::block_in_place;

use super::Cluster;
use crate::key::ClusterKey;

const CHECK_EVERY: Duration = Duration::from_millis(500);

impl Cluster {
    pub(super) fn use_key(&self, key: &ClusterKey) -> Result<()> {
        let for_gossip = key.derive("gossip")?;
        self.gossip.iter().for_each(|gossip| gossip.set_secrets(&for_gossip));
        Ok(self.replica.set_secrets(&key.derive("raft")?, key.fingerprint()?)?)
    }

    /// A file must read the same twice, or else it may be half written.
    pub(super) async fn follow_key(self, path: PathBuf, mut in_use: ClusterKey) {
        let mut last = Ok(in_use.clone());
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let read = block_in_place(|| ClusterKey::read(&path)).map_err(|error| format!("{error:#}"));
            match (std::mem::replace(&mut last, read.clone()) == read, read) {
                (true, Ok(key)) if key != in_use && self.use_key(&key).is_ok() => {
                    tracing::info!(keys = key.fingerprint().ok(), "{} has changed, and is in use", path.display());
                    in_use = key;
                }
                (false, Err(error)) => tracing::warn!("{error}; the keys that it had stay in use"),
                _ => {}
            }
        }
    }
}
