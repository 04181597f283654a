//! A request's body on its way to an upstream: measured against the limit, and remembered while it is small enough to
//! send again.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use futures_util::FutureExt;

use crate::fault::{Failure, Fault};
use crate::message::{Frame, Inbound, Name, Names, Source};
use crate::route::Route;
use crate::upstream::Protocol;

const MAX_DISCARDED: u64 = 64 << 10;

pub(super) struct Upload<'a, I> {
    pub inbound: &'a mut I,
    /// What filters have read from `inbound` already.
    ahead: &'a mut VecDeque<Frame>,
    route: &'a Route,
    max_remembered: u64,
    received: &'a Cell<u64>,
    remembered: Vec<u8>,
    /// The final frame without its data, once it has come.
    ending: Option<Frame>,
    rewound: bool,
}

impl<'a, I: Inbound> Upload<'a, I> {
    pub fn new(
        inbound: &'a mut I,
        ahead: &'a mut VecDeque<Frame>,
        route: &'a Route,
        max_remembered: u64,
        received: &'a Cell<u64>,
    ) -> Self {
        Self { inbound, ahead, route, max_remembered, received, remembered: Vec::new(), ending: None, rewound: false }
    }

    /// Starts again from the first byte. The caller has checked that all of it is remembered.
    pub fn rewind(&mut self) {
        self.rewound = !self.remembered.is_empty();
    }
}

/// An HTTP/2 server that retires a connection refuses the streams that are on their way, so there it pays to keep more.
pub(super) fn max_remembered(protocol: Protocol) -> u64 {
    if protocol == Protocol::H1 { 64 << 10 } else { 1 << 20 }
}

impl<I: Inbound> Source for Upload<'_, I> {
    async fn next(&mut self) -> io::Result<Frame> {
        if std::mem::take(&mut self.rewound) {
            return Ok(Frame::Data(Bytes::copy_from_slice(&self.remembered)));
        }
        if let Some(ending) = &self.ending {
            return Ok(ending.clone());
        }
        let mut frame = match self.ahead.pop_front() {
            Some(frame) => frame,
            None => self.inbound.next().await?,
        };
        self.received.update(|received| received + frame.data().len() as u64);
        match self.received.get() {
            received if received > self.route.max_body_size => return Err(io::ErrorKind::FileTooLarge.into()),
            received if received <= self.max_remembered => self.remembered.extend_from_slice(frame.data()),
            _ => self.remembered = Vec::new(),
        }
        match &mut frame {
            Frame::Data(_) => {}
            Frame::Last(_) => self.ending = Some(Frame::END),
            Frame::Trailers(trailers) => {
                // Some servers merge trailers into the header, where these would pass for ours.
                trailers.keep_end_to_end(Names::FORWARDING | Names::of(&[Name::Host, Name::CorrelationId]));
                if let Some(chain) = &self.route.chain {
                    trailers.retain(|field| !chain.is_trusted_header(field.name));
                }
                self.ending = Some(frame.clone());
            }
        }
        Ok(frame)
    }
}

/// What an error in reading a request's body amounts to.
pub(super) fn failure(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::FileTooLarge => Fault::BodyTooLarge.into(),
        io::ErrorKind::InvalidData => Fault::BadRequest.because(error),
        _ => Fault::ClientLeft.into(),
    }
}

/// Drops a body that nobody will read, if it is here already, so that its connection can be used again.
pub(super) fn discard_what_has_arrived(inbound: &mut impl Inbound) -> Result<(), Failure> {
    let mut discarded = 0;
    while let Some(frame) = inbound.next().now_or_never().transpose().map_err(failure)? {
        discarded += frame.data().len() as u64;
        if frame.is_final() || discarded > MAX_DISCARDED {
            break;
        }
    }
    Ok(())
}
