//! Writes one HTTP/1 message. A head and a small body leave in a single write.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Poll, ready};

use tokio::io::AsyncWrite;

use super::Framing;
use crate::message::{Frame, Sink};
use crate::wire::Wire;

/// Up to this much is gathered by copying. More is written from where it lies.
const GATHER: usize = 16 << 10;

pub(crate) struct Writer<'w> {
    wire: &'w RefCell<Wire>,
    pending: Vec<u8>,
    framing: Framing,
    /// Whether writing has been tried since the head was given.
    pub begun: bool,
    pub finished: bool,
}

impl<'w> Writer<'w> {
    pub fn new(wire: &'w RefCell<Wire>) -> Self {
        Self { wire, pending: Vec::new(), framing: Framing::Length(0), begun: false, finished: false }
    }

    /// Passes bytes on as they are, and closes its half of the connection after the last.
    pub fn for_tunnel(wire: &'w RefCell<Wire>) -> Self {
        Self { framing: Framing::UntilClose, ..Self::new(wire) }
    }

    /// Replaces whatever is pending with a head. `parts` are its first line and its fields, bar those for framing.
    pub fn start(&mut self, parts: &[&[u8]], length: Option<u64>, framing: Framing) {
        self.pending.clear();
        self.pending.reserve(parts.iter().map(|part| part.len()).sum::<usize>() + 256);
        parts.iter().for_each(|part| self.pending.extend_from_slice(part));
        if framing == Framing::Chunked {
            self.pending.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        } else if let Some(length) = length {
            self.pending.extend_from_slice(b"Content-Length: ");
            self.pending.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
            self.pending.extend_from_slice(b"\r\n");
        }
        self.pending.extend_from_slice(b"\r\n");
        (self.framing, self.begun) = (framing, false);
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    /// Writes what is pending, and then `data`.
    fn write(&mut self, mut data: &[u8]) -> impl Future<Output = io::Result<()>> {
        let mut written = 0;
        poll_fn(move |cx| {
            let mut wire = self.wire.borrow_mut();
            let mut wire = Pin::new(&mut *wire);
            while written < self.pending.len() || !data.is_empty() {
                self.begun = true;
                let pending = &self.pending[written..];
                let count = ready!(match data.is_empty() {
                    true => wire.as_mut().poll_write(cx, pending),
                    false => wire.as_mut().poll_write_vectored(cx, &[IoSlice::new(pending), IoSlice::new(data)]),
                })?;
                if count == 0 {
                    return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
                }
                data = &data[count.saturating_sub(pending.len())..];
                written += count.min(pending.len());
            }
            (self.pending, written) = (Vec::new(), 0);
            wire.poll_flush(cx)
        })
    }
}

impl Sink for Writer<'_> {
    async fn send(&mut self, frame: Frame) -> io::Result<()> {
        let data = frame.data();
        let is_chunk = self.framing == Framing::Chunked && !data.is_empty();
        if let Framing::Length(left) = &mut self.framing {
            // Bytes past the declared length would be read as the next message.
            let rest = left.checked_sub(data.len() as u64).filter(|&rest| rest == 0 || !frame.is_final());
            *left = rest.ok_or_else(|| io::Error::other("a body does not have its declared length"))?;
        }
        if is_chunk {
            write!(self.pending, "{:x}\r\n", data.len())?;
        }
        match self.pending.len() + data.len() <= GATHER {
            true => self.pending.extend_from_slice(data),
            false => self.write(data).await?,
        }
        if is_chunk {
            self.pending.extend_from_slice(b"\r\n");
        }
        if !frame.is_final() {
            return Ok(());
        }
        if self.framing == Framing::Chunked {
            let trailers = if let Frame::Trailers(trailers) = &frame { trailers.as_h1() } else { &[] };
            [b"0\r\n", trailers, b"\r\n"].iter().for_each(|part| self.pending.extend_from_slice(part));
        }
        self.write(&[]).await?;
        if self.framing == Framing::UntilClose {
            poll_fn(|cx| Pin::new(&mut *self.wire.borrow_mut()).poll_shutdown(cx)).await?;
        }
        self.finished = true;
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.write(&[]).await
    }
}
