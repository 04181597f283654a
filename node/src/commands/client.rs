//! Calls a node's admin API.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use covey_config::UpstreamTls;
use http::{HeaderValue, Request, Response, header, request};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::admin::{USER_HEADER, tokens};
use crate::api::{self, Applied, ClusterStatus};
use crate::cli::Remote;

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
/// Each is longer than a node takes to give up by itself.
const READ_PATIENCE: Duration = Duration::from_secs(15);
const WRITE_PATIENCE: Duration = Duration::from_secs(60);

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub struct Admin<'a> {
    /// A host and a port.
    address: &'a str,
    token: Option<String>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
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
        Self { address, token: None, tls: None }
    }

    pub fn of(remote: &'a Remote) -> anyhow::Result<Self> {
        let address = remote.admin.trim_start_matches("https://");
        let token = remote.token_file.as_deref().map(tokens).transpose()?.and_then(|all| all.into_iter().next());
        let secure = || {
            let settings = UpstreamTls { ca_cert: remote.ca_cert.clone(), ..UpstreamTls::default() };
            let name = covey_tls::server_name(&settings, &address.parse().map_err(anyhow::Error::msg)?)?;
            anyhow::Ok((covey_tls::for_upstream("admin", &settings)?.current().into(), name))
        };
        Ok(Self {
            address,
            token,
            tls: (address != remote.admin || remote.ca_cert.is_some()).then(secure).transpose()?,
        })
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
        let revision = response.headers().get(header::ETAG).and_then(api::revision_in);
        Ok((revision.ok_or_else(|| self.not_covey())?, String::from_utf8_lossy(response.body()).into()))
    }

    pub async fn download(&self, path: &str) -> Result<Bytes, CallError> {
        Ok(self.call(Request::get(path), Bytes::new(), WRITE_PATIENCE).await?.into_body())
    }

    pub async fn apply(&self, config: Bytes) -> Result<Applied, CallError> {
        self.send(Request::put("/admin/config"), config).await
    }

    /// Any request that may take a while, and is answered with JSON.
    pub async fn send<T: DeserializeOwned>(&self, request: request::Builder, body: Bytes) -> Result<T, CallError> {
        self.json(&self.call(request, body, WRITE_PATIENCE).await?)
    }

    async fn call(
        &self,
        mut request: request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> Result<Response<Bytes>, CallError> {
        let user =
            ["SUDO_USER", "USER"].into_iter().find_map(|name| HeaderValue::try_from(std::env::var(name).ok()?).ok());
        let bearer = self.token.as_ref().and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
        for (name, value) in [(USER_HEADER, user), ("authorization", bearer)] {
            if let Some(value) = value {
                request = request.header(name, value);
            }
        }
        let connected = timeout(CONNECT_PATIENCE, self.connect()).await.unwrap_or_else(|late| Err(late.into()));
        let (stream, peer) = connected
            .map_err(|error| CallError::Unreachable { address: self.address.into(), cause: error.to_string() })?;
        let exchanged =
            timeout(patience, converse(stream, peer, request, body)).await.unwrap_or_else(|late| Err(late.into()));
        let response = exchanged
            .map_err(|error| CallError::NoAnswer { address: self.address.into(), cause: format!("{error:#}") })?;
        match response.status().is_success() {
            true => Ok(response),
            false => Err(CallError::Refused(self.json(&response)?)),
        }
    }

    async fn connect(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        let tcp = TcpStream::connect(self.address).await?;
        let peer = tcp.set_nodelay(true).and_then(|()| tcp.peer_addr())?;
        Ok(match &self.tls {
            Some((connector, name)) => (Box::new(connector.connect(name.clone(), tcp).await?), peer),
            None => (Box::new(tcp), peer),
        })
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
    let peer = tcp.peer_addr()?;
    converse(Box::new(tcp), peer, request, body).await
}

async fn converse(
    stream: Box<dyn Stream>,
    peer: SocketAddr,
    request: request::Builder,
    body: Bytes,
) -> anyhow::Result<Response<Bytes>> {
    let request = request.header(header::HOST, peer.to_string()).body(Full::new(body))?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
}
