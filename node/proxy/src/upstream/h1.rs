//! One request and its response on an HTTP/1 connection to a target.

use std::cell::RefCell;
use std::io;
use std::mem::MaybeUninit;

use bytes::Buf;
use http::{Method, StatusCode, Version};

use crate::fault::malformed;
use crate::h1::{Framing, Reader, Writer, declared_body, keeps_alive};
use crate::message::{Body, Fields, Frame, Name, RequestHead, Responder, ResponseHead, Source};
use crate::wire::Wire;

const HEAD_READ: usize = 16 << 10;
pub(super) const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_FIELDS: usize = 256;

/// The head waits in the writer, to leave with the start of the body.
pub(crate) fn open<'w>(wire: &'w RefCell<Wire>, request: &'w RequestHead) -> (Writer<'w>, Response<'w>) {
    let RequestHead { method, target, fields, body, .. } = request;
    // Servers answer 411 to a request that usually has a body and does not say that it has none.
    let length = body.length.or(matches!(*method, Method::POST | Method::PUT | Method::PATCH).then_some(0));
    let framing = match *body {
        Body { follows: false, .. } => Framing::Length(0),
        Body { length: Some(length), .. } if !fields.has(Name::Trailer) => Framing::Length(length),
        _ => Framing::Chunked,
    };
    let mut writer = Writer::new(wire);
    writer.start(
        &[method.as_str().as_bytes(), b" ", target.as_bytes(), b" HTTP/1.1\r\n", fields.as_h1()],
        length,
        framing,
    );
    (writer, Response { reader: Reader::new(wire), request, keep_alive: false, heard: false })
}

pub(crate) struct Response<'w> {
    reader: Reader<'w>,
    request: &'w RequestHead,
    keep_alive: bool,
    /// Whether the target has sent anything at all.
    pub heard: bool,
}

impl Response<'_> {
    /// Whether the response was read to its end, with nothing after it, on a connection that stays open.
    pub fn leaves_connection_clean(&self) -> bool {
        self.keep_alive && self.reader.body_is_complete() && self.reader.buffer.is_empty()
    }

    fn parse(&mut self) -> io::Result<Option<ResponseHead>> {
        let mut parsed = httparse::Response::new(&mut []);
        let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let input = &self.reader.buffer[..self.reader.buffer.len().min(MAX_HEAD_BYTES)];
        let size = match httparse::ParserConfig::default().parse_response_with_uninit_headers(
            &mut parsed,
            input,
            &mut slots,
        ) {
            Ok(httparse::Status::Complete(size)) => size,
            Ok(_) if input.len() < MAX_HEAD_BYTES => return Ok(None),
            Ok(_) => return Err(malformed("the response header is larger than 64 KiB")),
            Err(error) => return Err(malformed(error)),
        };
        let status = StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(malformed)?;
        let version = if parsed.version == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 };
        let reason = parsed.reason.filter(|&reason| !reason.is_empty() && Some(reason) != status.canonical_reason());
        let reason = reason.map(|reason| reason.as_bytes().into());
        let mut fields = Fields::with_room_for(parsed.headers.len(), size);
        parsed.headers.iter().for_each(|field| fields.append(field.name, field.value));
        self.reader.buffer.advance(size);

        let declared = declared_body(version, &fields).map_err(malformed)?;
        let body = declared.unwrap_or(Body::OF_UNKNOWN_LENGTH).in_response(&self.request.method, status);
        let framing = match body {
            Body { follows: false, .. } => Framing::Length(0),
            Body { length: Some(length), .. } => Framing::Length(length),
            _ if declared.is_some() => Framing::Chunked,
            _ => Framing::UntilClose,
        };
        match status {
            StatusCode::SWITCHING_PROTOCOLS => self.reader.expect_tunnel(),
            _ => self.reader.expect_body(framing),
        }
        // A 204 that declares a body may yet send it, into the next response.
        let may_send_more = status == StatusCode::NO_CONTENT && declared.is_some_and(|body| body.follows);
        self.keep_alive = keeps_alive(version, &fields) && !status.is_informational() && !may_send_more;
        Ok(Some(ResponseHead { status, reason, fields, body, closes: false }))
    }
}

impl Responder for Response<'_> {
    async fn head(&mut self) -> io::Result<ResponseHead> {
        loop {
            if self.heard
                && let Some(head) = self.parse()?
            {
                return Ok(head);
            }
            self.reader.fill(HEAD_READ).await?;
            self.heard = true;
        }
    }
}

impl Source for Response<'_> {
    fn next(&mut self) -> impl Future<Output = io::Result<Frame>> {
        self.reader.next()
    }
}
