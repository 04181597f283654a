//! chitchat's transport, over sealed UDP.
//!
//! chitchat stops for good at the first error from `recv`, so nothing that arrives may cause one.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use chitchat::transport::{Socket, Transport};
use chitchat::{ChitchatMessage, Deserializable, Serializable};
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::{Notify, watch};
use tokio::task::coop::consume_budget;

use crate::backlog::{Arrival, Backlog};
use crate::packet::{MAX_PACKET_BYTES, MessageId, Seal};
use crate::reassembly::Reassembly;
use crate::replay::Seen;

/// Room for several full messages at once. The kernel grants as much of it as its limit allows.
const RECEIVE_BUFFER_BYTES: usize = 2 << 20;
/// The most packets that are read before one message is handled, so that a flood cannot hold up gossip.
const READ_AHEAD: usize = 4096;
const HEARD_LATELY: Duration = Duration::from_secs(3);
const WARN_EVERY: Duration = Duration::from_secs(30);
const NOT_OUR_SEAL: &str =
    "it is not sealed with this node's cluster key; if a node sent it, check that both have the same --key-file";

/// What the socket has seen.
#[derive(Default)]
pub(crate) struct Evidence {
    heard: Mutex<HashMap<SocketAddr, Instant>>,
    dropped: AtomicU64,
    pub bytes_sent: AtomicU64,
    pub message_handled: Notify,
}

impl Evidence {
    /// Whether a sealed packet came from `address` in the last few seconds.
    pub fn heard_lately(&self, address: SocketAddr) -> bool {
        let heard = self.heard.lock().unwrap_or_else(PoisonError::into_inner);
        heard.get(&address).is_some_and(|at| at.elapsed() < HEARD_LATELY)
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    fn hear(&self, address: SocketAddr) {
        let mut heard = self.heard.lock().unwrap_or_else(PoisonError::into_inner);
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        if heard.insert(address, Instant::now()).is_none() {
            heard.retain(|_, at| at.elapsed() < HEARD_LATELY);
        }
    }
}

pub(crate) struct SealedTransport {
    udp: Arc<UdpSocket>,
    seals: watch::Receiver<Vec<Seal>>,
    evidence: Arc<Evidence>,
}

impl SealedTransport {
    pub fn bind(address: SocketAddr, seals: watch::Receiver<Vec<Seal>>, evidence: Arc<Evidence>) -> io::Result<Self> {
        let udp = std::net::UdpSocket::bind(address)?;
        udp.set_nonblocking(true)?;
        let _ = SockRef::from(&udp).set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
        Ok(Self { udp: Arc::new(UdpSocket::from_std(udp)?), seals, evidence })
    }
}

#[async_trait]
impl Transport for SealedTransport {
    async fn open(&self, _: SocketAddr) -> anyhow::Result<Box<dyn Socket>> {
        Ok(Box::new(SealedSocket {
            udp: self.udp.clone(),
            seals: self.seals.clone(),
            seen: Seen::default(),
            evidence: self.evidence.clone(),
            last_sent: MessageId { sender: rand::random(), number: 0 },
            reassembly: Reassembly::default(),
            backlog: Backlog::default(),
            last_warning: None,
        }))
    }
}

struct SealedSocket {
    udp: Arc<UdpSocket>,
    seals: watch::Receiver<Vec<Seal>>,
    evidence: Arc<Evidence>,
    last_sent: MessageId,
    seen: Seen,
    reassembly: Reassembly,
    backlog: Backlog,
    last_warning: Option<Instant>,
}

#[async_trait]
impl Socket for SealedSocket {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> anyhow::Result<()> {
        self.last_sent.number += 1;
        let packets =
            self.seals.borrow().first().and_then(|seal| seal.packets(self.last_sent, &message.serialize_to_vec()));
        for packet in packets.unwrap_or_default() {
            self.evidence.bytes_sent.fetch_add(packet.len() as u64, Ordering::Relaxed);
            // A packet that cannot be sent is a lost packet, and the failure detector is there for those.
            if let Err(error) = self.udp.send_to(&packet, to).await {
                tracing::debug!(%to, %error, "cannot send gossip");
                break;
            }
        }
        Ok(())
    }

    /// Reads all that has arrived before it hands a message over. Safe to cancel: what was read is in the backlog.
    async fn recv(&mut self) -> anyhow::Result<(SocketAddr, ChitchatMessage)> {
        // chitchat asks for the next message when it is done with the last.
        self.evidence.message_handled.notify_one();
        // One byte to spare, so that a longer datagram is cut to something that cannot open.
        let mut packet = [0; MAX_PACKET_BYTES + 1];
        loop {
            for _ in 0..READ_AHEAD {
                consume_budget().await;
                let Ok((length, from)) = self.udp.try_recv_from(&mut packet) else { break };
                self.accept(&packet[..length], from);
            }
            if let Some(Arrival { from, message, .. }) = self.backlog.pop() {
                return Ok((from, message));
            }
            let _ = self.udp.readable().await;
        }
    }
}

impl SealedSocket {
    fn accept(&mut self, packet: &[u8], from: SocketAddr) {
        let opened = self.seals.borrow().iter().find_map(|seal| seal.open(packet));
        let Some(piece) = opened else { return self.drop_packet(from, NOT_OUR_SEAL) };
        let id = piece.message;
        if self.seen.contains(id) {
            return self.drop_packet(from, "it has come before, or is very late");
        }
        self.evidence.hear(from);
        // A seed list may lead back here under any name.
        if id.sender == self.last_sent.sender {
            return;
        }
        let Some(bytes) = self.reassembly.add(piece) else { return };
        self.seen.insert(id, Instant::now());
        match ChitchatMessage::deserialize(&mut &bytes[..]) {
            Ok(message) => self.backlog.push(Arrival { id, from, message }),
            Err(_) => self.drop_packet(from, "this version of Covey cannot read it"),
        }
    }

    fn drop_packet(&mut self, from: SocketAddr, why: &str) {
        let total = self.evidence.dropped.fetch_add(1, Ordering::Relaxed) + 1;
        if self.last_warning.is_none_or(|at| at.elapsed() > WARN_EVERY) {
            self.last_warning = Some(Instant::now());
            tracing::warn!(%from, total, "dropped a gossip packet: {why}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backlog::tests::syn;

    async fn open() -> (SocketAddr, Box<dyn Socket>) {
        let seals = watch::channel(vec![Seal::new(&[1; 32])]).1;
        let transport = SealedTransport::bind(([127, 0, 0, 1], 0).into(), seals, Arc::default()).unwrap();
        let address = transport.udp.local_addr().unwrap();
        (address, transport.open(address).await.unwrap())
    }

    #[tokio::test]
    async fn a_node_that_has_fallen_behind_skips_to_the_newest_message() {
        let ((_, mut sender), (address, mut behind)) = (open().await, open().await);
        for round in 1..=100 {
            sender.send(address, syn(round)).await.unwrap();
        }
        // Usually none, but the kernel may still be delivering the last few.
        let mut stale = 0;
        while behind.recv().await.unwrap().1 != syn(100) {
            stale += 1;
        }
        assert!(stale < 50, "{stale}");
    }
}
