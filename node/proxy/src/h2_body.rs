//! The bodies of HTTP/2 streams, which are the same towards clients and towards upstreams.

use std::io;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{RecvStream, SendStream};

use crate::fault::malformed;
use crate::message::{Fields, Frame, Source};

/// How much of one body may wait here for the other side to take it.
pub(crate) const STREAM_WINDOW: u32 = 256 << 10;
/// A smaller piece is copied before it is queued, so that it does not keep a whole read buffer alive.
const COPY_BELOW: usize = 4 << 10;

impl Source for RecvStream {
    async fn next(&mut self) -> io::Result<Frame> {
        if self.is_end_stream() {
            return Ok(Frame::END);
        }
        let Some(data) = self.data().await.transpose().map_err(to_io)? else {
            let trailers = self.trailers().await.map_err(to_io)?;
            return Ok(trailers.map_or(Frame::END, |trailers| Frame::Trailers(Fields::from(&trailers).into())));
        };
        // This fails only once the stream is gone, which the next read reports.
        let _ = self.flow_control().release_capacity(data.len());
        Ok(if self.is_end_stream() { Frame::Last(data) } else { Frame::Data(data) })
    }
}

/// Sends `frame` as the peer's window allows, leaving in it what is still to send.
pub(crate) fn poll_send(
    stream: &mut SendStream<Bytes>,
    cx: &mut Context<'_>,
    frame: &mut Frame,
) -> Poll<io::Result<()>> {
    let is_final = frame.is_final();
    let data = match frame {
        Frame::Trailers(trailers) => return Poll::Ready(stream.send_trailers(trailers.to_h2()).map_err(to_io)),
        Frame::Last(data) if data.is_empty() => {
            return Poll::Ready(stream.send_data(Bytes::new(), true).map_err(to_io));
        }
        Frame::Data(data) | Frame::Last(data) => data,
    };
    while !data.is_empty() {
        stream.reserve_capacity(data.len());
        if stream.capacity() == 0 {
            ready!(stream.poll_capacity(cx)).ok_or(io::ErrorKind::BrokenPipe)?.map_err(to_io)?;
            continue;
        }
        let piece = data.split_to(stream.capacity().min(data.len()));
        let piece = if piece.len() < COPY_BELOW { Bytes::copy_from_slice(&piece) } else { piece };
        stream.send_data(piece, is_final && data.is_empty()).map_err(to_io)?;
    }
    Poll::Ready(Ok(()))
}

/// `ConnectionRefused` says that the peer has promised not to have acted on the stream (RFC 9113, 8.7).
pub(crate) fn to_io(error: h2::Error) -> io::Error {
    let is_refusal = error.reason() == Some(h2::Reason::REFUSED_STREAM)
        || (error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR));
    if error.is_remote() && is_refusal {
        io::Error::new(io::ErrorKind::ConnectionRefused, "the stream was refused unread")
    } else if error.is_library() && error.reason() != Some(h2::Reason::CANCEL) {
        malformed(error)
    } else {
        io::Error::new(io::ErrorKind::ConnectionReset, error)
    }
}
