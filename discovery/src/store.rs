//! The last known targets, on disk. They can be found again, so trouble with the file is logged and stops nothing.

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use covey_config::Target;
use serde::{Deserialize, Serialize};

use crate::Finding;

/// The first line. JSON follows.
const HEADER: &str = "covey discovered targets, format 1\n";

pub(crate) type Findings = BTreeMap<Arc<str>, Finding>;

#[derive(Clone)]
pub(crate) struct Store(PathBuf);

#[derive(Serialize, Deserialize)]
struct StoredUpstream {
    upstream: String,
    /// A Unix time.
    confirmed: Option<u32>,
    targets: Vec<StoredTarget>,
}

#[derive(Serialize, Deserialize)]
struct StoredTarget {
    address: String,
    weight: std::num::NonZeroU16,
    metadata: Vec<(String, String)>,
}

impl Store {
    pub fn in_directory(data_dir: &Path) -> Self {
        Self(data_dir.join("discovered"))
    }

    pub fn load(&self) -> Findings {
        self.read().unwrap_or_else(|error| {
            tracing::warn!(
                "cannot read {}, so targets are unknown until their sources answer: {error}",
                self.0.display()
            );
            Findings::new()
        })
    }

    pub fn save(&self, findings: &Findings) {
        if let Err(error) = self.write(findings) {
            tracing::warn!("cannot write {}, so a restart would find older targets: {error}", self.0.display());
        }
    }

    fn read(&self) -> Result<Findings, Box<dyn Error>> {
        let text = match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Findings::new()),
            text => text?,
        };
        let json = text.strip_prefix(HEADER).ok_or("it is not in a format that this version reads")?;
        let target = |StoredTarget { address, weight, metadata }| {
            Ok(Target { weight: weight.get(), metadata, ..Target::at(address.parse()?) })
        };
        let finding = |StoredUpstream { upstream, confirmed, targets }| {
            let targets = targets.into_iter().map(target).collect::<Result<_, String>>()?;
            let confirmed = confirmed.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into()));
            Ok((upstream.into(), Finding { targets, confirmed, error: None }))
        };
        serde_json::from_str::<Vec<_>>(json)?.into_iter().map(finding).collect()
    }

    fn write(&self, findings: &Findings) -> io::Result<()> {
        let target = |target: &Target| {
            let (address, metadata) = (target.address.to_string(), target.metadata.clone());
            Some(StoredTarget { address, weight: target.weight.try_into().ok()?, metadata })
        };
        let upstream = |(id, finding): (&Arc<str>, &Finding)| StoredUpstream {
            upstream: id.to_string(),
            confirmed: finding
                .confirmed
                .and_then(|time| time.duration_since(UNIX_EPOCH).ok()?.as_secs().try_into().ok()),
            targets: finding.targets.iter().filter_map(target).collect(),
        };
        let json = serde_json::to_string(&Vec::from_iter(findings.iter().map(upstream)))?;
        let draft = self.0.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(format!("{HEADER}{json}\n").as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &self.0)
    }
}
