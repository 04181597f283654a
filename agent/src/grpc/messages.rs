//! The protobuf messages, with only the fields that Covey uses. A `oneof` is written as its optional members, which is
//! the same on the wire.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

#[derive(Clone, PartialEq, Message)]
pub struct ToAgent {
    #[prost(message, optional, tag = "1")]
    pub handshake: Option<Handshake>,
    #[prost(message, optional, tag = "2")]
    pub request_headers: Option<RequestHeaders>,
    #[prost(message, optional, tag = "3")]
    pub request_body: Option<Body>,
    #[prost(message, optional, tag = "4")]
    pub response_headers: Option<ResponseHeaders>,
    #[prost(message, optional, tag = "5")]
    pub response_body: Option<Body>,
    #[prost(message, optional, tag = "8")]
    pub complete: Option<Complete>,
    #[prost(message, optional, tag = "10")]
    pub configure: Option<Configure>,
}

#[derive(Clone, PartialEq, Message)]
pub struct FromAgent {
    #[prost(message, optional, tag = "1")]
    pub handshake: Option<HandshakeReply>,
    #[prost(message, optional, tag = "2")]
    pub reply: Option<Reply>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Handshake {
    #[prost(uint32, repeated, tag = "1")]
    pub supported_versions: Vec<u32>,
    #[prost(string, tag = "2")]
    pub proxy_id: String,
    #[prost(string, tag = "3")]
    pub proxy_version: String,
    #[prost(string, tag = "4")]
    pub config_json: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct HandshakeReply {
    #[prost(uint32, tag = "1")]
    pub protocol_version: u32,
    #[prost(bool, tag = "3")]
    pub success: bool,
    #[prost(string, optional, tag = "4")]
    pub error: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Configure {
    #[prost(string, tag = "1")]
    pub config_json: String,
    #[prost(bool, tag = "3")]
    pub is_initial: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct RequestHeaders {
    #[prost(message, optional, tag = "1")]
    pub metadata: Option<Metadata>,
    #[prost(string, tag = "2")]
    pub method: String,
    #[prost(string, tag = "3")]
    pub uri: String,
    #[prost(string, tag = "4")]
    pub http_version: String,
    #[prost(message, repeated, tag = "5")]
    pub headers: Vec<Header>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Metadata {
    #[prost(string, tag = "1")]
    pub correlation_id: String,
    #[prost(string, tag = "2")]
    pub request_id: String,
    #[prost(string, tag = "3")]
    pub client_ip: String,
    #[prost(uint32, tag = "4")]
    pub client_port: u32,
    #[prost(string, optional, tag = "5")]
    pub server_name: Option<String>,
    #[prost(string, tag = "6")]
    pub protocol: String,
    #[prost(string, optional, tag = "7")]
    pub tls_version: Option<String>,
    #[prost(string, optional, tag = "8")]
    pub route_id: Option<String>,
    #[prost(string, optional, tag = "9")]
    pub upstream_id: Option<String>,
    #[prost(uint64, tag = "10")]
    pub timestamp_ms: u64,
    #[prost(string, optional, tag = "11")]
    pub traceparent: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Header {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct ResponseHeaders {
    #[prost(string, tag = "1")]
    pub correlation_id: String,
    #[prost(uint32, tag = "2")]
    pub status: u32,
    #[prost(message, repeated, tag = "3")]
    pub headers: Vec<Header>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Body {
    #[prost(string, tag = "1")]
    pub correlation_id: String,
    #[prost(bytes = "bytes", tag = "3")]
    pub data: Bytes,
    #[prost(bool, tag = "4")]
    pub is_last: bool,
    #[prost(uint64, optional, tag = "5")]
    pub total_size: Option<u64>,
    #[prost(uint64, tag = "6")]
    pub bytes_transferred: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Complete {
    #[prost(string, tag = "1")]
    pub correlation_id: String,
    #[prost(uint32, tag = "2")]
    pub status: u32,
    #[prost(uint64, tag = "3")]
    pub duration_ms: u64,
    #[prost(uint64, tag = "4")]
    pub bytes_received: u64,
    #[prost(uint64, tag = "5")]
    pub bytes_sent: u64,
    #[prost(string, optional, tag = "6")]
    pub upstream: Option<String>,
    #[prost(string, optional, tag = "8")]
    pub error: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Reply {
    #[prost(string, tag = "1")]
    pub correlation_id: String,
    #[prost(message, optional, tag = "2")]
    pub allow: Option<Allow>,
    #[prost(message, optional, tag = "3")]
    pub block: Option<Block>,
    #[prost(message, optional, tag = "4")]
    pub redirect: Option<Redirect>,
    #[prost(message, optional, tag = "5")]
    pub challenge: Option<Challenge>,
    #[prost(message, repeated, tag = "10")]
    pub request_headers: Vec<HeaderOp>,
    #[prost(message, repeated, tag = "11")]
    pub response_headers: Vec<HeaderOp>,
    #[prost(message, optional, tag = "12")]
    pub audit: Option<Audit>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Block {
    #[prost(uint32, tag = "1")]
    pub status: u32,
    #[prost(string, optional, tag = "2")]
    pub body: Option<String>,
    #[prost(message, repeated, tag = "3")]
    pub headers: Vec<Header>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Redirect {
    #[prost(string, tag = "1")]
    pub url: String,
    #[prost(uint32, tag = "2")]
    pub status: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Challenge {
    #[prost(btree_map = "string, string", tag = "2")]
    pub params: BTreeMap<String, String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct HeaderOp {
    #[prost(message, optional, tag = "1")]
    pub set: Option<Header>,
    #[prost(message, optional, tag = "2")]
    pub add: Option<Header>,
    #[prost(string, optional, tag = "3")]
    pub remove: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Audit {
    #[prost(string, repeated, tag = "2")]
    pub rule_ids: Vec<String>,
    #[prost(string, repeated, tag = "4")]
    pub reason_codes: Vec<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Allow {}
