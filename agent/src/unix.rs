//! The protocol over a Unix socket: frames of a length, a type and JSON.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use crate::pool::Greeting;
use crate::{Decision, Edit, Event, Headers, MAX_MESSAGE_BYTES, Request, Verdict, nonsense};

const HANDSHAKE: u8 = 0x01;
const HANDSHAKE_REPLY: u8 = 0x02;
const REQUEST_HEADERS: u8 = 0x10;
const REQUEST_BODY: u8 = 0x11;
const RESPONSE_HEADERS: u8 = 0x12;
const RESPONSE_BODY: u8 = 0x13;
const COMPLETE: u8 = 0x14;
const CONFIGURE: u8 = 0x17;
const REPLY: u8 = 0x20;

pub(crate) struct Connection(BufReader<UnixStream>);

#[derive(Deserialize)]
struct HandshakeReply {
    success: bool,
    protocol_version: u32,
    error: Option<String>,
}

#[derive(Deserialize)]
struct Reply {
    decision: ReplyDecision,
    request_headers: Option<Vec<Edit>>,
    response_headers: Option<Vec<Edit>>,
    audit: Option<Audit>,
    request_body_mutation: Option<Mutation>,
    response_body_mutation: Option<Mutation>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum ReplyDecision {
    Allow,
    Block { status: u32, body: Option<String>, headers: Option<BTreeMap<String, String>> },
    Redirect { url: String, status: u32 },
    Challenge { params: Option<BTreeMap<String, String>> },
}

#[derive(Default, Deserialize)]
struct Audit {
    rule_ids: Option<Vec<String>>,
    reason_codes: Option<Vec<String>>,
    #[serde(default)]
    custom: Value,
}

#[derive(Deserialize)]
struct Mutation {
    data: Option<String>,
}

impl Connection {
    pub async fn open(path: &Path, greeting: Greeting<'_>) -> io::Result<Self> {
        let mut connection = Self(BufReader::new(UnixStream::connect(path).await?));
        let hello = json!({
            "supported_versions": [2], "proxy_id": greeting.node, "proxy_version": greeting.version,
            "config": greeting.settings,
        });
        let reply: HandshakeReply = connection.exchange(HANDSHAKE, &hello, HANDSHAKE_REPLY).await?;
        Greeting::check_reply(reply.success, reply.protocol_version, reply.error)?;
        if let Some(settings) = greeting.settings {
            let configure = json!({ "correlation_id": "configure", "config": settings });
            let reply: Reply = connection.exchange(CONFIGURE, &configure, REPLY).await?;
            if !matches!(reply.decision, ReplyDecision::Allow) {
                return Err(nonsense("it refuses its `config`"));
            }
        }
        Ok(connection)
    }

    /// Gives the id that the reply bears.
    pub async fn call(&mut self, id: &str, request: &Request, event: &Event) -> io::Result<(String, Verdict)> {
        let (kind, mut payload) = encode(id, request, event);
        payload["correlation_id"] = id.into();
        let reply: Reply = self.exchange(kind, &payload, REPLY).await?;
        let audit = reply.audit.unwrap_or_default();
        let refusal = match reply.decision {
            ReplyDecision::Allow => None,
            ReplyDecision::Block { status, body, headers } => {
                Some(Decision::block(status, body, headers.into_iter().flatten().collect())?)
            }
            ReplyDecision::Redirect { url, status } => Some(Decision::redirect(url, status)),
            ReplyDecision::Challenge { params } => Some(Decision::challenge(params.unwrap_or_default())),
        };
        // Sentinel takes a request's replacement as it stands, and a response's as base64.
        let data = |mutation: Option<Mutation>| mutation?.data;
        let body = match event {
            Event::RequestBody(_) => data(reply.request_body_mutation).map(String::into_bytes),
            Event::ResponseBody(_) => {
                data(reply.response_body_mutation).map(|text| STANDARD.decode(text)).transpose().map_err(nonsense)?
            }
            _ => None,
        };
        let verdict = Verdict {
            refusal,
            request_edits: reply.request_headers.unwrap_or_default(),
            response_edits: reply.response_headers.unwrap_or_default(),
            body: body.map(Into::into),
            reasons: audit.rule_ids.into_iter().chain(audit.reason_codes).flatten().collect(),
        };
        Ok((audit.custom["correlation_id"].as_str().unwrap_or_default().into(), verdict))
    }

    async fn exchange<T: DeserializeOwned>(&mut self, kind: u8, payload: &Value, wanted: u8) -> io::Result<T> {
        let mut frame = vec![0, 0, 0, 0, kind];
        serde_json::to_writer(&mut frame, payload)?;
        let length = frame.len() as u32 - 4;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        self.0.write_all(&frame).await?;
        loop {
            let length = self.0.read_u32().await?;
            if !(1..=MAX_MESSAGE_BYTES).contains(&(length as usize)) {
                return Err(nonsense(format_args!("it sends a frame of {length} bytes")));
            }
            // Memory is taken as the bytes come, not on the word of the length.
            frame.clear();
            if (&mut self.0).take(length.into()).read_to_end(&mut frame).await? < length as usize {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            match frame[0] {
                kind if kind == wanted => return serde_json::from_slice(&frame[1..]).map_err(nonsense),
                // Health, metrics, config updates, flow control and pongs, which nobody waits for.
                0x30..=0x33 | 0x42 => {}
                kind => return Err(nonsense(format_args!("it sends a frame of type {kind:#04x}"))),
            }
        }
    }
}

fn encode(id: &str, request: &Request, event: &Event) -> (u8, Value) {
    let body = |data: &[u8], counted_as: &str| {
        json!({
            "data": STANDARD.encode(data), "is_last": true, "total_size": data.len(), "chunk_index": 0,
            counted_as: data.len(),
        })
    };
    match event {
        Event::RequestHeaders => {
            let metadata = json!({
                "correlation_id": id, "request_id": request.trace_id, "timestamp": request.time.to_string(),
                "client_ip": request.client.ip(), "client_port": request.client.port(), "protocol": request.protocol,
                "server_name": request.server_name, "tls_version": request.tls_version,
                "tls_cipher": request.tls_cipher, "route_id": request.route, "upstream_id": request.upstream,
                "traceparent": request.traceparent(),
            });
            let headers = grouped(&request.headers);
            let payload =
                json!({ "metadata": metadata, "method": request.method, "uri": request.uri, "headers": headers });
            (REQUEST_HEADERS, payload)
        }
        Event::RequestBody(data) => (REQUEST_BODY, body(data, "bytes_received")),
        Event::ResponseHeaders { status, headers } => {
            (RESPONSE_HEADERS, json!({ "status": status, "headers": grouped(headers) }))
        }
        Event::ResponseBody(data) => (RESPONSE_BODY, body(data, "bytes_sent")),
        Event::Complete(end) => (
            COMPLETE,
            json!({
                "status": end.status, "duration_ms": end.duration.as_millis() as u64, "upstream_attempts": end.attempts,
                "request_body_size": end.bytes_received, "response_body_size": end.bytes_sent, "error": end.error,
            }),
        ),
    }
}

fn grouped(headers: &Headers) -> BTreeMap<&str, Vec<&str>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    headers.iter().for_each(|(name, value)| groups.entry(&**name).or_default().push(&**value));
    groups
}
