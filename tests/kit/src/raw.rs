//! Clients and servers that say exactly the bytes that a test gives them.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::{free_address, in_time};

pub struct Raw {
    pub tcp: TcpStream,
    unread: Vec<u8>,
}

pub struct RawServer {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl RawServer {
    pub async fn start() -> Self {
        let address = free_address();
        Self { address, listener: TcpListener::bind(address).await.unwrap() }
    }

    pub async fn accept(&self) -> Raw {
        Raw::new(in_time("a connection comes", self.listener.accept()).await.unwrap().0)
    }

    /// Accepts a connection and reads a head from it.
    pub async fn request(&self) -> (Raw, String) {
        let mut connection = self.accept().await;
        let head = connection.head().await;
        (connection, head)
    }
}

impl Raw {
    pub async fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    /// Connects, and sends `bytes`.
    pub async fn open(address: SocketAddr, bytes: impl AsRef<[u8]>) -> Self {
        let mut connection = Self::connect(address).await;
        connection.send(bytes).await;
        connection
    }

    /// False if the other side has closed.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.tcp.write_all(bytes.as_ref()).await.is_ok()
    }

    /// Reads up to and including `end`.
    pub async fn until(&mut self, end: &str) -> String {
        loop {
            if let Some(at) = self.unread.windows(end.len()).position(|window| window == end.as_bytes()) {
                return self.take(at + end.len());
            }
            assert!(self.fill().await, "closed before {end:?}, after {:?}", String::from_utf8_lossy(&self.unread));
        }
    }

    pub async fn head(&mut self) -> String {
        self.until("\r\n\r\n").await
    }

    /// A head and the body that its Content-Length announces.
    pub async fn message(&mut self) -> String {
        let head = self.head().await;
        let declared = head.to_lowercase().lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let length = declared.unwrap_or(0);
        while self.unread.len() < length {
            assert!(self.fill().await, "closed within the body of {head}");
        }
        head + &self.take(length)
    }

    /// Everything until the other side closes.
    pub async fn rest(&mut self) -> String {
        while self.fill().await {}
        self.take(self.unread.len())
    }

    fn new(tcp: TcpStream) -> Self {
        tcp.set_nodelay(true).unwrap();
        Self { tcp, unread: Vec::new() }
    }

    async fn fill(&mut self) -> bool {
        self.unread.reserve(64 << 10);
        let waiting =
            format!("more comes after {:?}", String::from_utf8_lossy(&self.unread[..self.unread.len().min(600)]));
        in_time(&waiting, self.tcp.read_buf(&mut self.unread)).await.is_ok_and(|count| count > 0)
    }

    fn take(&mut self, length: usize) -> String {
        String::from_utf8_lossy(self.unread.drain(..length).as_slice()).into()
    }
}
