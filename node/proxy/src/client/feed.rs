//! The streams that pingora reads from in place of a socket.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{self as io_traits, SocketDigest, TimingDigest};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::lock;

/// A stream that has nothing more to give.
#[derive(Debug)]
pub(super) struct Nothing;

/// A stream that gives what was put into it. It never wakes anyone: whoever fills it polls again.
#[derive(Clone, Debug, Default)]
pub(super) struct Feed(Arc<Mutex<Bytes>>);

impl Feed {
    pub fn put(&self, bytes: Bytes) {
        *lock(&self.0) = bytes;
    }
}

impl AsyncRead for Nothing {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, _: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }
}

impl AsyncRead for Feed {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut bytes = lock(&self.0);
        if bytes.is_empty() {
            return Poll::Pending;
        }
        let length = bytes.len().min(buf.remaining());
        buf.put_slice(&bytes.split_to(length));
        Poll::Ready(Ok(()))
    }
}

/// The rest of what pingora asks of a stream, none of which parsing uses.
macro_rules! read_only_stream {
    ($($stream:ty),*) => {$(
        impl AsyncWrite for $stream {
            fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
                Poll::Ready(Err(io::ErrorKind::Unsupported.into()))
            }
            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }
            fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }
        }
        #[async_trait::async_trait]
        impl io_traits::Shutdown for $stream {
            async fn shutdown(&mut self) {}
        }
        impl io_traits::UniqueID for $stream {
            fn id(&self) -> io_traits::UniqueIDType {
                0
            }
        }
        impl io_traits::Ssl for $stream {}
        impl io_traits::Peek for $stream {}
        impl io_traits::GetTimingDigest for $stream {
            fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
                Vec::new()
            }
        }
        impl io_traits::GetProxyDigest for $stream {
            fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
                None
            }
        }
        impl io_traits::GetSocketDigest for $stream {
            fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
                None
            }
        }
    )*};
}

read_only_stream!(Nothing, Feed);
