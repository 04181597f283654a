//! The admin port: binding it, TLS, and the limits on its connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::{Extension, Router};
use covey_config::{KeyPair, ListenerTls, TlsVersion};
use covey_tls::Renewable;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::access::Access;
use crate::cli::{DEFAULT_ADMIN, Run};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEADER_BYTES: usize = 32 << 10;
/// For the handshake, for a request's header, and between requests.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Port {
    listener: TcpListener,
    tls: Option<Arc<Renewable<ServerConfig>>>,
    pub(super) access: Arc<Access>,
}

impl Port {
    pub async fn bind(options: &Run) -> Result<Option<Self>> {
        let address = options.admin_addr.map_or_else(|| DEFAULT_ADMIN.parse(), Ok)?;
        let access = Access::new(options)?.into();
        ensure!(
            address.ip().is_loopback() || options.admin_token_file.is_some(),
            "--admin-addr {address} is not on loopback, and whoever reaches the admin API controls the cluster; give --admin-token-file"
        );
        let files =
            options.admin_tls_cert.clone().zip(options.admin_tls_key.clone()).map(|(cert, key)| KeyPair { cert, key });
        let tls = files
            .map(|files| covey_tls::for_listener("admin", &settings(files)))
            .transpose()
            .context("TLS for the admin API")?;
        if tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                "the admin token crosses the network in the clear; give --admin-tls-cert and --admin-tls-key"
            );
        }
        match TcpListener::bind(address).await {
            Ok(listener) => {
                tracing::info!(
                    "the dashboard and the admin API are on http{}://{address}",
                    if tls.is_some() { "s" } else { "" }
                );
                Ok(Some(Self { listener, tls, access }))
            }
            // Prometheus often has this port, and a single node with a file needs no API.
            Err(error) if options.admin_addr.is_none() && options.data_dir.is_none() => {
                tracing::warn!(%error, "running without the admin API, as {address} is not free; choose another with --admin-addr");
                Ok(None)
            }
            Err(error) => {
                Err(error).with_context(|| format!("cannot serve the admin API on {address} (see --admin-addr)"))
            }
        }
    }

    pub(super) async fn serve(self, routes: Router) {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            match self.listener.accept().await {
                Ok((tcp, peer)) => {
                    _ = connections.spawn(greet(tcp, peer, self.tls.as_ref().map(|tls| tls.current()), routes.clone()))
                }
                // Most likely the process is out of descriptors, which passes.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

fn settings(default: KeyPair) -> ListenerTls {
    let (by_name, cipher_suites, curves, client_ca) = Default::default();
    ListenerTls {
        default,
        by_name,
        versions: TlsVersion::V1_2..=TlsVersion::V1_3,
        cipher_suites,
        curves,
        client_ca,
        session_resumption: false,
    }
}

async fn greet(tcp: TcpStream, peer: SocketAddr, tls: Option<Arc<ServerConfig>>, routes: Router) {
    let _ = tcp.set_nodelay(true);
    let routes = routes.layer(Extension(peer));
    let Some(tls) = tls else { return converse(tcp, routes).await };
    let mut config = ServerConfig::clone(&tls);
    config.alpn_protocols = vec!["http/1.1".into()];
    if let Ok(Ok(stream)) = timeout(PATIENCE, TlsAcceptor::from(Arc::new(config)).accept(tcp)).await {
        converse(stream, routes).await;
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, routes: Router) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEADER_BYTES);
    let _ = builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}
