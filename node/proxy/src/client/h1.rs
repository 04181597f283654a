//! Serves an HTTP/1 connection, one request after another.
//!
//! The connection is used again only if the request was read to its end and the response written to its end.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::io;
use std::pin::{Pin, pin};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use covey_config::Protocol;
use http::{Method, StatusCode, Version};
use tokio::io::AsyncWrite;

use super::h1_head::{HeadScanner, judge};
use super::pingora::ChunkedBody;
use super::{Arrival, Peer, between_requests, linger};
use crate::fault::{Fault, malformed};
use crate::h1::{Framing, Reader, Writer, keeps_alive};
use crate::message::{Frame, Inbound, Name, Outbound, ResponseHead, Sink, Source};
use crate::pipeline;
use crate::watchdog::{Lane, Watchdog};
use crate::wire::Wire;

const HEAD_READ: usize = 4 << 10;
/// While a response is awaited, this much is read ahead to find out whether the client is still there.
const READ_AHEAD: usize = 64 << 10;
const H2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\n";
/// How long a closing connection goes on discarding input, in all and in silence.
const LINGER: (Duration, Duration) = (Duration::from_secs(5), Duration::from_millis(500));

enum After {
    Continue,
    Close,
    /// The client may still be sending.
    Linger,
    /// The response was cut short.
    Abort,
    SwitchToH2,
}

/// Gives the connection back, with what was read from it, if it turns out to be HTTP/2.
pub(super) async fn serve(peer: &Peer, watchdog: &Watchdog, wire: Wire) -> Option<(Wire, BytesMut)> {
    let wire = RefCell::new(wire);
    let mut reader = Reader::new(&wire);
    for number in 1.. {
        if !has_request(&mut reader) {
            let listener = peer.listener();
            let patience = if number == 1 { listener.request_timeout } else { listener.keepalive_timeout };
            watchdog.allow(Lane::Whole, patience, Fault::ClientStalled);
            if !matches!(between_requests(peer, watchdog, first_bytes(&mut reader)).await, Some(Ok(()))) {
                break;
            }
        } else {
            // Pipelined requests that are answered locally would never let another connection have a turn.
            tokio::task::consume_budget().await;
        }
        // Boxed, so that an idle connection does not carry the state of a request.
        match Box::pin(request(peer, watchdog, &wire, &mut reader, number)).await {
            After::Continue => {}
            After::Close => break,
            After::Linger => {
                Box::pin(linger(watchdog, &wire, LINGER.0, LINGER.1)).await;
                return None;
            }
            After::Abort => return None,
            After::SwitchToH2 => {
                let already_read = reader.buffer;
                return Some((wire.into_inner(), already_read));
            }
        }
    }
    // TLS says goodbye if the socket has room for it.
    if matches!(*wire.borrow(), Wire::Tls(_)) {
        let _ = poll_fn(|cx| Pin::new(&mut *wire.borrow_mut()).poll_shutdown(cx).is_ready().into()).await;
    }
    None
}

/// Some clients end a body with a line break of their own (RFC 9112, 2.2), which starts no request.
fn has_request(reader: &mut Reader<'_>) -> bool {
    reader.buffer.advance(reader.buffer.iter().take_while(|byte| b"\r\n".contains(byte)).count());
    !reader.buffer.is_empty()
}

async fn first_bytes(reader: &mut Reader<'_>) -> io::Result<()> {
    while !has_request(reader) {
        reader.fill(HEAD_READ).await?;
    }
    Ok(())
}

async fn request<'w>(
    peer: &Peer,
    watchdog: &Watchdog,
    wire: &'w RefCell<Wire>,
    reader: &mut Reader<'w>,
    number: u64,
) -> After {
    watchdog.allow(Lane::Whole, peer.listener().request_timeout, Fault::ClientStalled);
    let head = watchdog.guard(pin!(read_head(peer, reader))).await;
    watchdog.clear_all();
    let arrival = match head {
        Ok(Some(Ok(bytes))) if number == 1 && peer.listener().protocol == Protocol::H2c && bytes == H2_PREFACE => {
            reader.buffer = [H2_PREFACE, &reader.buffer].concat()[..].into();
            return After::SwitchToH2;
        }
        Ok(Some(Ok(bytes))) => judge(bytes),
        Ok(Some(Err(arrival))) => *arrival,
        Ok(None) => return After::Close,
        Err(fault) => fault.because("the header did not arrive in time").into(),
    };

    let head = &arrival.head;
    let is_chunked = head.body.follows && head.body.length.is_none();
    reader.expect_body(if is_chunked { Framing::Chunked } else { Framing::Length(head.body.length.unwrap_or(0)) });
    let read_whole = Cell::new(arrival.flaw.is_none() && !head.body.follows);
    let mut inbound =
        Upload { reader, chunked: None, is_chunked, read_whole: &read_whole, broken: arrival.flaw.is_some() };
    let mut outbound = Reply {
        writer: Writer::new(wire),
        peer,
        number,
        version: head.version,
        is_head: head.method == Method::HEAD,
        keep_alive: keeps_alive(head.version, &head.fields),
        read_whole: &read_whole,
    };
    pipeline::serve(peer, watchdog, arrival, &mut inbound, &mut outbound).await;

    if !outbound.writer.finished {
        if outbound.writer.framing() == Framing::UntilClose {
            wire.borrow().reset_on_close();
        }
        After::Abort
    } else if outbound.keep_alive {
        After::Continue
    } else if read_whole.get() && reader.buffer.is_empty() {
        After::Close
    } else {
        After::Linger
    }
}

/// Nothing, if the client leaves first.
async fn read_head(peer: &Peer, reader: &mut Reader<'_>) -> Option<Result<BytesMut, Box<Arrival>>> {
    let (limits, mut scanner) = (peer.worker.view().settings.limits, HeadScanner::default());
    loop {
        match scanner.take(&mut reader.buffer, &limits) {
            Ok(Some(head)) => return Some(Ok(head)),
            Ok(None) => reader.fill(HEAD_READ).await.ok()?,
            Err(flaw) => return Some(Err(Box::new(flaw.into()))),
        }
    }
}

struct Upload<'a, 'w> {
    reader: &'a mut Reader<'w>,
    is_chunked: bool,
    chunked: Option<Box<ChunkedBody>>,
    read_whole: &'a Cell<bool>,
    /// After an error, nothing says where the next byte belongs.
    broken: bool,
}

impl Source for Upload<'_, '_> {
    async fn next(&mut self) -> io::Result<Frame> {
        if self.is_chunked && self.chunked.is_none() {
            self.chunked = ChunkedBody::new();
        }
        let frame = match &mut self.chunked {
            _ if self.broken => Err(malformed("the request is malformed")),
            Some(body) if !self.read_whole.get() => body.next(self.reader).await,
            _ => self.reader.next().await,
        };
        self.broken = frame.is_err();
        self.read_whole.set(frame.as_ref().is_ok_and(Frame::is_final));
        frame
    }
}

impl Inbound for Upload<'_, '_> {
    async fn left(&mut self) {
        while self.reader.buffer.len() < READ_AHEAD {
            if self.reader.fill(HEAD_READ).await.is_err() {
                return;
            }
        }
        pending().await
    }

    fn switch_protocols(&mut self) {
        self.reader.expect_tunnel();
    }
}

struct Reply<'a, 'w> {
    writer: Writer<'w>,
    peer: &'a Peer,
    number: u64,
    version: Version,
    is_head: bool,
    keep_alive: bool,
    read_whole: &'a Cell<bool>,
}

impl Reply<'_, '_> {
    fn write_head(&mut self, head: &ResponseHead, connection: &[u8], length: Option<u64>, framing: Framing) {
        let reason = head.reason.as_deref().unwrap_or(head.status.canonical_reason().unwrap_or_default().as_bytes());
        let parts =
            [b"HTTP/1.1 ", head.status.as_str().as_bytes(), b" ", reason, b"\r\n", head.fields.as_h1(), connection];
        self.writer.start(&parts, length, framing);
    }
}

impl Outbound for Reply<'_, '_> {
    async fn interim(&mut self, head: ResponseHead) -> io::Result<()> {
        if self.version == Version::HTTP_11 {
            self.write_head(&head, b"", None, Framing::Length(0));
            self.writer.flush().await?;
            self.writer.begun = false;
        }
        Ok(())
    }

    fn start(&mut self, head: ResponseHead) {
        let is_switch = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let is_bodiless = self.is_head || matches!(head.status.as_u16(), 204 | 304);
        let can_chunk = self.version == Version::HTTP_11;
        let (length, framing) = match head.body.length {
            _ if is_switch => (None, Framing::UntilClose),
            length if is_bodiless => (length, Framing::Length(0)),
            _ if !head.body.follows => (Some(0), Framing::Length(0)),
            Some(length) if !(can_chunk && head.fields.has(Name::Trailer)) => (Some(length), Framing::Length(length)),
            _ if can_chunk => (None, Framing::Chunked),
            _ => (None, Framing::UntilClose),
        };
        self.keep_alive &= !head.closes
            && framing != Framing::UntilClose
            && self.read_whole.get()
            && self.peer.may_continue(self.number);
        let connection: &[u8] = match self.keep_alive {
            _ if is_switch => b"Connection: upgrade\r\n",
            false => b"Connection: close\r\n",
            true if self.version == Version::HTTP_10 => b"Connection: keep-alive\r\n",
            true => b"",
        };
        self.write_head(&head, connection, length, framing);
    }

    fn has_begun(&self) -> bool {
        self.writer.begun
    }
}

impl Sink for Reply<'_, '_> {
    fn send(&mut self, frame: Frame) -> impl Future<Output = io::Result<()>> {
        self.writer.send(frame)
    }

    fn flush(&mut self) -> impl Future<Output = io::Result<()>> {
        self.writer.flush()
    }
}
