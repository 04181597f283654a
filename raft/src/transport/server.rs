//! Accepts other nodes' connections and answers their requests.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Envelope, Reply, Tls, read_frame, write_frame};
use crate::codec;

pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// Bounds the descriptors that strangers can hold.
const MAX_HANDSHAKES: usize = 128;

/// Runs until it is dropped, which closes every connection.
pub(crate) async fn serve<F>(listener: TcpListener, tls: Tls, handle: impl Fn(Envelope) -> F + Clone + Send + 'static)
where
    F: Future<Output = Reply> + Send + 'static,
{
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    let mut connections = JoinSet::new();
    while let Ok(handshake) = handshakes.clone().acquire_owned().await {
        while connections.try_join_next().is_some() {}
        match listener.accept().await {
            Ok((tcp, peer)) => {
                let conversation = converse(tcp, tls.clone(), handshake, handle.clone());
                let refusals = tls.refusals.clone();
                connections.spawn(async move {
                    let Err(error) = conversation.await;
                    if error.kind() == io::ErrorKind::InvalidData {
                        refusals.fetch_add(1, Relaxed);
                    }
                    tracing::debug!(%peer, %error, "a cluster connection ended");
                });
            }
            // Most likely the process is out of descriptors, which passes.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn converse<F: Future<Output = Reply>>(
    tcp: TcpStream,
    tls: Tls,
    handshake: OwnedSemaphorePermit,
    handle: impl Fn(Envelope) -> F,
) -> io::Result<std::convert::Infallible> {
    tcp.set_nodelay(true)?;
    let mut stream = timeout(HANDSHAKE_TIMEOUT, tls.keys().acceptor.accept(tcp)).await??;
    drop(handshake);
    loop {
        let record = timeout(IDLE_TIMEOUT, read_frame(&mut stream)).await??;
        if !tls.keys().admit(stream.get_ref().1) {
            return Err(io::Error::other("its key has been retired"));
        }
        let reply = match codec::decode(&record) {
            Ok(envelope) => handle(envelope).await,
            Err(error) => Reply::Refused(format!("it cannot read the request: {error}")),
        };
        timeout(IDLE_TIMEOUT, write_frame(&mut stream, &codec::encode(&reply)?)).await??;
    }
}
