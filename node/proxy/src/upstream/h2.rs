//! HTTP/2 connections to a target, and one request and its response on such a connection.

use std::future::{pending, poll_fn};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use covey_config::{ConnectionPool, HttpVersions};
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, PingPong, RecvStream, SendStream};
use http::header::CONTENT_LENGTH;
use http::{Method, Request, Uri};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::h1::MAX_HEAD_BYTES;
use super::pool::has_expired;
use super::room::{Permit, Room};
use crate::fault::{Failure, Fault, malformed};
use crate::h2_body::{STREAM_WINDOW, poll_send, to_io};
use crate::message::{
    Body, Fields, Frame, RequestHead, Responder, ResponseHead, Sink, Source, content_length, is_odd_in_a_target,
};
use crate::wire::Wire;

/// As large as it can be: streams belong to different clients, and one that stalls must not starve the others.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// Once this is dropped, the connection closes when its last stream ends.
pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    max_streams: usize,
    usage: Arc<Usage>,
    born: Instant,
    last_busy: Instant,
}

struct Usage {
    streams: AtomicUsize,
    is_retired: AtomicBool,
    room: Arc<Room>,
}

/// The right to send one request.
pub(crate) struct Stream {
    sender: SendRequest<Bytes>,
    usage: Arc<Usage>,
    pub is_reused: bool,
}

impl Connection {
    /// The stream is for the request that caused the connection.
    pub async fn start(wire: Wire, http: HttpVersions, permit: Permit) -> Result<(Self, Stream), Failure> {
        let mut options = h2::client::Builder::new();
        options
            .enable_push(false)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, mut driver) =
            options.handshake(wire).await.map_err(|error| Fault::UpstreamUnreachable.because(error))?;
        let usage = Arc::new(Usage { streams: 0.into(), is_retired: false.into(), room: permit.room().clone() });
        let (pings, (greet, greeted)) = (driver.ping_pong(), oneshot::channel());
        tokio::spawn(async move {
            let _permit = permit;
            tokio::select! {
                _ = driver => {}
                _ = watch(pings, greet, http.h2_ping_interval) => {}
            }
        });
        greeted
            .await
            .map_err(|_| Fault::UpstreamUnreachable.because("it does not speak HTTP/2, or closed the connection"))?;
        let now = Instant::now();
        let connection = Self { sender, max_streams: http.max_h2_streams, usage, born: now, last_busy: now };
        let stream = connection.lease(false);
        Ok((connection, stream))
    }

    pub fn stream(&mut self, now: Instant) -> Option<Stream> {
        self.last_busy = now;
        let limit = self.max_streams.min(self.sender.current_max_send_streams());
        (self.usage.streams.load(SeqCst) < limit).then(|| self.lease(true))
    }

    pub fn is_unused(&self) -> bool {
        self.usage.streams.load(SeqCst) == 0
    }

    pub fn is_usable(&mut self, limits: &ConnectionPool, now: Instant) -> bool {
        if !self.is_unused() {
            self.last_busy = now;
        }
        let is_open = self.sender.poll_ready(&mut Context::from_waker(Waker::noop())).map(|ready| ready.is_ok());
        is_open == true.into()
            && !self.usage.is_retired.load(SeqCst)
            && !has_expired(limits, self.born, self.last_busy, now)
    }

    fn lease(&self, is_reused: bool) -> Stream {
        self.usage.streams.fetch_add(1, SeqCst);
        Stream { sender: self.sender.clone(), usage: self.usage.clone(), is_reused }
    }
}

/// Resolves when the connection is to be given up. The first ping's answer comes after the target's settings, and so
/// says that its limit on streams is known.
async fn watch(pings: Option<PingPong>, mut greet: oneshot::Sender<()>, interval: Option<Duration>) -> Option<()> {
    let mut pings = pings?;
    tokio::select! {
        answer = pings.ping(Ping::opaque()) => answer.ok()?,
        () = greet.closed() => return None,
    };
    greet.send(()).ok()?;
    let Some(interval) = interval else { return pending().await };
    loop {
        sleep(interval).await;
        timeout(interval, pings.ping(Ping::opaque())).await.ok()?.ok()?;
    }
}

/// HTTP/1 lets some bytes through in a target that HTTP/2 libraries refuse.
fn escaped(target: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(target.len());
    for &byte in target {
        match is_odd_in_a_target(byte) {
            true => escaped.extend(format!("%{byte:02X}").bytes()),
            false => escaped.push(byte),
        }
    }
    escaped
}

impl Stream {
    /// No further request is sent on it.
    pub fn retire_connection(&self) {
        self.usage.is_retired.store(true, SeqCst);
    }

    pub fn open(&mut self, request: &RequestHead, scheme: &str) -> Result<(Upload, Response), Failure> {
        let uri =
            Uri::builder().scheme(scheme).authority(request.host()).path_and_query(escaped(request.target.as_bytes()));
        let mut head = Request::new(());
        *head.uri_mut() =
            uri.build().map_err(|_| Fault::BadRequest.because("HTTP/2 cannot carry this host or path"))?;
        *head.method_mut() = request.method.clone();
        *head.headers_mut() = request.fields.to_h2();
        head.headers_mut().extend(request.body.length.map(|length| (CONTENT_LENGTH, length.into())));
        let sent = self.sender.send_request(head, !request.body.follows);
        let (future, body) = sent.map_err(|error| Fault::UpstreamClosed.because(error))?;
        let response = Response { future, method: request.method.clone(), body: None, heard: false, refused: false };
        Ok((Upload { body, is_open: request.body.follows }, response))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.usage.streams.fetch_sub(1, SeqCst);
        self.usage.room.announce();
    }
}

pub(crate) struct Upload {
    body: SendStream<Bytes>,
    is_open: bool,
}

impl Sink for Upload {
    async fn send(&mut self, mut frame: Frame) -> io::Result<()> {
        match self.is_open {
            true => poll_fn(|cx| poll_send(&mut self.body, cx, &mut frame)).await,
            false => Ok(()),
        }
    }

    /// The connection's task does the writing.
    async fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Response {
    future: ResponseFuture,
    method: Method,
    body: Option<RecvStream>,
    /// Whether the target has sent a head.
    pub heard: bool,
    /// Whether the target has said that it did not act on the request.
    pub refused: bool,
}

impl Response {
    async fn next_head(&mut self) -> Result<(http::response::Parts, bool), h2::Error> {
        if let Some(interim) = poll_fn(|cx| self.future.poll_informational(cx)).await {
            return Ok((interim?.into_parts().0, false));
        }
        let (parts, body) = (&mut self.future).await?.into_parts();
        Ok((parts, !self.body.insert(body).is_end_stream()))
    }
}

impl Responder for Response {
    async fn head(&mut self) -> io::Result<ResponseHead> {
        let next = self.next_head().await.map_err(to_io);
        let (parts, follows) =
            next.inspect_err(|error| self.refused = error.kind() == io::ErrorKind::ConnectionRefused)?;
        self.heard = true;
        let fields = Fields::from(&parts.headers);
        let body = Body { follows, length: content_length(&fields).map_err(malformed)? };
        Ok(ResponseHead {
            status: parts.status,
            fields,
            body: body.in_response(&self.method, parts.status),
            ..ResponseHead::default()
        })
    }
}

impl Source for Response {
    async fn next(&mut self) -> io::Result<Frame> {
        self.body.as_mut().ok_or(io::ErrorKind::NotConnected)?.next().await
    }
}
