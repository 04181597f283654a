//! The ways a request can fail, and what a client and an operator are told of each.

use std::fmt;

use http::StatusCode;

macro_rules! faults {
    ($($variant:ident = $status:literal $code:literal $message:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub(crate) enum Fault {
            $(#[doc = $message] $variant,)*
        }

        impl Fault {
            pub fn status(self) -> StatusCode {
                let status = match self { $(Self::$variant => $status,)* };
                StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
            }

            /// Its name in error bodies, logs and metrics.
            pub fn code(self) -> &'static str {
                match self { $(Self::$variant => $code,)* }
            }

            pub fn message(self) -> &'static str {
                match self { $(Self::$variant => $message,)* }
            }
        }
    };
}

faults! {
    BadRequest = 400 "bad_request" "The request is malformed",
    TooManyHeaders = 400 "too_many_headers" "The request has too many headers",
    Unauthorized = 401 "unauthorized" "The request lacks valid credentials",
    AgentRefused = 403 "agent_refused" "The request was refused",
    Forbidden = 403 "forbidden" "This file may not be served",
    NoRoute = 404 "no_route" "No route matched",
    NotFound = 404 "not_found" "Not found",
    MethodNotAllowed = 405 "method_not_allowed" "This method is not allowed here",
    ClientStalled = 408 "client_timeout" "The client was too slow",
    PreconditionFailed = 412 "precondition_failed" "The file has changed",
    BodyTooLarge = 413 "body_too_large" "The request body is too large",
    TargetTooLong = 414 "uri_too_long" "The request line is too long",
    HttpsRequired = 426 "https_required" "Please use HTTPS",
    RateLimited = 429 "rate_limited" "Too many requests",
    HeadersTooLarge = 431 "headers_too_large" "The request headers are too large",
    ClientLeft = 499 "client_closed" "The client closed the connection",
    FileUnreadable = 500 "file_error" "The file could not be read",
    UpstreamUnreachable = 502 "upstream_unreachable" "Could not connect to the upstream",
    UpstreamTls = 502 "upstream_tls_error" "The TLS handshake with the upstream failed",
    UpstreamClosed = 502 "upstream_closed" "The upstream closed the connection",
    UpstreamInvalid = 502 "upstream_invalid_response" "The upstream sent a malformed response",
    ResponseTooLarge = 502 "response_too_large" "The response is too large to be inspected",
    AgentUnavailable = 503 "agent_unavailable" "The request could not be checked",
    NoTarget = 503 "no_healthy_upstream" "No upstream server is available",
    AtCapacity = 503 "upstream_at_capacity" "Every upstream server has all the requests that it may",
    PoolFull = 503 "upstream_busy" "All connections to the upstream are in use",
    QueueTimeout = 503 "upstream_queue_timeout" "No connection to the upstream became free in time",
    Overloaded = 503 "overloaded" "The gateway is overloaded",
    ConnectTimeout = 504 "upstream_connect_timeout" "Timed out connecting to the upstream",
    WriteTimeout = 504 "upstream_write_timeout" "The upstream stopped reading the request",
    ReadTimeout = 504 "upstream_read_timeout" "The upstream did not answer in time",
    RequestTimeout = 504 "upstream_timeout" "The request took too long",
    StreamIdle = 504 "stream_idle_timeout" "The stream was idle for too long",
}

impl Fault {
    pub fn because(self, detail: impl fmt::Display) -> Failure {
        Failure { fault: self, detail: Some(detail.to_string().into()) }
    }

    /// Whether what the client sends next can no longer be trusted to be a request.
    pub fn ends_connection(self) -> bool {
        matches!(self.status().as_u16(), 400 | 408 | 413 | 414 | 431)
    }
}

/// A fault, with what the operator needs to find its cause.
#[derive(Debug)]
pub(crate) struct Failure {
    pub fault: Fault,
    pub detail: Option<Box<str>>,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self { fault, detail: None }
    }
}

/// The error for bytes that break a protocol.
pub(crate) fn malformed(what: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, what)
}

/// Whether an error says that this process or this machine has run out of something, rather than that a peer failed.
pub(crate) fn is_exhaustion(error: &std::io::Error) -> bool {
    use nix::errno::Errno;
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EMFILE | Errno::ENFILE | Errno::ENOBUFS | Errno::ENOMEM))
}
