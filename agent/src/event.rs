//! What an agent is told.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use covey_config::AgentEvent;
use jiff::Timestamp;

/// With names in lower case.
pub type Headers = Vec<(String, String)>;

#[derive(Clone, Debug)]
pub struct Request {
    pub trace_id: String,
    pub client: SocketAddr,
    pub method: String,
    /// The path and the query.
    pub uri: String,
    pub protocol: String,
    pub headers: Headers,
    pub server_name: Option<String>,
    pub tls_version: Option<&'static str>,
    pub tls_cipher: Option<&'static str>,
    pub route: String,
    pub upstream: Option<String>,
    pub time: Timestamp,
}

#[derive(Clone, Debug)]
pub enum Event {
    /// Those of the dialogue's request.
    RequestHeaders,
    RequestBody(Bytes),
    ResponseHeaders {
        status: u16,
        headers: Headers,
    },
    ResponseBody(Bytes),
    Complete(Completion),
}

#[derive(Clone, Debug)]
pub struct Completion {
    pub status: u16,
    pub duration: Duration,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub attempts: u32,
    pub error: Option<&'static str>,
}

impl Request {
    pub(crate) fn traceparent(&self) -> Option<&str> {
        self.headers.iter().find(|(name, _)| name == "traceparent").map(|(_, value)| &**value)
    }
}

impl Event {
    pub fn kind(&self) -> AgentEvent {
        match self {
            Self::RequestHeaders => AgentEvent::RequestHeaders,
            Self::RequestBody(_) => AgentEvent::RequestBody,
            Self::ResponseHeaders { .. } => AgentEvent::ResponseHeaders,
            Self::ResponseBody(_) => AgentEvent::ResponseBody,
            Self::Complete(_) => AgentEvent::RequestComplete,
        }
    }
}
