//! Events to messages, and replies to verdicts.

use std::io;

use bytes::Bytes;

use super::messages::{Body, Complete, Header, HeaderOp, Metadata, Reply, RequestHeaders, ResponseHeaders, ToAgent};
use crate::{Decision, Edit, Event, Headers, Request, Verdict, nonsense};

pub(super) fn message(id: &str, request: &Request, event: &Event) -> ToAgent {
    let list = |headers: &Headers| headers.iter().cloned().map(|(name, value)| Header { name, value }).collect();
    let body = |data: &Bytes| {
        let size = data.len() as u64;
        Body {
            correlation_id: id.into(),
            data: data.clone(),
            is_last: true,
            total_size: Some(size),
            bytes_transferred: size,
        }
    };
    let mut message = ToAgent::default();
    match event {
        Event::RequestHeaders => {
            message.request_headers = Some(RequestHeaders {
                metadata: Some(metadata(id, request)),
                method: request.method.clone(),
                uri: request.uri.clone(),
                http_version: request.protocol.clone(),
                headers: list(&request.headers),
            });
        }
        Event::RequestBody(data) => message.request_body = Some(body(data)),
        Event::ResponseHeaders { status, headers } => {
            message.response_headers =
                Some(ResponseHeaders { correlation_id: id.into(), status: (*status).into(), headers: list(headers) });
        }
        Event::ResponseBody(data) => message.response_body = Some(body(data)),
        Event::Complete(end) => {
            message.complete = Some(Complete {
                correlation_id: id.into(),
                status: end.status.into(),
                duration_ms: end.duration.as_millis() as u64,
                bytes_received: end.bytes_received,
                bytes_sent: end.bytes_sent,
                upstream: request.upstream.clone(),
                error: end.error.map(Into::into),
            });
        }
    }
    message
}

fn metadata(id: &str, request: &Request) -> Metadata {
    Metadata {
        correlation_id: id.into(),
        request_id: request.trace_id.clone(),
        client_ip: request.client.ip().to_string(),
        client_port: request.client.port().into(),
        server_name: request.server_name.clone(),
        protocol: request.protocol.clone(),
        tls_version: request.tls_version.map(Into::into),
        route_id: Some(request.route.clone()),
        upstream_id: request.upstream.clone(),
        timestamp_ms: request.time.as_millisecond() as u64,
        traceparent: request.traceparent().map(Into::into),
    }
}

/// With the id that the reply bears.
pub(super) fn verdict(reply: Reply) -> io::Result<(String, Verdict)> {
    let refusal = match (reply.block, reply.redirect, reply.challenge, reply.allow) {
        (Some(block), ..) => {
            let headers = block.headers.into_iter().map(|header| (header.name, header.value)).collect();
            Some(Decision::block(block.status, block.body, headers)?)
        }
        (_, Some(redirect), ..) => Some(Decision::redirect(redirect.url, redirect.status)),
        (.., Some(challenge), _) => Some(Decision::challenge(challenge.params)),
        (.., Some(_)) => None,
        _ => return Err(nonsense("its reply has no decision")),
    };
    let edit = |HeaderOp { set, add, remove }| {
        let set = set.map(|Header { name, value }| Edit::Set { name, value });
        set.or(add.map(|Header { name, value }| Edit::Add { name, value })).or(remove.map(|name| Edit::Remove { name }))
    };
    let [request_edits, response_edits] =
        [reply.request_headers, reply.response_headers].map(|all| all.into_iter().filter_map(edit).collect());
    let reasons = reply.audit.map(|audit| [audit.rule_ids, audit.reason_codes].concat()).unwrap_or_default();
    Ok((reply.correlation_id, Verdict { refusal, request_edits, response_edits, body: None, reasons }))
}
