//! A listening socket, and the loop that hands its connections to the workers.
//!
//! One loop feeds all workers, rather than a socket for each: that balances by load, and lets the number of workers
//! change without losing what waits in a socket's backlog.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use covey_config::addresses_overlap;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::admission::Refusal;
use crate::fault::is_exhaustion;
use crate::plan::Endpoint;
use crate::worker::{Accepted, Handle, Worker};

/// The kernel caps it at `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);
const REFUSAL: &str = "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nContent-Length: 61\r\n\
    Retry-After: 1\r\nConnection: close\r\n\r\n{\"error\":\"overloaded\",\"message\":\"The gateway is overloaded\"}\n";

pub(crate) struct Port {
    socket: Arc<Listening>,
    /// Dropping the first ends the loop, and the loop drops the other end of the second.
    running: Option<(oneshot::Sender<()>, oneshot::Receiver<()>)>,
}

struct Listening {
    listener: TcpListener,
    endpoint: ArcSwap<Endpoint>,
}

impl Port {
    /// Connections wait in the backlog until [`Self::serve`]. `leaving` are ports that this one may overlap, since they
    /// are about to close.
    pub fn bind(endpoint: &Arc<Endpoint>, leaving: &[&Self]) -> io::Result<Self> {
        let address = endpoint.address;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // Sharing is allowed only for this moment, so that a second process on the port stays an error.
        let in_the_way: Vec<_> = leaving.iter().filter(|old| addresses_overlap(old.address(), address)).collect();
        let share = |on: bool| {
            let sockets =
                in_the_way.iter().flat_map(|old| [SockRef::from(&old.socket.listener), SockRef::from(&socket)]);
            sockets.into_iter().try_for_each(|socket| socket.set_reuse_port(on))
        };
        let bound = share(true).and_then(|()| socket.bind(&address.into())).and_then(|()| socket.listen(BACKLOG));
        bound.and(share(false))?;
        Ok(Self {
            socket: Listening { listener: socket.into(), endpoint: endpoint.clone().into() }.into(),
            running: None,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.endpoint.load().address
    }

    /// New connections get the settings of `endpoint`. The loop runs on `acceptor`.
    pub fn serve(&mut self, endpoint: &Arc<Endpoint>, acceptor: &Handle) {
        self.socket.endpoint.store(endpoint.clone());
        self.running.get_or_insert_with(|| {
            let (stop, stopped) = oneshot::channel();
            let (end, ended) = oneshot::channel();
            let socket = self.socket.clone();
            acceptor.run(move |worker| {
                let worker = worker.clone();
                tokio::task::spawn_local(async move {
                    let _end = end;
                    if let Err(error) = socket.accept_until(&worker, stopped).await {
                        tracing::error!(address = %socket.endpoint.load().address, %error, "a listener has stopped");
                    }
                    drop(socket);
                });
            });
            (stop, ended)
        });
    }

    /// Resolves when the socket is closed and all that it had accepted is with a worker.
    pub async fn close(self) {
        if let Some((stop, ended)) = self.running {
            drop((stop, self.socket));
            let _ = ended.await;
        }
    }
}

impl Listening {
    async fn accept_until(&self, worker: &Rc<Worker>, mut stopped: oneshot::Receiver<()>) -> io::Result<()> {
        let listener = tokio::net::TcpListener::from_std(self.listener.try_clone()?)?;
        // With no descriptor to accept into, clients would hang in the backlog. This one is given up to turn them away.
        let mut spare = File::open("/dev/null").ok();
        loop {
            let accepted = tokio::select! {
                biased;
                _ = &mut stopped => break,
                accepted = listener.accept() => accepted.and_then(|(tcp, address)| Ok((tcp.into_std()?, address))),
            };
            match accepted {
                Ok(connection) => self.dispatch(worker, connection),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let is_shed = is_exhaustion(&error) && spare.take().is_some();
                    match is_shed.then(|| self.listener.accept()) {
                        Some(Ok((tcp, _))) => self.refuse(worker, &tcp, Refusal::Descriptors),
                        _ => tokio::time::sleep(PAUSE_AFTER_ERROR).await,
                    }
                    spare = spare.or_else(|| File::open("/dev/null").ok());
                }
            }
            tokio::task::consume_budget().await;
        }
        // Closing would reset the connections that the kernel has already completed.
        std::iter::from_fn(|| self.listener.accept().ok())
            .take(BACKLOG as usize)
            .for_each(|connection| self.dispatch(worker, connection));
        Ok(())
    }

    fn dispatch(&self, worker: &Worker, (tcp, address): (TcpStream, SocketAddr)) {
        if tcp.set_nonblocking(true).and_then(|()| tcp.set_nodelay(true)).is_err() {
            return;
        }
        let node = &worker.node;
        match node.admission.admit(&node.plan.load().config, address.ip()) {
            Ok(ticket) => node.adopt(Accepted { tcp, address, endpoint: self.endpoint.load_full(), ticket }),
            Err(refusal) => self.refuse(worker, &tcp, refusal),
        }
    }

    fn refuse(&self, worker: &Worker, mut tcp: &TcpStream, refusal: Refusal) {
        worker.node.admission.count_refusal(refusal);
        let endpoint = self.endpoint.load();
        if worker.clock.may_warn(Instant::now()) {
            tracing::warn!(listener = %endpoint.config.id, limit = refusal.code(), "turning connections away");
        }
        if endpoint.tls.is_none() && tcp.set_nonblocking(true).is_ok() {
            // Closing on unread input sends a reset, which could overtake the answer.
            let _ = tcp.read(&mut [0; 8 << 10]);
            let _ = tcp.write(REFUSAL.as_bytes());
        }
    }
}
