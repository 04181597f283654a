//! Reads from an HTTP/1 connection. It holds a buffer only while there are bytes in it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio_util::io::poll_read_buf;

use super::{Chunks, Framing, Piece};
use crate::message::{Frame, Source};
use crate::wire::Wire;

const BODY_READ: usize = 128 << 10;
/// A buffer with less room than this is not read into again.
const LEAST_READ: usize = 1 << 10;

pub(crate) struct Reader<'w> {
    wire: &'w RefCell<Wire>,
    /// Read and not yet taken.
    pub buffer: BytesMut,
    /// Of the rest of the current body.
    framing: Framing,
    chunks: Chunks,
    is_tunnel: bool,
}

impl<'w> Reader<'w> {
    pub fn new(wire: &'w RefCell<Wire>) -> Self {
        Self { wire, buffer: BytesMut::new(), framing: Framing::Length(0), chunks: Chunks::default(), is_tunnel: false }
    }

    pub fn expect_body(&mut self, framing: Framing) {
        (self.framing, self.chunks) = (framing, Chunks::default());
    }

    /// Unlike a body, a tunnel has framing of its own inside, so its end needs no goodbye from TLS to be believed.
    pub fn expect_tunnel(&mut self) {
        (self.framing, self.is_tunnel) = (Framing::UntilClose, true);
    }

    pub fn body_is_complete(&self) -> bool {
        self.framing == Framing::Length(0)
    }

    /// Adds to the buffer, growing it by `room` if need be. Zero means that the peer has closed.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<io::Result<usize>> {
        let mut wire = self.wire.borrow_mut();
        let read = match wire.poll_readable(cx)? {
            Poll::Pending => Poll::Pending,
            Poll::Ready(()) => {
                if self.buffer.capacity() - self.buffer.len() < room.min(LEAST_READ).max(room / 4) {
                    self.buffer.reserve(room);
                }
                poll_read_buf(Pin::new(&mut *wire), cx, &mut self.buffer)
            }
        };
        if read.is_pending() && self.buffer.is_empty() {
            self.buffer = BytesMut::new();
        }
        read
    }

    /// Like [`Self::poll_fill`], in the middle of a message.
    pub fn fill(&mut self, room: usize) -> impl Future<Output = io::Result<()>> {
        poll_fn(move |cx| {
            Poll::Ready(match ready!(self.poll_fill(cx, room))? {
                0 => {
                    Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed before the message ended"))
                }
                _ => Ok(()),
            })
        })
    }

    /// Waits until the next piece of a chunked body is at the start of the buffer. The caller takes it from there.
    pub async fn next_piece(&mut self) -> io::Result<Piece> {
        loop {
            match self.chunks.next(&self.buffer)? {
                Some(end @ Piece::End(..)) => {
                    self.framing = Framing::Length(0);
                    return Ok(end);
                }
                Some(piece) => return Ok(piece),
                None => self.fill(BODY_READ).await?,
            }
        }
    }
}

impl Source for Reader<'_> {
    async fn next(&mut self) -> io::Result<Frame> {
        match self.framing {
            Framing::Length(0) => Ok(Frame::END),
            Framing::Length(left) => {
                if self.buffer.is_empty() {
                    self.fill(left.clamp(LEAST_READ as u64, BODY_READ as u64) as usize).await?;
                }
                let data = self.buffer.split_to(left.min(self.buffer.len() as u64) as usize).freeze();
                self.framing = Framing::Length(left - data.len() as u64);
                Ok(if self.body_is_complete() { Frame::Last(data) } else { Frame::Data(data) })
            }
            Framing::UntilClose => {
                if self.buffer.is_empty() {
                    match poll_fn(|cx| self.poll_fill(cx, BODY_READ)).await {
                        Ok(0) => return Ok(Frame::END),
                        Err(error) if self.is_tunnel && error.kind() == io::ErrorKind::UnexpectedEof => {
                            return Ok(Frame::END);
                        }
                        read => read?,
                    };
                }
                Ok(Frame::Data(self.buffer.split().freeze()))
            }
            Framing::Chunked => loop {
                match self.next_piece().await? {
                    Piece::Framing(length) => self.buffer.advance(length),
                    Piece::Data(length) => return Ok(Frame::Data(self.buffer.split_to(length).freeze())),
                    Piece::End(length, trailers) => {
                        self.buffer.advance(length);
                        return Ok(Frame::ending_with(trailers));
                    }
                }
            },
        }
    }
}
