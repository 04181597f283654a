//! Bodies as streams of frames, the two ends that each protocol provides, and the loop that joins them.
//!
//! Every wait in these traits may be cancelled without losing data. An error of kind `InvalidData` means that the other
//! side broke the protocol; any other, that it is gone.

use std::io;
use std::pin::pin;
use std::task::Poll;

use bytes::Bytes;
use futures_util::poll;

use super::{Fields, ResponseHead};

#[derive(Clone, Debug)]
pub(crate) enum Frame {
    Data(Bytes),
    /// Ends the body, and may be empty.
    Last(Bytes),
    /// Ends the body.
    Trailers(Box<Fields>),
}

impl Frame {
    pub const END: Self = Self::Last(Bytes::new());

    pub fn ending_with(trailers: Fields) -> Self {
        if trailers.is_empty() { Self::END } else { Self::Trailers(trailers.into()) }
    }

    pub fn data(&self) -> &[u8] {
        match self {
            Self::Data(data) | Self::Last(data) => data,
            Self::Trailers(_) => &[],
        }
    }

    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Data(_))
    }
}

pub(crate) trait Source {
    /// After the final frame it gives [`Frame::END`]. A body that was cut short gives an error instead.
    async fn next(&mut self) -> io::Result<Frame>;
}

pub(crate) trait Sink {
    /// May hold the frame back until the next flush, unless it is final.
    async fn send(&mut self, frame: Frame) -> io::Result<()>;
    async fn flush(&mut self) -> io::Result<()>;
}

/// What a client sends after a request's head.
pub(crate) trait Inbound: Source {
    /// Resolves when the client has gone away.
    async fn left(&mut self);
    /// From now on the body is whatever the client sends until it closes.
    fn switch_protocols(&mut self);
}

/// The way back to a client.
pub(crate) trait Outbound: Sink {
    async fn interim(&mut self, head: ResponseHead) -> io::Result<()>;
    /// The head goes out with the first frame or flush. Until then, another call replaces it.
    fn start(&mut self, head: ResponseHead);
    /// Whether it is too late to start another response.
    fn has_begun(&self) -> bool;
}

/// What an upstream sends back.
pub(crate) trait Responder: Source {
    /// The next head, interim or final.
    async fn head(&mut self) -> io::Result<ResponseHead>;
}

/// A body that is already in memory.
pub(crate) struct Whole(pub Bytes);

impl Source for Whole {
    async fn next(&mut self) -> io::Result<Frame> {
        Ok(Frame::Last(std::mem::take(&mut self.0)))
    }
}

/// What a [`relay`] is about to do.
#[derive(Clone, Copy)]
pub(crate) enum Phase {
    Reading,
    /// With this many bytes of the body.
    Writing(usize),
}

/// The end at which a [`relay`] failed.
pub(crate) enum Broken {
    Source(io::Error),
    Sink,
}

/// Moves a body from `source` to `sink`. Nothing is read until the last frame was taken, which is the back-pressure;
/// and the sink is flushed only when the source has nothing ready, so frames that arrive together leave together.
pub(crate) async fn relay(source: &mut impl Source, sink: &mut impl Sink, at: impl Fn(Phase)) -> Result<(), Broken> {
    loop {
        let mut next = pin!(source.next());
        let frame = match poll!(next.as_mut()) {
            Poll::Ready(frame) => frame,
            Poll::Pending => {
                at(Phase::Writing(0));
                sink.flush().await.map_err(|_| Broken::Sink)?;
                at(Phase::Reading);
                next.await
            }
        };
        let frame = frame.map_err(Broken::Source)?;
        let is_final = frame.is_final();
        at(Phase::Writing(frame.data().len()));
        sink.send(frame).await.map_err(|_| Broken::Sink)?;
        if is_final {
            return Ok(());
        }
    }
}
