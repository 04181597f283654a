//! One request as one line of the access log. Nothing that a client sent can end a string or the line.

use std::borrow::Cow;
use std::io::Write;
use std::time::Duration;

use covey_config::{AccessLog, AccessLogFormat, Address};
use http::{StatusCode, Version};

use crate::pipeline::Call;

pub(super) fn write(line: &mut Vec<u8>, config: &AccessLog, call: &Call<'_>, status: StatusCode, elapsed: Duration) {
    match config.format {
        AccessLogFormat::Json => json(line, config, call, status, elapsed),
        AccessLogFormat::Combined => combined(line, config, call, status),
    }
    line.push(b'\n');
}

/// The target that was tried last.
pub(super) fn target<'a>(call: &'a Call<'_>) -> Option<&'a Address> {
    let upstream = &call.route.as_ref()?.upstream.as_ref()?.upstream;
    Some(upstream.pools[call.progress.target.get()?].address())
}

fn json(line: &mut Vec<u8>, config: &AccessLog, call: &Call<'_>, status: StatusCode, elapsed: Duration) {
    let request = &call.request;
    let progress = &call.progress;
    let route = call.route.as_deref();
    let (second, millis) = call.peer.worker.clock.now();
    let _ = write!(line, r#"{{"timestamp":"{}.{millis:03}Z""#, second.iso);
    let mut object = Object(line);
    if config.include_trace_id {
        object.text("trace_id", Some(call.trace_id.as_bytes()));
    }
    object.text("instance_id", Some(call.peer.worker.node.name.as_bytes()));
    object.text("client_ip", Some(client_ip(call).as_bytes()));
    let was_read = !request.target.as_bytes().is_empty();
    object.text("method", was_read.then(|| request.method.as_str().as_bytes()));
    object.text("path", was_read.then(|| request.target.path()));
    object.text("query", request.target.query());
    object.text("host", Some(request.host()).filter(|host| !host.is_empty()));
    object.text("protocol", was_read.then(|| protocol(request.version).as_bytes()));
    object.number("status", status.as_u16().into());
    object.number("body_bytes", progress.bytes_sent.get());
    object.number("request_bytes", progress.bytes_received.get());
    object.number("duration_ms", elapsed.as_millis() as u64);
    let _ = write!(object.0, ".{:03}", elapsed.subsec_micros() % 1000);
    object.text("route_id", route.map(|route| route.config.id.as_bytes()));
    object.text("upstream", route.and_then(|route| route.config.upstream()).map(str::as_bytes));
    object.text("target", target(call).map(Address::to_string).as_ref().map(String::as_bytes));
    object.number("upstream_attempts", progress.attempts.get().into());
    object.text("user_agent", request.fields.find("User-Agent"));
    object.text("referer", request.fields.find("Referer"));
    object.text("reason", Some(reason(call).as_bytes()));
    if let Some(detail) = progress.failure.borrow().as_ref().and_then(|failure| failure.detail.as_ref()) {
        object.text("detail", Some(detail.as_bytes()));
    }
    line.push(b'}');
}

/// Apache's format, followed by the trace id and the reason.
fn combined(line: &mut Vec<u8>, config: &AccessLog, call: &Call<'_>, status: StatusCode) {
    let request = &call.request;
    append(line, &[&client_ip(call), " - - [", &call.peer.worker.clock.now().0.common_log, "] "]);
    match request.target.as_bytes() {
        [] => quoted(line, &[b"-"]),
        target => quoted(
            line,
            &[request.method.as_str().as_bytes(), b" ", target, b" ", protocol(request.version).as_bytes()],
        ),
    }
    append(line, &[" ", status.as_str(), " ", itoa::Buffer::new().format(call.progress.bytes_sent.get())]);
    for name in ["Referer", "User-Agent"] {
        line.push(b' ');
        quoted(line, &[request.fields.find(name).unwrap_or(b"-")]);
    }
    let trace_id = if config.include_trace_id { call.trace_id.as_bytes() } else { b"-" };
    [b" ", trace_id, b" ", reason(call).as_bytes()].iter().for_each(|part| line.extend_from_slice(part));
}

fn append(line: &mut Vec<u8>, parts: &[&str]) {
    parts.iter().for_each(|part| line.extend_from_slice(part.as_bytes()));
}

fn client_ip<'a>(call: &'a Call<'_>) -> Cow<'a, str> {
    if call.client_ip == call.peer.ip { Cow::from(&*call.peer.ip_text) } else { call.client_ip.to_string().into() }
}

fn reason(call: &Call<'_>) -> &'static str {
    call.progress.failure.borrow().as_ref().map_or("completed", |failure| failure.fault.code())
}

fn protocol(version: Version) -> &'static str {
    match version {
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        _ => "HTTP/1.1",
    }
}

fn needs_no_escape(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte) && byte != b'"' && byte != b'\\'
}

/// Without an early exit, so that it is vectorised.
fn is_plain(text: &[u8]) -> bool {
    text.iter().fold(true, |plain, &byte| plain & needs_no_escape(byte))
}

fn quoted(line: &mut Vec<u8>, parts: &[&[u8]]) {
    line.push(b'"');
    for part in parts {
        if is_plain(part) {
            line.extend_from_slice(part);
            continue;
        }
        for &byte in *part {
            match needs_no_escape(byte) {
                true => line.push(byte),
                false => drop(write!(line, "\\x{byte:02X}")),
            }
        }
    }
    line.push(b'"');
}

/// A JSON object that already has a member.
struct Object<'a>(&'a mut Vec<u8>);

impl Object<'_> {
    fn text(&mut self, key: &str, value: Option<&[u8]>) {
        self.key(key);
        let Some(value) = value else { return self.0.extend_from_slice(b"null") };
        self.0.push(b'"');
        if is_plain(value) {
            self.0.extend_from_slice(value);
        } else {
            // All but ASCII is escaped, as some readers end a line at U+0085 or U+2028.
            for unit in String::from_utf8_lossy(value).encode_utf16() {
                match u8::try_from(unit) {
                    Ok(byte) if needs_no_escape(byte) => self.0.push(byte),
                    _ => drop(write!(self.0, "\\u{unit:04x}")),
                }
            }
        }
        self.0.push(b'"');
    }

    fn number(&mut self, key: &str, value: u64) {
        self.key(key);
        self.0.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline]
    fn key(&mut self, key: &str) {
        [b",\"", key.as_bytes(), b"\":"].iter().for_each(|part| self.0.extend_from_slice(part));
    }
}
