//! Bodies for requests and responses.

use std::io;

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use tokio::sync::mpsc;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub fn full(content: impl Into<Bytes>) -> Body {
    Full::new(content.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A body of unknown length, which ends when its feeder is dropped.
pub fn channel() -> (Feeder, Body) {
    let (sender, mut receiver) = mpsc::channel(2);
    (Feeder(sender), StreamBody::new(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx))).boxed_unsync())
}

pub struct Feeder(mpsc::Sender<io::Result<Frame<Bytes>>>);

impl Feeder {
    /// False if nobody is reading any more.
    pub async fn data(&self, data: impl Into<Bytes>) -> bool {
        self.0.send(Ok(Frame::data(data.into()))).await.is_ok()
    }

    pub async fn trailer(self, name: &'static str, value: &str) {
        let trailers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
        let _ = self.0.send(Ok(Frame::trailers(trailers))).await;
    }

    /// Cuts the body short.
    pub async fn fail(self) {
        let _ = self.0.send(Err(io::ErrorKind::Other.into())).await;
    }

    /// Resolves when nobody is reading any more.
    pub async fn abandoned(&self) {
        self.0.closed().await;
    }
}
