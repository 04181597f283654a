//! Keeps the addresses of a target's host name, so that no request waits for a resolver.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::sync::watch;
use tokio::time::sleep;

const REFRESH: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(500);

/// Absent until the first lookup ends. Once there are addresses, a failed lookup leaves them as they are.
pub(super) type Answer = Option<Result<Arc<[SocketAddr]>, String>>;

/// Looks the name up again and again on the current runtime, until the receiver is dropped.
pub(super) fn watch_name(host: String, port: u16) -> watch::Receiver<Answer> {
    let (answer, receiver) = watch::channel(None);
    tokio::spawn(async move {
        tokio::select! {
            () = answer.closed() => {}
            () = refresh(&host, port, &answer) => {}
        }
    });
    receiver
}

async fn refresh(host: &str, port: u16, answer: &watch::Sender<Answer>) {
    let mut retry = FIRST_RETRY;
    loop {
        match lookup_host((host, port)).await {
            Ok(addresses) => {
                answer.send_replace(Some(Ok(addresses.collect())));
                retry = FIRST_RETRY;
                sleep(REFRESH).await;
            }
            Err(error) => {
                if retry == FIRST_RETRY {
                    tracing::warn!(host, %error, "cannot resolve a target; any addresses known for it stay in use");
                }
                if !matches!(*answer.borrow(), Some(Ok(_))) {
                    answer.send_replace(Some(Err(format!("cannot resolve {host}: {error}"))));
                }
                sleep(retry).await;
                retry = REFRESH.min(2 * retry);
            }
        }
    }
}
