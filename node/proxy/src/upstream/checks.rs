//! Active health checks. Each uses a connection of its own, so it tests connecting too, and a full pool cannot fail it.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use covey_balance::{Cause, Checks};
use covey_config::{HealthCheck, Probe, Upstream};
use http::{Method, StatusCode};
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};

use super::room::Permit;
use super::{Pool, Protocol, h1, h2};
use crate::fault::{Failure, Fault};
use crate::message::{Body, Frame, Name, RequestHead, Responder, Sink, Target};
use crate::node::Node;
use crate::sharing::Epoch;

/// A gRPC message of `status: SERVING`.
const SERVING: &[u8] = &[0, 0, 0, 0, 2, 0x08, 1];

/// Checks one target for as long as it lives.
pub(super) struct Checker {
    upstream: Arc<Upstream>,
    rules: HealthCheck,
    pool: Arc<Pool>,
    checks: Arc<Checks>,
    is_started: AtomicBool,
}

/// Absent where the fault is this node's own.
type Fail = Option<Cause>;

impl Checker {
    pub fn new(upstream: &Arc<Upstream>, pool: Arc<Pool>, checks: Arc<Checks>) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            upstream: upstream.clone(),
            rules: upstream.health_check.clone()?,
            pool,
            checks,
            is_started: false.into(),
        }))
    }

    pub fn start(self: &Arc<Self>, node: &Node) {
        if !self.is_started.swap(true, Relaxed) {
            let checker = Arc::downgrade(self);
            let epoch = node.started;
            let workers = node.workers.load();
            workers[rand::random_range(0..workers.len())]
                .run(move |_| drop(tokio::task::spawn_local(Self::run(checker, epoch))));
        }
    }

    async fn run(checker: Weak<Self>, epoch: Epoch) -> Option<()> {
        // A random phase spreads the checks of all targets and all nodes over the interval.
        let every = checker.upgrade()?.rules.interval;
        let mut turns = interval_at(Instant::now() + every.mul_f64(rand::random()), every);
        turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            turns.tick().await;
            let checker = checker.upgrade()?;
            let result =
                timeout(checker.rules.timeout, Box::pin(checker.probe())).await.unwrap_or(Err(Some(Cause::Timeout)));
            if let Some(result) = result.map_or_else(|cause| cause.map(Err), |()| Some(Ok(()))) {
                checker.checks.record(&checker.rules, result, epoch.now());
            }
        }
    }

    async fn probe(&self) -> Result<(), Fail> {
        match &self.rules.probe {
            Probe::Tcp => {
                self.pool.dial_apart(Protocol::of(&self.upstream, false)).await.map(drop).map_err(unreachable)
            }
            Probe::Http { path, expected_statuses, host } => {
                let (status, _) = self.call(&self.request(Method::GET, path, host.as_deref()), Bytes::new()).await?;
                expected_statuses.contains(&status.as_u16()).then_some(()).ok_or(Some(Cause::Status(status.as_u16())))
            }
            Probe::Grpc { service } => {
                let mut request = self.request(Method::POST, "/grpc.health.v1.Health/Check", None);
                request.fields.add(Name::ContentType, b"application/grpc");
                request.fields.add(Name::Te, b"trailers");
                request.body = Body::OF_UNKNOWN_LENGTH;
                match self.call(&request, check_request(service)).await? {
                    (StatusCode::OK, message) => (message == SERVING).then_some(()).ok_or(Some(Cause::NotServing)),
                    (status, _) => Err(Some(Cause::Status(status.as_u16()))),
                }
            }
        }
    }

    fn request(&self, method: Method, path: &str, host: Option<&str>) -> RequestHead {
        let mut request = RequestHead {
            method,
            target: Target::parse(path.as_bytes()).unwrap_or_default(),
            ..RequestHead::default()
        };
        request
            .fields
            .add(Name::Host, host.or(self.upstream.host_header.as_deref()).unwrap_or(self.pool.host()).as_bytes());
        request.fields.add(Name::Connection, b"close");
        request.fields.append("User-Agent", "Covey health check");
        request
    }

    async fn call(&self, request: &RequestHead, body: Bytes) -> Result<(StatusCode, Vec<u8>), Fail> {
        let protocol = Protocol::of(&self.upstream, request.is_grpc());
        let wire = self.pool.dial_apart(protocol).await.map_err(unreachable)?;
        let answer = if protocol == Protocol::H2 || wire.negotiated_h2() {
            let (_connection, mut stream) =
                h2::Connection::start(wire, self.upstream.http, Permit::apart()).await.map_err(unreachable)?;
            let (sink, response) = stream.open(request, self.pool.scheme()).map_err(unreachable)?;
            converse(sink, response, body).await
        } else {
            let wire = RefCell::new(wire);
            let (sink, response) = h1::open(&wire, request);
            converse(sink, response, body).await
        };
        answer.map_err(|_| Some(Cause::Broken))
    }
}

/// Gives the final status and the start of the body. A short body is read to its end, which spares the server a reset.
async fn converse(
    mut sink: impl Sink,
    mut response: impl Responder,
    body: Bytes,
) -> std::io::Result<(StatusCode, Vec<u8>)> {
    sink.send(Frame::Last(body)).await?;
    let (mut status, mut content) = (StatusCode::CONTINUE, Vec::new());
    while status.is_informational() {
        status = response.head().await?.status;
    }
    loop {
        let frame = response.next().await?;
        content.extend(frame.data());
        if frame.is_final() || content.len() > 16 << 10 {
            return Ok((status, content));
        }
    }
}

/// A gRPC message whose one field is the service's name.
fn check_request(service: &str) -> Bytes {
    let (mut message, mut length) = (vec![0x0a], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.bytes());
    [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat().into()
}

fn unreachable(failure: Failure) -> Fail {
    (failure.fault != Fault::Overloaded).then_some(Cause::Unreachable)
}
