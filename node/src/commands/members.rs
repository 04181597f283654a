//! `covey member` and `covey leader`

use anyhow::Result;
use http::Method;

use super::change::refused;
use super::{Admin, Exit, describe};
use crate::api::{ClusterStatus, Transfer};
use crate::cli::Remote;
use crate::cli::upkeep::{Leader, Member};
use crate::terminal::{print, say_json};

pub async fn member(Member::Remove { name, remote }: Member) -> Result<Exit> {
    let name = crate::cli::node_name(&name).map_err(|why| anyhow::anyhow!("no node is named {name:?}: {why}"))?;
    order(&remote, Method::DELETE, &format!("/admin/members/{name}"), Vec::new()).await
}

pub async fn leader(Leader::Transfer { name, remote }: Leader) -> Result<Exit> {
    order(&remote, Method::POST, "/admin/leader/transfer", serde_json::to_vec(&Transfer { to: name })?).await
}

async fn order(remote: &Remote, method: Method, path: &str, body: Vec<u8>) -> Result<Exit> {
    match Admin::of(remote)?.send::<ClusterStatus>(http::Request::builder().method(method).uri(path), body.into()).await
    {
        Ok(status) if remote.output.json => say_json(&status),
        Ok(status) => print(describe(&status)),
        Err(error) => return Ok(refused(error, "check with `covey status`", remote.output.json)),
    }
    Ok(Exit::Done)
}
