//! A client that makes a full TLS handshake for each request.
//!
//! It checks no signature. With wrk, whose handshake costs more than most servers', the client would be what is measured.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, NamedGroup, SignatureScheme, version};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::contender::pin_this_thread;
use crate::load::Work;

/// The groups that the client supports. It sends a key for the first.
#[derive(Clone, Copy, Debug)]
pub enum Offer {
    /// X25519MLKEM768, and with a key for X25519 too, as browsers do; then P-256 and P-384.
    PostQuantum,
    /// X25519, P-256 and P-384.
    Classical,
    X25519Only,
}

pub async fn handshakes(core: usize, server: SocketAddr, offer: Offer, at_once: u32, seconds: u32) -> Result<Work> {
    let (connector, started) = (offer.connector()?, Instant::now());
    let (done, outcome) = tokio::sync::oneshot::channel();
    let run = move || {
        pin_this_thread(core)?;
        let repeat = async |_| {
            let mut count = 0_u32;
            while started.elapsed() < Duration::from_secs(seconds.into()) {
                request(&connector, server).await?;
                count += 1;
            }
            anyhow::Ok(f64::from(count))
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let counts = runtime.block_on(try_join_all((0..at_once).map(repeat)))?;
        Ok(Work { requests: counts.iter().sum(), seconds: started.elapsed().as_secs_f64() })
    };
    std::thread::spawn(move || done.send(run()));
    outcome.await?
}

impl Offer {
    pub async fn group_chosen_by(self, server: SocketAddr) -> Result<NamedGroup> {
        request(&self.connector()?, server).await
    }

    fn connector(self) -> Result<TlsConnector> {
        let kx_groups = match self {
            Self::PostQuantum => vec![X25519MLKEM768, X25519, SECP256R1, SECP384R1],
            Self::Classical => vec![X25519, SECP256R1, SECP384R1],
            Self::X25519Only => vec![X25519],
        };
        let mut config = ClientConfig::builder_with_provider(CryptoProvider { kx_groups, ..default_provider() }.into())
            .with_protocol_versions(&[&version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Credulous))
            .with_no_client_auth();
        config.resumption = Resumption::disabled();
        Ok(Arc::new(config).into())
    }
}

async fn request(connector: &TlsConnector, server: SocketAddr) -> Result<NamedGroup> {
    let tcp = TcpStream::connect(server).await?;
    tcp.set_nodelay(true)?;
    let (mut tls, mut response) = (connector.connect(server.ip().into(), tcp).await?, Vec::new());
    tls.write_all(b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n").await?;
    // Some servers close without TLS's goodbye, so the response is judged by its content.
    let _ = tls.read_to_end(&mut response).await;
    let is_whole = response.starts_with(b"HTTP/1.1 200") && response.ends_with(b"abcde\n");
    ensure!(is_whole, "the answer was {:?}", String::from_utf8_lossy(&response));
    Ok(tls.get_ref().1.negotiated_key_exchange_group().context("there was no key exchange")?.name())
}

#[derive(Debug)]
struct Credulous;

impl ServerCertVerifier for Credulous {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256, SignatureScheme::ECDSA_NISTP384_SHA384]
    }
}
