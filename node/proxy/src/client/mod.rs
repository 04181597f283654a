//! A client's connection, from its first byte to its close.

mod feed;
mod h1;
mod h1_head;
mod h2;
mod pingora;

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use covey_config::Listener;
use rustls::{CipherSuite, ProtocolVersion};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::fault::{Failure, Fault};
use crate::h1::Reader;
use crate::message::RequestHead;
use crate::plan::Endpoint;
use crate::watchdog::{Lane, Watchdog};
use crate::wire::Wire;
use crate::worker::Worker;

/// A dismissed connection is closed only after this much silence. A client with steady traffic thus learns of the
/// close from a response, and never sends a request into it.
const PARTING_SILENCE: Duration = Duration::from_millis(250);

/// What the pipeline knows of a connection.
pub(crate) struct Peer {
    pub worker: Rc<Worker>,
    pub endpoint: Arc<Endpoint>,
    pub ip: IpAddr,
    pub ip_text: Box<str>,
    pub port: u16,
    /// With the listener's port as the config has it, so that a node that moved the listener routes like the others.
    pub local: SocketAddr,
    pub sni: OnceCell<Box<str>>,
    /// The version of TLS, and the cipher suite.
    pub tls: Cell<Option<(ProtocolVersion, CipherSuite)>>,
    /// Whether it is a proxy whose forwarding headers are believed.
    pub is_trusted: bool,
    dismissed: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

/// A request's head, or as much of it as could be read.
pub(crate) struct Arrival {
    pub head: RequestHead,
    pub flaw: Option<Failure>,
}

impl Peer {
    pub fn new(worker: Rc<Worker>, endpoint: Arc<Endpoint>, address: SocketAddr, local_ip: IpAddr) -> Self {
        let local = SocketAddr::new(local_ip, endpoint.config.address.port());
        let ip = address.ip().to_canonical();
        let is_trusted = endpoint.trusts(ip);
        Self {
            worker,
            endpoint,
            ip,
            ip_text: ip.to_string().into(),
            port: address.port(),
            local,
            sni: OnceCell::new(),
            tls: None.into(),
            is_trusted,
            dismissed: false.into(),
            waker: None.into(),
        }
    }

    pub fn listener(&self) -> &Listener {
        &self.endpoint.config
    }

    pub fn scheme(&self) -> &'static str {
        if self.endpoint.tls.is_some() { "https" } else { "http" }
    }

    /// Asks the connection to end once it has no request in flight.
    pub fn dismiss(&self) {
        self.dismissed.set(true);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Only the connection's own task polls this, so its waker is stored once.
    fn poll_dismissed(&self, cx: &Context<'_>) -> Poll<()> {
        self.waker.set(self.waker.take().or_else(|| Some(cx.waker().clone())));
        if self.dismissed.get() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Whether another request may follow the `served` so far.
    fn may_continue(&self, served: u64) -> bool {
        let listener = self.listener();
        !self.dismissed.get()
            && !listener.keepalive_timeout.is_zero()
            && listener.keepalive_max_requests.is_none_or(|max| served < max)
    }
}

impl From<Failure> for Arrival {
    fn from(flaw: Failure) -> Self {
        Self { head: RequestHead::default(), flaw: Some(flaw) }
    }
}

pub(crate) async fn serve(peer: &Rc<Peer>, tcp: TcpStream) {
    let watchdog = Watchdog::default();
    let wire = match &peer.endpoint.tls {
        None => Some(Wire::Plain(tcp)),
        Some(tls) => Box::pin(handshake(peer, &watchdog, tls.current().into(), tcp)).await,
    };
    let h2 = match wire {
        Some(wire) if wire.negotiated_h2() => Some((wire, bytes::BytesMut::new())),
        Some(wire) => h1::serve(peer, &watchdog, wire).await,
        None => None,
    };
    if let Some((wire, already_read)) = h2 {
        Box::pin(h2::serve(peer, &watchdog, wire, already_read)).await;
    }
}

async fn handshake(peer: &Peer, watchdog: &Watchdog, acceptor: TlsAcceptor, tcp: TcpStream) -> Option<Wire> {
    watchdog.allow(Lane::Whole, peer.listener().request_timeout, Fault::ClientStalled);
    match between_requests(peer, watchdog, acceptor.accept(tcp)).await? {
        Ok(tls) => {
            let session = tls.get_ref().1;
            peer.tls.set(session.protocol_version().zip(session.negotiated_cipher_suite().map(|suite| suite.suite())));
            if let Some(name) = session.server_name() {
                _ = peer.sni.set(name.into());
            }
            Some(Wire::Tls(Box::new(tls.into())))
        }
        Err(error) => {
            peer.worker.tallies.count_failed_handshake();
            tracing::debug!(client = %peer.ip, listener = %peer.listener().id, %error, "a TLS handshake failed");
            None
        }
    }
}

/// Waits for `next` until the watchdog's limit, or for only a moment once the connection is dismissed.
async fn between_requests<T>(peer: &Peer, watchdog: &Watchdog, next: impl Future<Output = T>) -> Option<T> {
    let (mut next, mut parting) = (pin!(next), false);
    let wait = pin!(poll_fn(|cx| {
        let next = next.as_mut().poll(cx);
        if next.is_pending() && !parting && peer.poll_dismissed(cx).is_ready() {
            parting = true;
            watchdog.allow(Lane::Upload, PARTING_SILENCE, Fault::ClientStalled);
        }
        next
    }));
    let next = watchdog.guard(wait).await.ok();
    watchdog.clear_all();
    next
}

/// Closes our half and discards what the client still sends. Closing at once would answer that with a reset, which
/// destroys whatever of the response has not arrived.
async fn linger(watchdog: &Watchdog, wire: &RefCell<Wire>, at_most: Duration, silence: Duration) {
    let discard = async {
        poll_fn(|cx| Pin::new(&mut *wire.borrow_mut()).poll_shutdown(cx)).await?;
        let mut reader = Reader::new(wire);
        loop {
            reader.buffer.clear();
            watchdog.allow(Lane::Upload, silence, Fault::ClientStalled);
            reader.fill(64 << 10).await?;
        }
    };
    watchdog.allow(Lane::Whole, at_most, Fault::ClientStalled);
    let _: Result<io::Result<()>, _> = watchdog.guard(pin!(discard)).await;
}
