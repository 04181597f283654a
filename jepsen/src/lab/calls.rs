//! Requests to a node, each on a connection of its own.

use std::time::Duration;

use covey_testkit::{Client, Reply, full, request};
use tokio::time::timeout;

use super::{ADMIN_PORT, HTTP_PORT, Lab, SECRET, network};

/// Why a call brought no answer.
#[derive(Debug)]
pub enum Silence {
    NotSent,
    Lost(String),
}

impl Lab {
    /// `line` is a method and a path.
    pub async fn admin(
        &self,
        node: usize,
        line: &str,
        headers: &[(&str, &str)],
        body: &str,
        patience: Duration,
    ) -> Result<Reply, Silence> {
        let bearer = format!("Bearer {SECRET}");
        call(node, ADMIN_PORT, line, &[headers, &[("authorization", &bearer)]].concat(), body, patience).await
    }

    pub async fn get(
        &self,
        node: usize,
        path: &str,
        headers: &[(&str, &str)],
        patience: Duration,
    ) -> Result<Reply, Silence> {
        call(node, HTTP_PORT, &format!("GET {path}"), headers, "", patience).await
    }
}

async fn call(
    node: usize,
    port: u16,
    line: &str,
    headers: &[(&str, &str)],
    body: &str,
    patience: Duration,
) -> Result<Reply, Silence> {
    let connected = timeout(patience, Client::try_h1((network::address(node), port).into())).await;
    let mut client = connected.ok().flatten().ok_or(Silence::NotSent)?;
    let exchange = async { Reply::read(client.send(request(line, headers, full(body.to_owned()))).await.await?).await };
    let reply = timeout(patience, exchange).await.map_err(|late| Silence::Lost(late.to_string()))?;
    reply.map_err(|error| Silence::Lost(error.to_string()))
}
