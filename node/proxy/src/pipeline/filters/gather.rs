//! Reads the start of a body into memory, and gives it back in front of the rest.

use std::collections::VecDeque;
use std::io;

use bytes::{Bytes, BytesMut};

use crate::message::{Body, Frame, Source};

/// A body, or as much of it as went over the limit.
pub(super) struct Gathered {
    pub data: Bytes,
    /// The final frame without its data. Absent if there is more to come.
    end: Option<Frame>,
}

pub(super) struct Resumed<'a, S> {
    pub ahead: VecDeque<Frame>,
    pub rest: &'a mut S,
}

impl Gathered {
    /// `waiting` is called before each read.
    pub async fn read(source: &mut impl Source, limit: u64, waiting: impl Fn()) -> io::Result<Self> {
        let (mut data, mut end) = (BytesMut::new(), None);
        while end.is_none() && data.len() as u64 <= limit {
            waiting();
            let frame = source.next().await?;
            data.extend_from_slice(frame.data());
            end = match frame {
                Frame::Data(_) => None,
                Frame::Last(_) => Some(Frame::END),
                trailers @ Frame::Trailers(_) => Some(trailers),
            };
        }
        Ok(Self { data: data.freeze(), end })
    }

    /// The whole body, if it is no longer than `limit`.
    pub fn within(&self, limit: u64) -> Option<Bytes> {
        (self.end.is_some() && self.data.len() as u64 <= limit).then(|| self.data.clone())
    }

    /// Keeps `declared` true to it.
    pub fn replace(&mut self, data: Bytes, declared: &mut Body) {
        declared.length = declared.length.map(|_| data.len() as u64);
        self.data = data;
    }

    pub fn into_frames(self) -> VecDeque<Frame> {
        match self.end {
            Some(Frame::Last(_)) => [Frame::Last(self.data)].into(),
            end => Some(self.data).filter(|data| !data.is_empty()).map(Frame::Data).into_iter().chain(end).collect(),
        }
    }
}

impl<'a, S> Resumed<'a, S> {
    pub fn new(rest: &'a mut S) -> Self {
        Self { ahead: VecDeque::new(), rest }
    }
}

impl<S: Source> Source for Resumed<'_, S> {
    async fn next(&mut self) -> io::Result<Frame> {
        match self.ahead.pop_front() {
            Some(frame) => Ok(frame),
            None => self.rest.next().await,
        }
    }
}
