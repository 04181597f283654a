//! The `agent` block, and a route's use of one.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value as Json};

use super::address::server_url;
use super::{Address, Breaker, UpstreamTls};
use crate::Kind;
use crate::kdl::{Node, Value};
use crate::problem::Finding;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, bytes, choice, expected, file, flag, integer, milliseconds, scalar_text};

/// With base64, this still fits one message.
const MAX_BODY_BYTES: u64 = 10 << 20;

/// A process that is asked about requests.
#[derive(Clone, Debug, PartialEq)]
pub struct Agent {
    pub id: Arc<str>,
    pub transport: Transport,
    pub events: Vec<AgentEvent>,
    pub timeout: Duration,
    /// Takes the place of `timeout` for a body.
    pub body_timeout: Option<Duration>,
    pub connect_timeout: Duration,
    pub max_concurrent_calls: usize,
    pub max_request_body: u64,
    pub max_response_body: u64,
    pub failure_mode: FailureMode,
    pub circuit_breaker: Breaker,
    /// For the agent itself.
    pub settings: Option<Json>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transport {
    Unix(PathBuf),
    Grpc { address: Address, tls: Option<UpstreamTls> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AgentEvent {
    RequestHeaders,
    RequestBody,
    ResponseHeaders,
    ResponseBody,
    RequestComplete,
}

/// What becomes of a request when its agent gives no verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureMode {
    Open,
    Closed,
}

/// A filter of type `agent`. Its limits can only tighten the agent's own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AgentUse {
    pub agent: String,
    pub timeout: Option<Duration>,
    pub failure_mode: Option<FailureMode>,
    /// Sends or withholds the request's body, whatever the agent's `events` say.
    pub inspect_body: Option<bool>,
    pub max_body: Option<u64>,
}

impl Agent {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        // A label for people.
        block.get("type", scalar_text);
        block.get("protocol-version", |value| match scalar_text(value).as_deref() {
            Ok("2" | "v2") => Ok(()),
            _ => expected("2, the one version that Covey speaks"),
        });
        for key in ["request-body-mode", "response-body-mode"] {
            if let Some(mode) = block.get(key, scalar_text).filter(|mode| mode != "buffer") {
                block.lacks_value(Risk::Safe, key, &mode, "the agent gets each body whole, up to its limit");
            }
        }
        let transport = transport(block);
        let mut body_limit = |key| block.get(key, bytes(1..=MAX_BODY_BYTES)).unwrap_or(1 << 20);
        let max_request_body = body_limit("max-request-body-bytes");
        let max_response_body = body_limit("max-response-body-bytes");
        let settings = |config: &mut Block<'_>| {
            config.ignore_the_rest();
            object(config.node())
        };
        Some(Self {
            id,
            events: events(block),
            timeout: block.get("timeout-ms", patience).unwrap_or(Duration::from_secs(1)),
            body_timeout: block.get("chunk-timeout-ms", patience),
            connect_timeout: block.get("connect-timeout-ms", patience).unwrap_or(Duration::from_secs(5)),
            max_concurrent_calls: block.get("max-concurrent-calls", integer(1..=100_000)).unwrap_or(100),
            max_request_body,
            max_response_body,
            failure_mode: block.get("failure-mode", failure_mode).unwrap_or(FailureMode::Closed),
            circuit_breaker: block.block("circuit-breaker", breaker).unwrap_or_else(Breaker::of_an_agent),
            settings: block.block("config", settings),
            transport: transport?,
        })
    }
}

impl AgentUse {
    pub(crate) fn read(block: &mut Block<'_>) -> Option<Self> {
        let agent = block.reference("agent", Kind::Agent);
        if !block.has("agent") {
            block.require("agent", "\"waf\"", scalar_text);
        }
        block.lacks_with(Risk::Safe, "phase", "the agent's `events` say when it is asked");
        Some(Self {
            timeout: block.get("timeout-ms", patience),
            failure_mode: block.get("failure-mode", failure_mode),
            inspect_body: block.get("inspect-body", flag),
            max_body: block.get("max-body-bytes", bytes(1..=MAX_BODY_BYTES)),
            agent: agent?,
        })
    }
}

pub(super) fn failure_mode(value: &Value<'_>) -> Parsed<FailureMode> {
    use FailureMode::{Closed, Open};
    choice(&[("closed", Closed), ("open", Open), ("fail-closed", Closed), ("fail-open", Open)])(value)
}

fn patience(value: &Value<'_>) -> Parsed<Duration> {
    milliseconds(value).ok().filter(|time| !time.is_zero()).map_or_else(|| expected("milliseconds, above zero"), Ok)
}

fn breaker(block: &mut Block<'_>) -> Breaker {
    if block.has("failure-statuses") {
        block.reject("failure-statuses", "an agent's refusal is no failure", "remove this");
    }
    Breaker::read(block)
}

fn events(block: &mut Block<'_>) -> Vec<AgentEvent> {
    use AgentEvent::{RequestBody, RequestComplete, RequestHeaders, ResponseBody, ResponseHeaders};
    let names = [
        ("request_headers", Ok(RequestHeaders)),
        ("request_body", Ok(RequestBody)),
        ("response_headers", Ok(ResponseHeaders)),
        ("response_body", Ok(ResponseBody)),
        ("request_complete", Ok(RequestComplete)),
        ("log", Ok(RequestComplete)),
        ("websocket_frame", Err("websocket_frame")),
        ("guardrail", Err("guardrail")),
    ];
    let listed = block.list("events", choice(&names));
    if let Some(Err(name)) = listed.iter().find(|event| event.is_err()) {
        block.lacks_value(Risk::GuardsAccess, "events", name, "");
    }
    if listed.is_empty() { vec![RequestHeaders] } else { listed.into_iter().flatten().collect() }
}

fn transport(block: &mut Block<'_>) -> Option<Transport> {
    let long_form = |inner: &mut Block<'_>| match inner.argument(choice(&[("unix_socket", true), ("grpc", false)])) {
        Some(true) => unix(inner),
        Some(false) => grpc(inner),
        None => inner.require("path", "\"/run/agent.sock\"", file).map(Transport::Unix),
    };
    let given = [block.block("unix-socket", unix), block.block("grpc", grpc), block.block("transport", long_form)];
    let mut given = given.into_iter().flatten();
    match (given.next(), given.next()) {
        (Some(only), None) => only,
        _ => {
            let hint = "give either `unix-socket \"/run/agent.sock\"` or `grpc \"http://127.0.0.1:50051\"`";
            block.report(Finding::error(block.span(), format!("{} needs one transport", block.title())).hint(hint));
            None
        }
    }
}

fn unix(block: &mut Block<'_>) -> Option<Transport> {
    block.argument_or("path", "\"/run/agent.sock\"", file).map(Transport::Unix)
}

fn grpc(block: &mut Block<'_>) -> Option<Transport> {
    let url = block.argument_or("address", "\"http://127.0.0.1:50051\"", server_url);
    let tls = UpstreamTls::read(block);
    let (address, is_secure) = url?;
    let is_secure = is_secure || tls != UpstreamTls::default();
    Some(Transport::Grpc { address, tls: is_secure.then_some(tls) })
}

fn object(node: &Node<'_>) -> Json {
    let properties = node.properties.iter().map(|(name, value)| (name.text.to_string(), scalar(&value.value)));
    let member = |child: &Node<'_>| match &child.arguments[..] {
        _ if !(child.children.is_empty() && child.properties.is_empty()) => object(child),
        [] => true.into(),
        [only] => scalar(&only.value),
        several => several.iter().map(|one| scalar(&one.value)).collect(),
    };
    Map::from_iter(properties.chain(node.children.iter().map(|child| (child.name.text.to_string(), member(child)))))
        .into()
}

fn scalar(value: &Value<'_>) -> Json {
    match value {
        Value::Text(text) => text.as_ref().into(),
        Value::Integer(number) => i64::try_from(*number).map_or((*number as f64).into(), Json::from),
        Value::Float(number) => (*number).into(),
        Value::Bool(flag) => (*flag).into(),
        Value::Null => Json::Null,
    }
}
