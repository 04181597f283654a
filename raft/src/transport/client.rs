//! Calls other nodes, and remembers where they are.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;

use super::server::IDLE_TIMEOUT;
use super::{Envelope, Reply, Request, Tls, read_frame, tls, write_frame};
use crate::codec;
use crate::ids::{ClusterId, NodeId};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_IDLE_PER_PEER: usize = 4;
/// A large request gets extra time, as if the link carried this many bytes a second.
const SLOWEST_LINK: f64 = 250_000.0;

/// Why a call to another node failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("its address is not known")]
    NoAddress,
    #[error("{0}")]
    Unreachable(io::Error),
    #[error("it holds a different cluster key")]
    WrongKey,
    #[error("it does not answer as a Covey cluster port does ({0})")]
    NotCovey(io::Error),
    #[error("{0}")]
    Refused(String),
    /// The only case in which the request may have had an effect.
    #[error("no answer ({0})")]
    NoAnswer(io::Error),
}

impl CallError {
    pub(crate) fn unexpected() -> Self {
        Self::NoAnswer(io::Error::other("the reply does not fit the request"))
    }
}

pub(crate) struct Client {
    tls: Tls,
    id: NodeId,
    advertised: SocketAddr,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    addresses: BTreeMap<NodeId, SocketAddr>,
    idle: HashMap<SocketAddr, Vec<(TlsStream<TcpStream>, Instant)>>,
}

impl Client {
    pub fn new(tls: Tls, id: NodeId, advertised: SocketAddr, addresses: BTreeMap<NodeId, SocketAddr>) -> Self {
        Self { tls, id, advertised, book: Mutex::new(Book { addresses, idle: HashMap::new() }) }
    }

    pub fn learn(&self, id: NodeId, address: SocketAddr) {
        self.book().addresses.insert(id, address);
    }

    pub fn address(&self, id: NodeId) -> Option<SocketAddr> {
        if id == self.id { Some(self.advertised) } else { self.book().addresses.get(&id).copied() }
    }

    /// Closes connections that the other side is about to give up on.
    pub fn close_idle(&self) {
        self.book().idle.retain(|_, streams| {
            streams.retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT / 2);
            !streams.is_empty()
        });
    }

    /// `patience` is the time allowed for the reply.
    pub async fn call(
        &self,
        cluster: Option<ClusterId>,
        to: Option<NodeId>,
        address: SocketAddr,
        request: Request,
        patience: Duration,
    ) -> Result<Reply, CallError> {
        let envelope = Envelope { cluster, from: self.id, from_address: self.advertised, to, request };
        let record = codec::encode(&envelope).map_err(CallError::Unreachable)?;
        let mut stream = match self.reuse(address) {
            Some(stream) => stream,
            None => timeout(CONNECT_TIMEOUT, self.connect(address))
                .await
                .map_err(|elapsed| CallError::Unreachable(io::Error::from(elapsed).kind().into()))??,
        };
        let exchange = async {
            write_frame(&mut stream, &record).await?;
            codec::decode::<Reply>(&read_frame(&mut stream).await?)
        };
        let patience = patience + Duration::from_secs_f64(record.len() as f64 / SLOWEST_LINK);
        let reply = timeout(patience, exchange).await.unwrap_or_else(|elapsed| Err(elapsed.into()));

        let mut book = self.book();
        let idle = book.idle.entry(address).or_default();
        match reply {
            Ok(_) if idle.len() < MAX_IDLE_PER_PEER => idle.push((stream, Instant::now())),
            Ok(_) => {}
            // Whatever broke this connection has probably broken the others.
            Err(_) => idle.clear(),
        }
        match reply.map_err(CallError::NoAnswer)? {
            Reply::Refused(reason) => Err(CallError::Refused(reason)),
            reply => Ok(reply),
        }
    }

    fn reuse(&self, address: SocketAddr) -> Option<TlsStream<TcpStream>> {
        let mut book = self.book();
        let idle = book.idle.get_mut(&address)?;
        let is_open = |tcp: &TcpStream| tcp.try_read(&mut [0]).is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock);
        let is_usable =
            |stream: &TlsStream<TcpStream>| is_open(stream.get_ref().0) && self.tls.keys().admit(stream.get_ref().1);
        std::iter::from_fn(|| idle.pop()).map(|(stream, _)| stream).find(is_usable)
    }

    async fn connect(&self, address: SocketAddr) -> Result<TlsStream<TcpStream>, CallError> {
        let tcp = TcpStream::connect(address).await.map_err(CallError::Unreachable)?;
        tcp.set_nodelay(true).map_err(CallError::Unreachable)?;
        self.tls.keys().connector.connect(address.ip().into(), tcp).await.map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
                Some(cause) if *cause == tls::WRONG_KEY => CallError::WrongKey,
                Some(_) => CallError::NotCovey(error),
                None => CallError::Unreachable(error),
            }
        })
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
