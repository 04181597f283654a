//! The connections to one agent. Each call has one to itself, so their number is the limit on calls.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use covey_config::{Agent, Transport};
use covey_tls::{Renewable, TlsError};
use rustls::ClientConfig;
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::{Event, Request, Verdict, grpc, nonsense, unix};

pub(crate) struct Pool {
    config: Arc<Agent>,
    node: String,
    tls: Option<Arc<Renewable<ClientConfig>>>,
    places: Arc<Semaphore>,
    idle: Mutex<Vec<Connection>>,
    opened: AtomicU64,
}

pub(crate) struct Connection {
    /// Counts from 1, in the order in which connections were opened.
    pub serial: u64,
    pub is_reused: bool,
    /// Whose runtime wakes its user.
    home: ThreadId,
    link: Link,
}

enum Link {
    Unix(unix::Connection),
    Grpc(grpc::Connection),
}

/// What a connection begins with.
#[derive(Clone, Copy)]
pub(crate) struct Greeting<'a> {
    pub node: &'a str,
    pub version: &'a str,
    pub settings: Option<&'a Value>,
}

impl Pool {
    pub fn new(config: Arc<Agent>, node: &str) -> Result<Self, TlsError> {
        let tls = match &config.transport {
            Transport::Grpc { tls: Some(tls), .. } => Some(covey_tls::for_upstream(&config.id, tls)?),
            _ => None,
        };
        let places = Semaphore::new(config.max_concurrent_calls).into();
        Ok(Self { config, node: node.into(), tls, places, idle: Mutex::default(), opened: 0.into() })
    }

    /// In the order of asking.
    pub async fn place(&self) -> Option<OwnedSemaphorePermit> {
        self.places.clone().acquire_owned().await.ok()
    }

    pub fn in_use(&self) -> usize {
        self.config.max_concurrent_calls - self.places.available_permits()
    }

    pub fn opened(&self) -> u64 {
        self.opened.load(SeqCst)
    }

    /// Connecting goes on if the caller gives up, or else an agent that is slower to greet than to answer would never
    /// be reached. It holds the caller's place meanwhile.
    pub async fn connection(self: &Arc<Self>, place: &Arc<OwnedSemaphorePermit>) -> io::Result<Connection> {
        if let Some(connection) = self.take_idle() {
            return Ok(connection);
        }
        let pool = self.clone();
        let place = place.clone();
        let (sender, receiver) = tokio::sync::oneshot::channel();
        tokio::spawn(async move {
            let opened = timeout(pool.config.connect_timeout, pool.open()).await;
            if let Err(Ok(unwanted)) = sender.send(opened.unwrap_or_else(|late| Err(late.into()))) {
                pool.put_back(unwanted);
            }
            drop(place);
        });
        receiver.await.map_err(io::Error::other)?
    }

    pub fn put_back(&self, connection: Connection) {
        self.idle().push(Connection { is_reused: true, ..connection });
    }

    /// For when one of them has turned out dead: the agent has probably restarted.
    pub fn drop_idle(&self) {
        self.idle().clear();
    }

    fn take_idle(&self) -> Option<Connection> {
        let (mut idle, here) = (self.idle(), thread::current().id());
        let position = idle.iter().rposition(|connection| connection.home == here).or(idle.len().checked_sub(1))?;
        Some(idle.remove(position))
    }

    async fn open(&self) -> io::Result<Connection> {
        let greeting =
            Greeting { node: &self.node, version: env!("CARGO_PKG_VERSION"), settings: self.config.settings.as_ref() };
        let link = match &self.config.transport {
            Transport::Unix(path) => Link::Unix(unix::Connection::open(path, greeting).await?),
            Transport::Grpc { address, tls } => {
                let tls = tls.as_ref().zip(self.tls.as_ref().map(|config| config.current()));
                Link::Grpc(grpc::Connection::open(address, tls, greeting).await?)
            }
        };
        Ok(Connection {
            serial: self.opened.fetch_add(1, SeqCst) + 1,
            is_reused: false,
            home: thread::current().id(),
            link,
        })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Connection {
    pub async fn call(&mut self, id: &str, request: &Request, event: &Event) -> io::Result<Verdict> {
        let (replied_to, verdict) = match &mut self.link {
            Link::Unix(connection) => connection.call(id, request, event).await?,
            Link::Grpc(connection) => connection.call(id, request, event).await?,
        };
        if replied_to == id {
            verdict.checked()
        } else {
            Err(nonsense("its reply bears the id of another request, or none"))
        }
    }
}

impl Greeting<'_> {
    pub fn check_reply(success: bool, version: u32, error: Option<String>) -> io::Result<()> {
        match (success, version) {
            (true, 2) => Ok(()),
            (true, _) => Err(nonsense(format_args!("it speaks version {version} of the protocol, not 2"))),
            (false, _) => Err(nonsense(format_args!("it refuses the handshake: {:.200}", error.unwrap_or_default()))),
        }
    }
}
