//! Steady requests in the background, to show that something fails none of them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;

use crate::{Client, Reply, eventually, full, request};

pub struct Traffic {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    sent: AtomicUsize,
    failures: Mutex<Vec<String>>,
}

impl Traffic {
    /// Sends POSTs, which no one may repeat, to each address: on two kept connections, and on a new one each time.
    /// A response is a failure unless it is a 200 that `is_right` accepts.
    pub async fn start(addresses: impl IntoIterator<Item = SocketAddr>, is_right: fn(&Reply) -> bool) -> Self {
        let mut traffic = Self { shared: Arc::default(), clients: JoinSet::new() };
        for (address, keep) in
            addresses.into_iter().flat_map(|address| [(address, true), (address, true), (address, false)])
        {
            traffic.clients.spawn(send(traffic.shared.clone(), address, keep, is_right));
        }
        traffic.flows().await;
        traffic
    }

    /// Waits for some more requests to be answered.
    pub async fn flows(&self) {
        let goal = self.shared.sent.load(SeqCst) + 3 * self.clients.len();
        eventually("traffic flows", async || (self.shared.sent.load(SeqCst) >= goal).then_some(())).await;
    }

    /// Stops, and panics if any request failed.
    pub async fn assert_flawless(self) {
        self.flows().await;
        self.shared.stop.store(true, SeqCst);
        self.clients.join_all().await;
        let (sent, failures) = (self.shared.sent.load(SeqCst), self.shared.failures.lock().unwrap());
        assert!(failures.is_empty(), "{} of {sent} requests failed, first with {}", failures.len(), failures[0]);
    }
}

async fn send(shared: Arc<Shared>, address: SocketAddr, keep: bool, is_right: fn(&Reply) -> bool) {
    let mut client = None;
    while !shared.stop.load(SeqCst) {
        if client.is_none() {
            client = Client::try_h1(address).await;
        }
        let reply = match &mut client {
            Some(client) => {
                client.try_fetch(request("POST /", &[], full("ping"))).await.map_err(|error| format!("{error:?}"))
            }
            None => Err("a refused connection".into()),
        };
        if !keep || reply.as_ref().map_or(true, |reply| reply.header("connection").is_some()) {
            client = None;
        }
        if !reply.as_ref().is_ok_and(|reply| reply.status == 200 && is_right(reply)) {
            shared.failures.lock().unwrap().push(format!("{address}: {reply:?}"));
        }
        shared.sent.fetch_add(1, SeqCst);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
