//! Stands in front of a node's cluster port, so that a test can cut its gossip and leave its Raft alone.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use crate::free_address;

pub struct Relay {
    /// For the node's `--advertise`.
    pub address: SocketAddr,
    is_cut: Arc<AtomicBool>,
    _tasks: JoinSet<()>,
}

impl Relay {
    pub async fn to(node: SocketAddr) -> Self {
        let address = free_address();
        let is_cut = Arc::<AtomicBool>::default();
        let mut tasks = JoinSet::new();
        tasks.spawn(streams(TcpListener::bind(address).await.unwrap(), node));
        tasks.spawn(datagrams(UdpSocket::bind(address).await.unwrap().into(), node, is_cut.clone()));
        Self { address, is_cut, _tasks: tasks }
    }

    pub fn cut_gossip(&self, is_cut: bool) {
        self.is_cut.store(is_cut, SeqCst);
    }
}

async fn streams(listener: TcpListener, node: SocketAddr) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
        connections
            .spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(node).await?).await });
    }
}

/// Each sender gets a socket of its own towards the node, so that answers find their way back.
async fn datagrams(front: Arc<UdpSocket>, node: SocketAddr, is_cut: Arc<AtomicBool>) {
    let mut backs = HashMap::new();
    let mut answers = JoinSet::new();
    let mut packet = [0; 2048];
    while let Ok((length, sender)) = front.recv_from(&mut packet).await {
        let back = backs.entry(sender).or_insert_with(|| {
            let socket = std::net::UdpSocket::bind((node.ip(), 0))
                .and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
            let back = Arc::new(UdpSocket::from_std(socket.unwrap()).unwrap());
            let front = front.clone();
            let listening = back.clone();
            answers.spawn(async move {
                let mut packet = [0; 2048];
                while let Ok(length) = listening.recv(&mut packet).await {
                    let _ = front.send_to(&packet[..length], sender).await;
                }
            });
            back
        });
        if !is_cut.load(SeqCst) {
            let _ = back.send_to(&packet[..length], node).await;
        }
    }
}
