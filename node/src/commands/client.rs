//! Calls a node's admin API.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, header, request};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::api::{self, Applied, ClusterStatus};

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
/// Each is longer than a node takes to give up by itself.
const READ_PATIENCE: Duration = Duration::from_secs(15);
const WRITE_PATIENCE: Duration = Duration::from_secs(60);

pub struct Admin<'a> {
    address: &'a str,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("cannot reach a node at {address}: {cause}; give a running node's admin address with --admin")]
    Unreachable { address: String, cause: String },
    #[error("the node at {address} did not answer: {cause}")]
    NoAnswer { address: String, cause: String },
    #[error("what answers at {address} is not Covey's admin API; check --admin")]
    NotCovey { address: String },
    #[error("{}", .0.message)]
    Refused(api::Error),
}

impl<'a> Admin<'a> {
    pub fn new(address: &'a str) -> Self {
        Self { address }
    }

    pub async fn status(&self) -> Result<ClusterStatus, CallError> {
        self.get("/admin/cluster").await
    }

    /// Any page of JSON.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, CallError> {
        self.json(&self.call(Request::get(path), Bytes::new(), READ_PATIENCE).await?)
    }

    /// With its revision.
    pub async fn config(&self, stale: bool) -> Result<(u64, String), CallError> {
        let path = if stale { "/admin/config?stale" } else { "/admin/config" };
        let response = self.call(Request::get(path), Bytes::new(), READ_PATIENCE).await?;
        let revision =
            response.headers().get(header::ETAG).and_then(|tag| tag.to_str().ok()?.trim_matches('"').parse().ok());
        Ok((revision.ok_or_else(|| self.not_covey())?, String::from_utf8_lossy(response.body()).into()))
    }

    pub async fn apply(&self, config: Bytes, if_revision: Option<u64>) -> Result<Applied, CallError> {
        let mut request = Request::put("/admin/config");
        if let Some(revision) = if_revision {
            request = request.header(header::IF_MATCH, format!("\"{revision}\""));
        }
        self.json(&self.call(request, config, WRITE_PATIENCE).await?)
    }

    pub async fn post(&self, path: &str, body: &impl serde::Serialize) -> Result<Applied, CallError> {
        self.json(
            &self
                .call(Request::post(path), serde_json::to_vec(body).unwrap_or_default().into(), WRITE_PATIENCE)
                .await?,
        )
    }

    async fn call(
        &self,
        request: request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> Result<Response<Bytes>, CallError> {
        let connected =
            timeout(CONNECT_PATIENCE, TcpStream::connect(self.address)).await.unwrap_or_else(|late| Err(late.into()));
        let tcp = connected
            .map_err(|error| CallError::Unreachable { address: self.address.into(), cause: error.to_string() })?;
        let exchanged = timeout(patience, exchange(tcp, request, body)).await.unwrap_or_else(|late| Err(late.into()));
        let response = exchanged
            .map_err(|error| CallError::NoAnswer { address: self.address.into(), cause: format!("{error:#}") })?;
        match response.status().is_success() {
            true => Ok(response),
            false => Err(CallError::Refused(self.json(&response)?)),
        }
    }

    fn json<T: DeserializeOwned>(&self, response: &Response<Bytes>) -> Result<T, CallError> {
        serde_json::from_slice(response.body()).map_err(|_| self.not_covey())
    }

    fn not_covey(&self) -> CallError {
        CallError::NotCovey { address: self.address.into() }
    }
}

/// One request on a connection of its own.
pub async fn exchange(tcp: TcpStream, request: request::Builder, body: Bytes) -> anyhow::Result<Response<Bytes>> {
    tcp.set_nodelay(true)?;
    let request = request.header(header::HOST, tcp.peer_addr()?.to_string()).body(Full::new(body))?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(tcp)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
}
