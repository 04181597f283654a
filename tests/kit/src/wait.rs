//! Waiting for conditions, and ports that no other test has.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixDatagram};
use std::time::Duration;

use tokio::time::{sleep, timeout};

/// Far longer than anything should take, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match check().await {
                Some(found) => return found,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    in_time(what, poll).await
}

pub async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("timed out waiting until {what}"))
}

/// A port that is free for TCP and UDP, and stays ours while this process lives, even when nothing listens on it.
pub fn free_address() -> SocketAddr {
    loop {
        // Below the ports that the kernel gives to outgoing connections.
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, rand::random_range(10_000..32_000)));
        let name = unix::SocketAddr::from_abstract_name(format!("covey-test-port-{}", address.port())).unwrap();
        if let Ok(claim) = UnixDatagram::bind_addr(&name)
            && is_unused(address)
        {
            std::mem::forget(claim);
            return address;
        }
    }
}

/// Reads the kernel's tables. Binding to find out would race with a child that another test is forking, which holds a
/// copy of the socket for a moment after we close it.
fn is_unused(address: SocketAddr) -> bool {
    let port = format!(":{:04X}", address.port());
    let tables =
        ["tcp", "tcp6", "udp", "udp6"].map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default());
    let mut local_addresses =
        tables.iter().flat_map(|table| table.lines()).filter_map(|row| row.split_whitespace().nth(1));
    !local_addresses.any(|local| local.ends_with(&port))
}
