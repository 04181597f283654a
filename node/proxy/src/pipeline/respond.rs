//! The last stage of every response, whoever made it: its fields, and sending it.

use std::io;
use std::pin::pin;

use bytes::Bytes;
use covey_router::split_port;
use http::StatusCode;
use serde_json::json;

use super::pace::Wait;
use super::{Call, filters, upload};
use crate::fault::{Failure, Fault};
use crate::message::{Broken, Frame, Inbound, Name, Names, Outbound, Phase, ResponseHead, Source, Whole, relay};
use crate::route::Route;

/// They tell what software an upstream runs.
pub(super) const REVEALING: Names = Names::of(&[Name::Server, Name::PoweredBy]);

const SECURITY_HEADERS: [(Name, &str); 4] = [
    (Name::ContentTypeOptions, "nosniff"),
    (Name::FrameOptions, "DENY"),
    (Name::XssProtection, "1; mode=block"),
    (Name::ReferrerPolicy, "strict-origin-when-cross-origin"),
];

/// `blame` says what an error in reading `body` amounts to. The caller runs the watchdog.
pub(super) async fn send(
    call: &Call<'_>,
    mut head: ResponseHead,
    body: &mut impl Source,
    outbound: &mut impl Outbound,
    blame: fn(io::Error) -> Failure,
) -> Result<(), Failure> {
    finish_fields(call, &mut head);
    match call.filtering.get() {
        Some(state) => Box::pin(filters::on_response(call, state, head, body, outbound, blame)).await,
        None => deliver(call, head, body, outbound, blame).await,
    }
}

/// Sends a response as it stands.
pub(super) async fn deliver(
    call: &Call<'_>,
    mut head: ResponseHead,
    body: &mut impl Source,
    outbound: &mut impl Outbound,
    blame: fn(io::Error) -> Failure,
) -> Result<(), Failure> {
    let is_switch = head.status == StatusCode::SWITCHING_PROTOCOLS;
    head.body = head.body.in_response(&call.request.method, head.status);
    let mut body = Content { source: (head.body.follows || is_switch).then_some(body) };
    call.progress.status.set(Some(head.status));
    call.progress.bytes_sent.set(0);
    outbound.start(head);
    let sent = relay(&mut body, outbound, |phase| match phase {
        Phase::Reading => call.pace.wait(Wait::UpstreamData),
        Phase::Writing(bytes) => {
            call.progress.bytes_sent.update(|sent| sent + bytes as u64);
            call.pace.wait(Wait::ClientRoom);
        }
    });
    match sent.await {
        Ok(()) => Ok(()),
        Err(Broken::Sink) => Err(Fault::ClientLeft.into()),
        Err(Broken::Source(error)) => {
            // A client that has part of the response may as well have all that came.
            if outbound.has_begun() {
                call.pace.wait(Wait::ClientRoom);
                let _ = outbound.flush().await;
            }
            Err(blame(error))
        }
    }
}

/// Sends a response whose body is in memory.
pub(super) async fn with_bytes(
    call: &Call<'_>,
    head: ResponseHead,
    body: Bytes,
    outbound: &mut impl Outbound,
) -> Result<(), Failure> {
    send(call, head, &mut Whole(body), outbound, |error| Fault::FileUnreadable.because(error)).await
}

/// For plain HTTP on a route that takes only HTTPS. `status` is a redirect, or 426.
pub(super) async fn insist_on_https(
    call: &Call<'_>,
    status: StatusCode,
    outbound: &mut impl Outbound,
) -> Result<(), Failure> {
    if !status.is_redirection() {
        return Err(Fault::HttpsRequired.into());
    }
    let (host, target) = (split_port(call.request.host()).0, call.request.target.as_bytes());
    let head = ResponseHead::redirect(status, &[b"https://", host, target]);
    call.pace.watchdog.guard(pin!(with_bytes(call, head, Bytes::new(), outbound))).await?
}

/// Tells the client of a failure, unless it is gone or has part of another response.
pub(super) async fn with_error(
    call: &Call<'_>,
    failure: &Failure,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) {
    let fault = failure.fault;
    if outbound.has_begun() {
        return;
    }
    call.progress.status.take();
    call.progress.bytes_sent.take();
    if fault == Fault::ClientLeft {
        return;
    }
    // What is wrong with a request is the client's business. What is wrong behind the gateway is not.
    let message = match &failure.detail {
        Some(detail) if fault.status().is_client_error() => format!("{}: {detail}", fault.message()),
        _ => fault.message().to_owned(),
    };
    refuse(call, fault, &message, |_| {}, inbound, outbound).await;
}

/// Sends the gateway's own answer for `fault`, with whatever `adjust` makes of its head.
pub(super) async fn refuse(
    call: &Call<'_>,
    fault: Fault,
    message: &str,
    adjust: impl FnOnce(&mut ResponseHead),
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) {
    let (mut head, body) = json_error(call, fault, message);
    adjust(&mut head);
    head.closes = fault.ends_connection();
    instead(call, (head, body), message, inbound, outbound).await;
}

/// Answers in place of the route's service. `message` is for a gRPC client.
pub(super) async fn instead(
    call: &Call<'_>,
    (head, body): (ResponseHead, Bytes),
    message: &str,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) {
    if let Some(state) = call.filtering.get() {
        state.leave_agents_out();
    }
    let (status, closes) = (head.status, head.closes);
    let (mut head, body) = if call.request.is_grpc() { grpc_error(status, message) } else { (head, body) };
    head.closes = closes || upload::discard_what_has_arrived(inbound).is_err();
    let _ = call.pace.watchdog.guard(pin!(with_bytes(call, head, body, outbound))).await;
    call.progress.status.set(Some(status));
}

pub(super) fn json_error(call: &Call<'_>, fault: Fault, message: &str) -> (ResponseHead, Bytes) {
    let text = String::from_utf8_lossy;
    let (path, trace_id) = (text(call.request.target.path()), text(call.trace_id.as_bytes()));
    let body =
        json!({ "error": fault.code(), "message": message, "path": path, "trace_id": trace_id }).to_string() + "\n";
    let mut head = ResponseHead::local(fault.status(), "application/json", body.len() as u64);
    if fault == Fault::MethodNotAllowed {
        head.fields.append("Allow", "GET, HEAD");
    }
    (head, body.into())
}

/// A gRPC client would read JSON as a garbled message.
pub(super) fn grpc_error(status: StatusCode, message: &str) -> (ResponseHead, Bytes) {
    let code = match status.as_u16() {
        408 | 504 => "4",
        401 => "16",
        403 => "7",
        413 | 429 => "8",
        404 => "12",
        502 | 503 => "14",
        _ => "13",
    };
    let mut head = ResponseHead::default();
    head.fields.add(Name::ContentType, b"application/grpc");
    head.fields.append("grpc-status", code);
    head.fields.append("grpc-message", message.replace(|c: char| c == '%' || !(' '..='~').contains(&c), "?"));
    (head, Bytes::new())
}

pub(super) fn finish_fields(call: &Call<'_>, head: &mut ResponseHead) {
    let fields = &mut head.fields;
    let route = call.route.as_deref();
    fields.keep_end_to_end(REVEALING | Names::of(&[Name::CorrelationId]));
    if !fields.has(Name::Date) {
        fields.add(Name::Date, call.peer.worker.clock.http_date().as_bytes());
    }
    if route.is_none_or(|route| route.adds_security_headers) {
        SECURITY_HEADERS.iter().for_each(|(name, value)| fields.add_if_absent(*name, value.as_bytes()));
    }
    fields.add(Name::CorrelationId, call.trace_id.as_bytes());
    if let Some(edits) = route.and_then(Route::response_edits) {
        fields.edit(edits);
    }
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        fields.add(Name::Upgrade, b"websocket");
    }
}

/// A body as the client gets it: none where the response may have none, and with only end-to-end trailers.
struct Content<'a, S> {
    source: Option<&'a mut S>,
}

impl<S: Source> Source for Content<'_, S> {
    async fn next(&mut self) -> io::Result<Frame> {
        let Some(source) = &mut self.source else { return Ok(Frame::END) };
        let mut frame = source.next().await?;
        if let Frame::Trailers(trailers) = &mut frame {
            trailers.keep_end_to_end(REVEALING);
        }
        Ok(frame)
    }
}
