//! What the nodes proxy to: three backends that can be broken, and one that counts what a cap lets through.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use covey_testkit::{Backend, full};
use http::{Request, Response};

use super::lock;
use super::network::HUB;
use crate::history::Recorder;

pub const BACKENDS: usize = 3;
/// The position of the capped one.
pub const CAPPED: usize = BACKENDS;
const CAPPED_REQUEST: Duration = Duration::from_millis(400);

#[derive(Default)]
pub struct Breakable {
    position: usize,
    server: Mutex<Option<Backend>>,
    pub hangs: Arc<AtomicBool>,
    pub hung_requests: Arc<AtomicUsize>,
}

pub fn address(backend: usize) -> SocketAddr {
    (HUB, 9000 + backend as u16).into()
}

impl Breakable {
    pub async fn new(position: usize) -> Self {
        let backend = Self { position, ..Self::default() };
        backend.listen().await;
        backend
    }

    /// It answers with its position, and with what the config told it.
    pub async fn listen(&self) {
        let position = self.position;
        let hangs = self.hangs.clone();
        let hung = self.hung_requests.clone();
        let answer = move |request: Request<_>| {
            let hangs = hangs.load(SeqCst);
            let mut response = Response::new(full(position.to_string()));
            hung.fetch_add(hangs.into(), SeqCst);
            if let Some(told) = request.headers().get("x-told") {
                response.headers_mut().insert("x-told", told.clone());
            }
            async move { if hangs { std::future::pending().await } else { response } }
        };
        let server = Backend::streaming_at(address(position), answer).await;
        *lock(&self.server) = Some(server);
    }

    /// Closes its port and its connections.
    pub fn refuse(&self) {
        lock(&self.server).take();
    }
}

pub async fn capped(recorder: Recorder) -> Backend {
    // Each request holds a clone, until it is answered or cancelled.
    let guests = Arc::new(());
    let answer = move |_| {
        let guest = guests.clone();
        recorder.history().occupancy.push((recorder.now(), Arc::strong_count(&guests) - 1));
        async move {
            tokio::time::sleep(CAPPED_REQUEST).await;
            drop(guest);
            Response::new(full(""))
        }
    };
    Backend::streaming_at(address(CAPPED), answer).await
}
