//! A thread with a runtime of its own. A connection stays on one worker for its whole life.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};

use crate::admission::Ticket;
use crate::client::{self, Peer};
use crate::node::Node;
use crate::plan::Endpoint;
use crate::record::{Clock, LogBuffer, Tallies};
use crate::view::View;

/// For reading static files.
const MAX_BLOCKING_THREADS: usize = 16;

type Job = Box<dyn FnOnce(&Rc<Worker>) + Send>;

pub(crate) struct Worker {
    pub index: usize,
    pub node: Arc<Node>,
    pub tallies: Tallies,
    pub clock: Clock,
    pub log_buffer: LogBuffer,
    view: RefCell<Rc<View>>,
    peers: RefCell<HashMap<u64, Rc<Peer>>>,
    next_peer: Cell<u64>,
}

/// A worker as other threads see it. The worker stops when the last handle is dropped.
#[derive(Clone)]
pub(crate) struct Handle {
    jobs: mpsc::UnboundedSender<Job>,
    connections: Arc<AtomicUsize>,
}

/// A connection on its way to a worker.
pub(crate) struct Accepted {
    pub tcp: std::net::TcpStream,
    pub address: SocketAddr,
    pub endpoint: Arc<Endpoint>,
    pub ticket: Ticket,
}

impl Handle {
    pub fn spawn(index: usize, node: Arc<Node>) -> io::Result<Self> {
        let (jobs, mut queue) = mpsc::unbounded_channel::<Job>();
        let (report, started) = std::sync::mpsc::channel();
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            let mut builder = Builder::new_current_thread();
            builder.enable_all().max_blocking_threads(MAX_BLOCKING_THREADS).thread_name("files");
            let runtime = match builder.build_local(LocalOptions::default()) {
                Ok(runtime) => runtime,
                Err(error) => return drop(report.send(error)),
            };
            drop(report);
            let worker = Rc::new(Worker::new(index, node));
            runtime.block_on(async {
                while let Some(job) = queue.recv().await {
                    job(&worker);
                }
            });
        })?;
        started.recv().map_or(Ok(Self { jobs, connections: Arc::default() }), Err)
    }

    /// Runs `job` on the worker, whether or not the result is awaited.
    pub fn run<T: Send + 'static>(&self, job: impl FnOnce(&Rc<Worker>) -> T + Send + 'static) -> oneshot::Receiver<T> {
        let (result, receiver) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move |worker| drop(result.send(job(worker)))));
        receiver
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    pub fn adopt(&self, accepted: Accepted) {
        let count = self.connections.clone();
        count.fetch_add(1, Relaxed);
        let _ = self.jobs.send(Box::new(move |worker| worker.serve(accepted, count)));
    }
}

impl Worker {
    fn new(index: usize, node: Arc<Node>) -> Self {
        let view = RefCell::new(View::new(node.plan.load_full()).into());
        let (tallies, clock, log_buffer, peers, next_peer) = Default::default();
        Self { index, node, tallies, clock, log_buffer, view, peers, next_peer }
    }

    /// The newest revision. A request takes this once, and so sees one revision throughout.
    pub fn view(&self) -> Rc<View> {
        let plan = self.node.plan.load();
        if !Arc::ptr_eq(&plan, &self.view.borrow().plan) {
            self.view.replace_with(|old| old.succeeded_by(plan.clone()).into());
        }
        self.view.borrow().clone()
    }

    /// Dismisses the connections whose listener has changed or gone, or all of them if the node is closing.
    pub fn dismiss_outdated(&self) {
        self.peers.borrow().values().filter(|peer| self.is_outdated(peer)).for_each(|peer| peer.dismiss());
    }

    fn is_outdated(&self, peer: &Peer) -> bool {
        self.node.is_closing.load(Relaxed) || !self.node.plan.load().has(&peer.endpoint)
    }

    fn serve(self: &Rc<Self>, Accepted { tcp, address, endpoint, ticket }: Accepted, count: Arc<AtomicUsize>) {
        let local_ip =
            Some(endpoint.address).filter(|bound| !bound.ip().is_unspecified()).or_else(|| tcp.local_addr().ok());
        let peer = Rc::new(Peer::new(self.clone(), endpoint, address, local_ip.unwrap_or(address).ip()));
        let id = self.next_peer.get();
        self.next_peer.set(id + 1);
        self.peers.borrow_mut().insert(id, peer.clone());
        if self.is_outdated(&peer) {
            peer.dismiss();
        }
        let presence = Presence { peer, id, count, _ticket: ticket };
        tokio::task::spawn_local(async move {
            let presence = presence;
            if let Ok(tcp) = tokio::net::TcpStream::from_std(tcp) {
                client::serve(&presence.peer, tcp).await;
            }
        });
    }
}

/// Undoes the counting of a connection, however its task ends.
struct Presence {
    peer: Rc<Peer>,
    id: u64,
    count: Arc<AtomicUsize>,
    _ticket: Ticket,
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.peer.worker.peers.borrow_mut().remove(&self.id);
        self.count.fetch_sub(1, Relaxed);
    }
}
