//! Opens connections to one target.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use covey_config::{Address, HttpVersions, Upstream};
use covey_tls::{Renewable, server_name};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::TlsConnector;

use super::Protocol;
use super::names::{Answer, watch_name};
use crate::fault::{Failure, Fault, is_exhaustion};
use crate::wire::Wire;

pub(super) struct Dialer {
    pub address: Address,
    /// The address, without the port if that is the scheme's own.
    pub host: String,
    pub http: HttpVersions,
    /// Present for a host name.
    lookups: Option<watch::Receiver<Answer>>,
    /// Which of a name's addresses to try first.
    preferred: AtomicUsize,
    tls: Option<Tls>,
}

struct Tls {
    config: Arc<Renewable<ClientConfig>>,
    /// The name to ask for, or why the target has none.
    name: Result<ServerName<'static>, String>,
}

impl Dialer {
    pub fn new(upstream: &Upstream, address: Address, tls: Option<Arc<Renewable<ClientConfig>>>) -> Self {
        let lookups = match &address {
            Address::Ip(_) => None,
            Address::Name { host, port } => Some(watch_name(host.clone(), *port)),
        };
        let name = upstream.tls.as_ref().map(|tls| server_name(tls, &address).map_err(|error| error.to_string()));
        let tls = tls.zip(name).map(|(config, name)| Tls { config, name });
        let text = address.to_string();
        let host = text.strip_suffix(if tls.is_some() { ":443" } else { ":80" }).unwrap_or(&text).to_owned();
        Self { address, host, http: upstream.http, lookups, preferred: AtomicUsize::new(0), tls }
    }

    pub fn uses_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Resolves once the first lookup of the target's name has ended, in success or not.
    pub async fn looked_up(&self) {
        if let Some(mut lookups) = self.lookups.clone() {
            let _ = lookups.wait_for(Option::is_some).await;
        }
    }

    pub async fn dial(&self, protocol: Protocol) -> Result<Wire, Failure> {
        let tcp = self.connect().await?;
        let Some(Tls { config, name }) = &self.tls else { return Ok(Wire::Plain(tcp)) };
        let offers: &[&str] = match protocol {
            Protocol::H1 => &["http/1.1"],
            Protocol::H2 => &["h2"],
            Protocol::Either => &["h2", "http/1.1"],
        };
        let name = name.clone().map_err(|error| Fault::UpstreamTls.because(error))?;
        let connector = TlsConnector::from(config.current());
        let handshake = connector.with_alpn(offers.iter().map(|&offer| offer.into()).collect()).connect(name, tcp);
        let wire = Wire::Tls(Box::new(handshake.await.map_err(|error| Fault::UpstreamTls.because(error))?.into()));
        match protocol == Protocol::H2 && !wire.negotiated_h2() {
            true => Err(Fault::UpstreamTls.because("the target does not offer HTTP/2")),
            false => Ok(wire),
        }
    }

    async fn connect(&self) -> Result<TcpStream, Failure> {
        let addresses = self.addresses()?;
        let first = self.preferred.load(Relaxed);
        let mut last_error = io::Error::other("the name has no address");
        for index in (first..first + addresses.len()).map(|index| index % addresses.len()) {
            // Should this attempt time out, the next one starts elsewhere.
            self.preferred.store(index + 1, Relaxed);
            match TcpStream::connect(addresses[index]).await.and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp)) {
                Ok(tcp) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(tcp);
                }
                Err(error) => last_error = error,
            }
        }
        Err(if is_exhaustion(&last_error) { Fault::Overloaded } else { Fault::UpstreamUnreachable }.because(last_error))
    }

    fn addresses(&self) -> Result<Arc<[SocketAddr]>, Failure> {
        match (&self.address, self.lookups.as_ref().and_then(|lookups| lookups.borrow().clone())) {
            (Address::Ip(address), _) => Ok([*address].into()),
            (_, Some(answer)) => answer.map_err(|why| Fault::UpstreamUnreachable.because(why)),
            (name, None) => Err(Fault::UpstreamUnreachable.because(format_args!("{name} is not resolved yet"))),
        }
    }
}
