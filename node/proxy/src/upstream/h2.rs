//! HTTP/2 connections to a target, and one request and its response on such a connection.

use std::future::{pending, poll_fn};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use covey_config::{ConnectionPool, HttpVersions};
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, PingPong, RecvStream, SendStream};
use http::header::CONTENT_LENGTH;
use http::{Method, Request, Uri};
use tokio::time::{Instant, sleep, timeout};

use super::h1::MAX_HEAD_BYTES;
use super::pool::{Permit, Room, has_expired};
use crate::fault::{Failure, Fault, malformed};
use crate::h2_body::{STREAM_WINDOW, poll_send, to_io};
use crate::message::{Body, Fields, Frame, RequestHead, Responder, ResponseHead, Sink, Source, content_length};
use crate::wire::Wire;

/// As large as it can be: streams belong to different clients, and one that stalls must not starve the others.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// Once this is dropped, the connection closes when its last stream ends.
pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    max_streams: usize,
    streams: Arc<AtomicUsize>,
    room: Arc<Room>,
    born: Instant,
    last_busy: Instant,
}

/// The right to send one request.
pub(crate) struct Stream {
    sender: SendRequest<Bytes>,
    streams: Arc<AtomicUsize>,
    room: Arc<Room>,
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
        let (room, now, pings) = (permit.0.clone(), Instant::now(), driver.ping_pong().zip(http.h2_ping_interval));
        tokio::spawn(async move {
            let _permit = permit;
            tokio::select! {
                _ = driver => {}
                () = until_silent(pings) => {}
            }
        });
        let connection =
            Self { sender, max_streams: http.max_h2_streams, streams: Arc::default(), room, born: now, last_busy: now };
        let stream = connection.lease(false);
        Ok((connection, stream))
    }

    pub fn stream(&mut self, now: Instant) -> Option<Stream> {
        self.last_busy = now;
        let limit = self.max_streams.min(self.sender.current_max_send_streams());
        (self.streams.load(SeqCst) < limit).then(|| self.lease(true))
    }

    pub fn is_unused(&self) -> bool {
        self.streams.load(SeqCst) == 0
    }

    pub fn is_usable(&mut self, limits: &ConnectionPool, now: Instant) -> bool {
        if !self.is_unused() {
            self.last_busy = now;
        }
        let is_open = self.sender.poll_ready(&mut Context::from_waker(Waker::noop())).map(|ready| ready.is_ok());
        is_open == true.into() && !has_expired(limits, self.born, self.last_busy, now)
    }

    fn lease(&self, is_reused: bool) -> Stream {
        self.streams.fetch_add(1, SeqCst);
        Stream { sender: self.sender.clone(), streams: self.streams.clone(), room: self.room.clone(), is_reused }
    }
}

/// Resolves when a ping goes unanswered for as long as the interval between pings.
async fn until_silent(pings: Option<(PingPong, Duration)>) {
    let Some((mut pings, interval)) = pings else { return pending().await };
    sleep(interval).await;
    while let Ok(Ok(_)) = timeout(interval, pings.ping(Ping::opaque())).await {
        sleep(interval).await;
    }
}

impl Stream {
    pub fn open(&mut self, request: &RequestHead, scheme: &str) -> Result<(Upload, Response), Failure> {
        let uri = Uri::builder().scheme(scheme).authority(request.host()).path_and_query(request.target.as_bytes());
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
        self.streams.fetch_sub(1, SeqCst);
        self.room.announce();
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
