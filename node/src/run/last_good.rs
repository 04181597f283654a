//! The last revision that a node could serve, kept on disk for as long as it cannot serve the newest.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use covey_config::{Config, Document, render};
use covey_raft::Revision;

/// The first line, which the revision's number completes. KDL follows.
const HEADER: &str = "covey last good config, format 1, revision ";

#[derive(Clone)]
pub struct LastGood(PathBuf);

impl LastGood {
    pub fn in_directory(data_dir: &Path) -> Self {
        Self(data_dir.join("last-good"))
    }

    pub fn save(&self, revision: Revision, config: &Config) -> Result<()> {
        let content = format!("{HEADER}{revision}\n{}", render(config.entries()));
        crate::secret_file::replace(&self.0, content.as_bytes()).with_context(|| {
            format!("cannot write {}, so a restart would leave this node without a config", self.0.display())
        })
    }

    pub fn load(&self) -> Result<Option<(Revision, Config)>> {
        let text = match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            text => text.with_context(|| format!("cannot read {}", self.0.display()))?,
        };
        let parts = text.strip_prefix(HEADER).and_then(|rest| rest.split_once('\n'));
        let parts = parts.and_then(|(revision, kdl)| Some((Revision(revision.parse().ok()?), kdl)));
        let (revision, kdl) =
            parts.with_context(|| format!("{} is not in a format that this version reads", self.0.display()))?;
        Ok(Some((revision, Document::parse(&self.0.to_string_lossy(), kdl.as_bytes())?.config)))
    }

    pub fn forget(&self) {
        let _ = fs::remove_file(&self.0);
    }
}
