//! The cluster key, and the secrets made from it.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};

const MIN_LENGTH: usize = 32;
const MAX_LENGTH: u64 = 4096;

/// It has no `Debug`, so that it cannot end up in a log.
pub struct ClusterKey(Prk);

impl ClusterKey {
    /// 256 random bits, as hex.
    pub fn generate() -> String {
        rand::random::<[u8; 32]>().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// White space around the key does not count, nor does a byte-order mark.
    pub fn read(path: &Path) -> Result<Self> {
        let hint = "make one with `covey keygen`, and give every node the same";
        let unreadable = || format!("cannot read the key file {} ({hint})", path.display());
        let metadata = path.metadata().with_context(unreadable)?;
        ensure!(metadata.len() <= MAX_LENGTH, "{} is too large to be a cluster key; {hint}", path.display());
        let bytes = std::fs::read(path).with_context(unreadable)?;
        let key = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        ensure!(key.len() >= MIN_LENGTH, "{} is too short to be a cluster key; {hint}", path.display());
        if metadata.permissions().mode() & 0o004 != 0 {
            tracing::warn!("any user can read {}, and whoever has the key is a node; chmod 600 it", path.display());
        }
        Ok(Self(Salt::new(HKDF_SHA256, b"covey cluster key 1").extract(key)))
    }

    /// A secret that tells nothing of the key, nor of the secret for any other purpose.
    pub fn derive(&self, purpose: &str) -> Result<[u8; 32]> {
        let mut secret = [0; 32];
        let derived = self.0.expand(&[purpose.as_bytes()], HKDF_SHA256).and_then(|output| output.fill(&mut secret));
        derived.map(|()| secret).map_err(|_| anyhow!("cannot derive the secret for {purpose}"))
    }
}
