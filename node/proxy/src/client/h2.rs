//! Serves an HTTP/2 connection, with a task for each stream.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, Cursor};
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use covey_config::MAX_HEADER_COUNT;
use h2::server::{Connection, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response, Version, request};
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Arrival, Peer, between_requests, linger};
use crate::fault::Fault;
use crate::h2_body::{STREAM_WINDOW, poll_send, to_io};
use crate::message::{
    Body, Fields, Frame, Inbound, Name, Names, Outbound, RequestHead, ResponseHead, Sink, Source, Target,
    content_length, is_valid_host,
};
use crate::pipeline;
use crate::watchdog::{Lane, Watchdog};
use crate::wire::Wire;

/// How long after GOAWAY a client may still open streams, which it sent before it could know.
const GOAWAY_PATIENCE: Duration = Duration::from_secs(1);
/// A client that is still reading sends window updates only now and then.
const LINGER_SILENCE: Duration = Duration::from_secs(5);
/// What HTTP/2 counts for each field on top of its name and value.
const FIELD_OVERHEAD: usize = 32;

pub(super) async fn serve(peer: &Rc<Peer>, watchdog: &Watchdog, mut wire: Wire, already_read: BytesMut) {
    let (read, write) = tokio::io::split(&mut wire);
    let stream = tokio::io::join(Cursor::new(already_read).chain(read), write);
    watchdog.allow(Lane::Whole, peer.listener().request_timeout, Fault::ClientStalled);
    let Some(Ok(connection)) = between_requests(peer, watchdog, options(peer).handshake(stream)).await else { return };
    let last_response = serve_streams(peer, watchdog, connection).await;
    if last_response.is_some_and(|at| at.elapsed() < 2 * LINGER_SILENCE) {
        linger(watchdog, &wire.into(), peer.listener().request_timeout, LINGER_SILENCE).await;
    }
}

fn options(peer: &Peer) -> H2Options {
    let max_streams = peer.listener().max_concurrent_streams;
    // Above the configured limits, so that a request just past them gets the pipeline's answer.
    let header_list = 4 * peer.worker.view().settings.limits.max_header_size + 2 * MAX_HEADER_COUNT * FIELD_OVERHEAD;
    let mut options = default_h2_options();
    options
        .max_concurrent_streams(max_streams)
        .max_header_list_size(header_list as u32)
        .initial_window_size(STREAM_WINDOW)
        // With any less, uploads that wait for an upstream connection could starve those that hold one.
        .initial_connection_window_size(max_streams.saturating_mul(STREAM_WINDOW).min(i32::MAX as u32));
    options
}

/// Gives the time at which the last response was handed to the connection.
async fn serve_streams(
    peer: &Rc<Peer>,
    watchdog: &Watchdog,
    mut connection: Connection<impl AsyncRead + AsyncWrite + Unpin, Bytes>,
) -> Option<Instant> {
    let listener = peer.listener();
    let mut streams = JoinSet::new();
    let mut served = 0;
    let mut last_response = None;
    let mut told_to_go = None::<Instant>;
    let idle = |time: Duration| watchdog.allow(Lane::Whole, time, Fault::ClientStalled);
    idle(listener.request_timeout);
    loop {
        let mut must_go = false;
        let accept = poll_fn(|cx| {
            loop {
                while let Poll::Ready(Some(_)) = streams.poll_join_next(cx) {
                    if streams.is_empty() {
                        last_response = Some(Instant::now());
                        // The end of a response may still be waiting for the client to read it.
                        idle(if told_to_go.is_some() { listener.request_timeout } else { listener.keepalive_timeout });
                    }
                }
                must_go = told_to_go.is_none()
                    && (peer.poll_dismissed(cx).is_ready() || (served > 0 && !peer.may_continue(served)));
                if must_go {
                    return Poll::Ready(());
                }
                let Some(Ok((request, mut respond))) = ready!(connection.poll_accept(cx)) else {
                    return Poll::Ready(());
                };
                if told_to_go.is_some_and(|at| at.elapsed() > GOAWAY_PATIENCE) {
                    respond.send_reset(Reason::REFUSED_STREAM);
                    continue;
                }
                served += 1;
                watchdog.clear_all();
                // Boxed, as spawning moves a future several times, and this one is large.
                streams.spawn_local(Box::pin(serve_stream(peer.clone(), request, respond)));
            }
        });
        let timed_out = watchdog.guard(pin!(accept)).await.is_err();
        if told_to_go.is_some() || !(must_go || timed_out) {
            break;
        }
        told_to_go = Some(Instant::now());
        connection.graceful_shutdown();
        if streams.is_empty() {
            idle(if connection.has_streams() && !timed_out { listener.request_timeout } else { GOAWAY_PATIENCE });
        }
    }
    // Any streams that are left see this as their client leaving, and record it.
    drop(connection);
    while streams.join_next().await.is_some() {
        last_response = Some(Instant::now());
    }
    last_response
}

async fn serve_stream(peer: Rc<Peer>, request: Request<RecvStream>, respond: SendResponse<Bytes>) {
    let (parts, body) = request.into_parts();
    let arrival = judge(parts, !body.is_end_stream());
    let channel = RefCell::new(Channel { respond, body: None });
    let mut outbound = Reply { channel: &channel, head: None, finished: false };
    let mut inbound = Upload { body, channel: &channel };
    pipeline::serve(&peer, &Watchdog::default(), arrival, &mut inbound, &mut outbound).await;
    if !outbound.finished {
        channel.borrow_mut().respond.send_reset(Reason::INTERNAL_ERROR);
    }
}

fn judge(parts: request::Parts, follows: bool) -> Arrival {
    let mut fields = Fields::from(&parts.headers);
    if fields.all(Name::Cookie).nth(1).is_some() {
        // HTTP/2 splits cookies to compress them, and HTTP/1 allows only one such field (RFC 9113, 8.2.3).
        let cookies = fields.all(Name::Cookie).collect::<Vec<_>>().join(&b"; "[..]);
        fields.remove(Names::of(&[Name::Cookie]));
        fields.add(Name::Cookie, &cookies);
    }
    let authority = parts.uri.authority().map(|authority| authority.as_str().as_bytes());
    if let Some(authority) = authority {
        fields.add_if_absent(Name::Host, authority);
    }
    let has_one_host = fields.all(Name::Host).count() == 1
        && fields
            .get(Name::Host)
            .is_some_and(|host| is_valid_host(host) && authority.is_none_or(|a| a.eq_ignore_ascii_case(host)));

    let target = parts.uri.path_and_query().and_then(|target| Target::parse(target.as_str().as_bytes()));
    let length = content_length(&fields);
    let flaw = match length {
        _ if parts.method == Method::CONNECT => Some("CONNECT is not served"),
        _ if !has_one_host => Some("the authority is missing, malformed or at odds with Host"),
        _ if target.is_none() => Some("the request target is not a path"),
        length => length.err(),
    };
    let body = Body { follows, length: length.unwrap_or_default() };
    let head = RequestHead {
        method: parts.method,
        target: target.unwrap_or_default(),
        version: Version::HTTP_2,
        fields,
        body,
    };
    Arrival { head, flaw: flaw.map(|why| Fault::BadRequest.because(why)) }
}

/// The sending half of a stream, which is also where a reset shows.
struct Channel {
    respond: SendResponse<Bytes>,
    /// Present once the head is sent.
    body: Option<SendStream<Bytes>>,
}

struct Upload<'a> {
    body: RecvStream,
    channel: &'a RefCell<Channel>,
}

impl Source for Upload<'_> {
    fn next(&mut self) -> impl Future<Output = io::Result<Frame>> {
        self.body.next()
    }
}

impl Inbound for Upload<'_> {
    async fn left(&mut self) {
        let reset = poll_fn(|cx| match &mut *self.channel.borrow_mut() {
            Channel { body: Some(body), .. } => body.poll_reset(cx),
            Channel { respond, .. } => respond.poll_reset(cx),
        });
        let _ = reset.await;
    }

    /// HTTP/2 has no upgrades, so no request on it asks for one.
    fn switch_protocols(&mut self) {}
}

struct Reply<'a> {
    channel: &'a RefCell<Channel>,
    head: Option<ResponseHead>,
    finished: bool,
}

impl Reply<'_> {
    fn send_head(&mut self, ends_stream: bool) -> io::Result<()> {
        if let Some(head) = self.head.take() {
            let mut channel = self.channel.borrow_mut();
            channel.body = Some(channel.respond.send_response(to_response(&head), ends_stream).map_err(to_io)?);
            self.finished = ends_stream;
        }
        Ok(())
    }
}

impl Outbound for Reply<'_> {
    async fn interim(&mut self, head: ResponseHead) -> io::Result<()> {
        self.channel.borrow_mut().respond.send_informational(to_response(&head)).map_err(to_io)
    }

    fn start(&mut self, head: ResponseHead) {
        self.head = Some(head);
    }

    fn has_begun(&self) -> bool {
        self.channel.borrow().body.is_some()
    }
}

impl Sink for Reply<'_> {
    async fn send(&mut self, mut frame: Frame) -> io::Result<()> {
        // A gRPC error is a single HEADERS frame, and clients tell it by that.
        self.send_head(matches!(&frame, Frame::Last(data) if data.is_empty()))?;
        if !self.finished {
            poll_fn(|cx| match &mut self.channel.borrow_mut().body {
                Some(body) => poll_send(body, cx, &mut frame),
                None => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
            })
            .await?;
            self.finished = frame.is_final();
        }
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.send_head(false)
    }
}

fn to_response(head: &ResponseHead) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = head.status;
    *response.headers_mut() = head.fields.to_h2();
    response.headers_mut().extend(head.body.length.map(|length| (CONTENT_LENGTH, length.into())));
    response
}
