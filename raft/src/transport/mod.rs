//! Requests and replies between nodes, over mutual TLS. A connection carries one exchange at a time.

mod client;
mod message;
mod server;
mod tls;

use std::io;

pub use client::CallError;
pub(crate) use client::Client;
pub(crate) use message::*;
pub(crate) use server::serve;
pub(crate) use tls::Tls;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::codec::MAX_BYTES;

/// A frame is its length, as four big-endian bytes, and one record.
async fn write_frame(stream: &mut (impl AsyncWrite + Unpin), record: &[u8]) -> io::Result<()> {
    let length = u32::try_from(record.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), record].concat()).await?;
    stream.flush().await
}

async fn read_frame(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await? as usize;
    if length > MAX_BYTES {
        return Err(io::Error::new(io::ErrorKind::InvalidData, format!("a frame of {length} bytes is too large")));
    }
    let mut record = Vec::new();
    if stream.take(length as u64).read_to_end(&mut record).await? < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(record)
}
