//! Asks external agents about requests, in version 2 of Sentinel's agent protocol, over a Unix socket or gRPC.
//!
//! A connection carries one call at a time, and is dropped unless that call ends with the reply that bears its id. So a
//! late or stray reply can never be taken for another request's verdict.

mod agent;
mod event;
mod grpc;
mod pool;
mod unix;
mod verdict;

pub use agent::{Agent, CallError, Dialogue};
pub use event::{Completion, Event, Headers, Request};
pub use verdict::{Decision, Edit, Verdict};

/// The protocol's own limit.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

fn nonsense(what: impl ToString) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, what.to_string())
}
