//! What `--config` means. The file rules a cluster of one. A larger cluster takes its first revision from it and no
//! more, or else a restart with an old file would undo every change since.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use covey_config::Config;
use covey_raft::{Revision, Standing};
use tokio::time::sleep;

use crate::cluster::{ChangeError, Cluster, Order, config_entries};
use crate::commands::Source;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct ConfigFile {
    path: PathBuf,
    cluster: Cluster,
}

impl ConfigFile {
    pub fn new(path: PathBuf, cluster: Cluster) -> Self {
        Self { path, cluster }
    }

    /// A bad file stops the start, unless the node would not have used it.
    pub fn read_at_start(&self) -> Result<Option<Config>> {
        let is_needed = self.cluster.is_sole_member() || self.cluster.replica.state().revision == Revision::NONE;
        match is_needed {
            true => Ok(Some(Source::read(&self.path)?.parse_aloud()?.config)),
            false => Ok(self.read_quietly()),
        }
    }

    pub fn order(&self) -> Order {
        Order::by(format!("--config on {}", self.cluster.name()))
    }

    pub async fn reload(self) {
        let file = self.clone();
        if let Ok(Some(config)) = tokio::task::spawn_blocking(move || file.read_quietly()).await {
            self.offer(&config).await;
        }
    }

    /// Waits for a quorum, however long that takes.
    pub async fn offer(&self, config: &Config) {
        let path = self.path.display();
        loop {
            if self.cluster.replica.standing() == Standing::Member
                && let Ok(state) = self.cluster.replica.read().await
            {
                if config_entries(&state.entries).is_ok_and(|entries| entries == config.entries()) {
                    return;
                }
                if state.revision != Revision::NONE && !self.cluster.is_sole_member() {
                    let revision = state.revision;
                    return tracing::warn!(
                        "{path} differs from revision {revision}, which stays; to use it, run `covey apply {path}`"
                    );
                }
                match self.cluster.commit(&Order { expected: Some(state.revision), ..self.order() }, config).await {
                    Ok(committed) => return tracing::info!("{path} is now revision {}", committed.revision),
                    Err(ChangeError::Outdated { .. }) => {}
                    Err(
                        error @ (ChangeError::UnknownSecret { .. }
                        | ChangeError::DiskFull { .. }
                        | ChangeError::TooOld(_)),
                    ) => return tracing::error!("{path}: {error}"),
                    Err(error) => tracing::warn!("{path}: {error}; trying again"),
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn read_quietly(&self) -> Option<Config> {
        match Source::read(&self.path).and_then(|source| Ok(source.parse()?)) {
            Ok(document) => {
                document.warnings().to_string().lines().for_each(|warning| tracing::warn!("{warning}"));
                Some(document.config)
            }
            Err(error) => {
                format!("{error:#}").lines().for_each(|problem| tracing::error!("{problem}"));
                tracing::error!("{} is not used; the config stays as it was", self.path.display());
                None
            }
        }
    }
}
