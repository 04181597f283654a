//! `covey keygen` and `covey key rotate`

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use http::Method;

use super::change::change;
use super::{Admin, Exit};
use crate::api::Role;
use crate::cli::upkeep::{Key, Rotate};
use crate::cli::{Keygen, Remote};
use crate::key::ClusterKey;
use crate::secret_file;
use crate::terminal::say;

pub fn keygen(options: Keygen) -> Result<Exit> {
    let key = ClusterKey::generate();
    match options.output {
        None => say(key),
        Some(path) => {
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
            file.and_then(|mut file| writeln!(file, "{key}"))
                .with_context(|| format!("cannot create {}", path.display()))?;
        }
    }
    Ok(Exit::Done)
}

pub async fn key(Key::Rotate(which): Key) -> Result<Exit> {
    match which {
        Rotate::Cookie(terms) => change(&terms, Method::POST, "/admin/cookie-key/rotate", "".into(), Vec::new()).await,
        Rotate::Cluster { file, remote } => rotate_cluster_key(&file, &remote).await,
    }
}

/// A node that is two steps behind the others is cut off, so no step is taken until every member has the last.
async fn rotate_cluster_key(file: &Path, remote: &Remote) -> Result<Exit> {
    let key = ClusterKey::read(file)?;
    let status = Admin::of(remote)?.status().await?;
    let name = file.display();
    ensure!(key.can_rotate(), "the key in {name} spans several lines, and only a key of one line can be rotated");
    let fingerprint = Some(key.fingerprint()?);
    let behind = status.nodes.iter().filter(|node| node.role != Role::Waiting && node.keys != fingerprint);
    let behind = behind.map(|node| &*node.name).collect::<Vec<_>>().join(", ");
    ensure!(status.waiting.is_none(), "{} is not a member; ask one that is", status.node);
    ensure!(
        behind.is_empty(),
        "{name} is not yet in use on {behind}; copy it there, or remove a member that is gone for good"
    );
    let (content, step) = key.advanced();
    secret_file::replace(file, &content).with_context(|| format!("cannot write {name}"))?;
    let (done, next) = match step {
        1 => ("has a new key beside the old", ", and run this again"),
        2 => ("puts the new key to use", ", and run this again"),
        _ => ("no longer has the old key", ""),
    };
    say(format_args!("step {step} of 3: {name} {done}; copy it to every node's --key-file{next}"));
    Ok(Exit::Done)
}
