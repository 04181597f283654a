//! The cluster key file, and the secrets made from it.
//!
//! During a rotation the file has a second key, on a line that begins with `next` or `previous`. A node accepts both, and
//! uses the unmarked one. Each step is compatible with the one before, so nodes need not take it at the same moment.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};

use crate::secret_file::{self, hex};

const MIN_LENGTH: usize = 32;
const NEXT: &[u8] = b"next ";
const PREVIOUS: &[u8] = b"previous ";

/// It has no `Debug`, so that it cannot end up in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct ClusterKey {
    key: Vec<u8>,
    /// With its mark.
    other: Option<(&'static [u8], Vec<u8>)>,
}

impl ClusterKey {
    /// 256 random bits, as hex.
    pub fn generate() -> String {
        hex(&rand::random::<[u8; 32]>())
    }

    /// White space around a key does not count.
    pub fn read(path: &Path) -> Result<Self> {
        let hint = "make one with `covey keygen`, and give every node the same";
        let bytes =
            secret_file::read(path).with_context(|| format!("cannot read the key file {} ({hint})", path.display()))?;
        let (mut key, mut others) = (Vec::new(), Vec::new());
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            match [NEXT, PREVIOUS]
                .into_iter()
                .find_map(|mark| Some((mark, line.strip_prefix(mark)?.trim_ascii().to_vec())))
            {
                Some(other) => others.push(other),
                None => key.extend(line),
            }
        }
        let read = Self { key: key.trim_ascii().into(), other: others.pop() };
        ensure!(
            read.keys().all(|key| key.len() >= MIN_LENGTH),
            "{} is too short to be a cluster key; {hint}",
            path.display()
        );
        if !others.is_empty() {
            bail!("{} has more than one `next` or `previous` key", path.display());
        }
        Ok(read)
    }

    /// One for each key, the one in use first. It tells nothing of the key, nor of the secret for any other purpose.
    pub fn derive(&self, purpose: &str) -> Result<Vec<[u8; 32]>> {
        let derive = |key| {
            let mut secret = [0; 32];
            let extracted = Salt::new(HKDF_SHA256, b"covey cluster key 1").extract(key);
            let derived =
                extracted.expand(&[purpose.as_bytes()], HKDF_SHA256).and_then(|output| output.fill(&mut secret));
            derived.map(|()| secret).map_err(|_| anyhow!("cannot derive the secret for {purpose}"))
        };
        self.keys().map(derive).collect()
    }

    /// Tells one file from another, and is fit to show.
    pub fn fingerprint(&self) -> Result<String> {
        Ok(self.derive("fingerprint")?.iter().map(|secret| hex(&secret[..4])).collect::<Vec<_>>().join("+"))
    }

    /// The file's content after the next step of a rotation, and that step's number, from 1 to 3.
    pub fn advanced(&self) -> (Vec<u8>, u8) {
        match &self.other {
            None => ([&self.key[..], b"\n", NEXT, Self::generate().as_bytes(), b"\n"].concat(), 1),
            Some((NEXT, next)) => ([&next[..], b"\n", PREVIOUS, &self.key, b"\n"].concat(), 2),
            Some(_) => ([&self.key[..], b"\n"].concat(), 3),
        }
    }

    /// A marked line cannot hold a key of several lines.
    pub fn can_rotate(&self) -> bool {
        !self.key.contains(&b'\n')
    }

    fn keys(&self) -> impl Iterator<Item = &[u8]> {
        [&self.key[..]].into_iter().chain(self.other.as_ref().map(|(_, key)| &key[..]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes of different versions must agree on it. The expected value is RFC 5869 worked through with Python's `hmac`.
    #[test]
    fn a_key_gives_the_same_secret_in_every_version() {
        let key = ClusterKey { key: "0123456789abcdef".repeat(4).into(), other: None };
        let secrets = key.derive("gossip").unwrap();
        assert_eq!(hex(&secrets[0]), "5f2cb607b8428666d7c741fb9008a1114de3c43ce904c5f0ac58f80b08fabd1b");
    }
}
