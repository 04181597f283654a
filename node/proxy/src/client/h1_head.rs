//! Gathers the head of an HTTP/1 request, within the limits, and decides whether it is one that we can serve.

use bytes::BytesMut;
use covey_config::{Limits, MAX_HEADER_COUNT};
use http::{Method, Version};

use super::{Arrival, pingora};
use crate::fault::{Failure, Fault};
use crate::h1::declared_body;
use crate::message::{Body, Name, RequestHead, is_valid_host};

/// Finds where a head ends, looking at each byte once however the bytes arrive.
#[derive(Default)]
pub(super) struct HeadScanner {
    /// The length of the complete lines seen so far.
    scanned: usize,
    /// How far the line after them has been searched.
    searched: usize,
    request_line: usize,
    lines: usize,
}

impl HeadScanner {
    /// Takes the head from the start of `buffer`, once it is all there.
    pub fn take(&mut self, buffer: &mut BytesMut, limits: &Limits) -> Result<Option<BytesMut>, Failure> {
        if buffer.first().is_some_and(|first| !first.is_ascii_graphic()) {
            return Err(Fault::BadRequest.because("this port speaks HTTP, and this is not HTTP"));
        }
        while let Some(offset) = memchr::memchr(b'\n', &buffer[self.searched..]) {
            let end = self.searched + offset + 1;
            self.check_size(end, limits)?;
            let line = &buffer[self.scanned..end];
            if matches!(line, b"\r\n" | b"\n") {
                return Ok(Some(buffer.split_to(end)));
            }
            if self.lines == 0 {
                // pingora would escape a space in the target, where an earlier proxy may have ended it.
                if memchr::memchr_iter(b' ', line).count() != 2 {
                    return Err(Fault::BadRequest.because("the request line is malformed"));
                }
                self.request_line = end;
            }
            (self.scanned, self.searched, self.lines) = (end, end, self.lines + 1);
            if self.lines > 1 + MAX_HEADER_COUNT {
                return Err(Fault::TooManyHeaders.into());
            }
        }
        self.searched = buffer.len();
        self.check_size(buffer.len(), limits).map(|()| None)
    }

    /// Bounds what is buffered. The exact limit on names and values is the pipeline's to check.
    fn check_size(&self, length: usize, limits: &Limits) -> Result<(), Failure> {
        match self.lines {
            0 if length > limits.max_header_size => Err(Fault::TargetTooLong.into()),
            _ if length - self.request_line > limits.max_header_size + 8 * MAX_HEADER_COUNT => {
                Err(Fault::HeadersTooLarge.into())
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn judge(bytes: BytesMut) -> Arrival {
    let mut head = match pingora::parse_head(bytes) {
        Ok(head) => head,
        Err(why) => return Fault::BadRequest.because(why).into(),
    };
    let body = check_host(&head).and_then(|()| declared_body(head.version, &head.fields));
    head.body = body.unwrap_or_default().unwrap_or(Body::NONE);
    Arrival { head, flaw: body.err().map(|why| Fault::BadRequest.because(why)) }
}

fn check_host(head: &RequestHead) -> Result<(), &'static str> {
    let mut hosts = head.fields.all(Name::Host);
    match (hosts.next(), hosts.next()) {
        _ if head.method == Method::CONNECT => Err("CONNECT is not served"),
        (None, _) if head.version == Version::HTTP_11 => Err("there is no Host header"),
        (None, _) => Ok(()),
        (Some(only), None) if is_valid_host(only) => Ok(()),
        _ => Err("the Host header is malformed"),
    }
}
