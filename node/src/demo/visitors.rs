//! Requests to the demo's nodes.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use http::Request;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::commands::exchange;

/// The name of the backend that answered, unless the request failed.
pub async fn visit(node: SocketAddr, path: &str) -> Option<String> {
    let get = async { exchange(TcpStream::connect(node).await?, Request::get(path), Default::default()).await };
    let response = timeout(Duration::from_secs(5), get).await.ok()?.ok().filter(|response| response.status() == 200)?;
    Some(str::from_utf8(response.body()).ok()?.split(' ').next()?.to_owned())
}

/// About twenty a second, in slow waves.
pub async fn come(nodes: [SocketAddr; 3]) -> Infallible {
    let (start, mut visits) = (Instant::now(), JoinSet::new());
    loop {
        let path = ["/", "/api/orders", "/api/users"][rand::random_range(0..3)];
        visits.spawn(visit(nodes[rand::random_range(0..nodes.len())], path));
        while visits.try_join_next().is_some() {}
        sleep(Duration::from_secs_f64(1.0 / (20.0 + 8.0 * (start.elapsed().as_secs_f64() / 6.0).sin()))).await;
    }
}
