//! The snapshot file: a line that names the format, a line of JSON, and a line with the SHA-256 of those two.

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use covey_raft::{Entry, State};
use serde::{Deserialize, Serialize};

use crate::secret_file::hex;

const TITLE: &str = "covey snapshot, format ";
const FORMAT: &str = "1";

/// Every entry of one revision, secrets and cookie keys included. It says nothing of members.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub revision: u64,
    /// The node that it was taken from, and when.
    pub node: String,
    pub time: String,
    /// Whether a leader confirmed that the revision was the newest.
    pub confirmed: bool,
    /// Each with its kind, its id and its text.
    entries: Vec<(String, String, String)>,
}

impl Snapshot {
    pub fn of(state: &State, node: &str, confirmed: bool) -> Self {
        let entries =
            state.entries.iter().map(|entry| (entry.kind.to_string(), entry.id.to_string(), entry.text.to_string()));
        let time = crate::api::time(jiff::Timestamp::now().as_second() as u64);
        Self { revision: state.revision.0, node: node.into(), time, confirmed, entries: entries.collect() }
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.entries
            .iter()
            .map(|(kind, id, text)| Entry { kind: (**kind).into(), id: (**id).into(), text: (**text).into() })
            .collect()
    }

    pub fn encode(&self) -> String {
        let body = format!("{TITLE}{FORMAT}\n{}\n", serde_json::to_string(self).unwrap_or_default());
        format!("{body}{}\n", checksum(&body))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let text = String::from_utf8_lossy(bytes);
        let (format, rest) =
            text.strip_prefix(TITLE).and_then(|rest| rest.split_once('\n')).context("this is not a Covey snapshot")?;
        ensure!(
            format == FORMAT,
            "the snapshot has format {format:.20}, and this version reads {FORMAT}; use a later Covey"
        );
        let (json, sum) = rest.split_once('\n').unwrap_or_default();
        ensure!(
            sum.trim_end() == checksum(&format!("{TITLE}{format}\n{json}\n")),
            "the snapshot is damaged or cut short"
        );
        serde_json::from_str(json).context("the snapshot cannot be read")
    }
}

fn checksum(body: &str) -> String {
    format!("sha256 {}", hex(digest(&SHA256, body.as_bytes()).as_ref()))
}
