//! The `limits` block.

use crate::kdl::Value;
use crate::reader::Block;
use crate::value::{Parsed, bytes, integer, limit};

/// The most header fields that pingora's parser takes.
pub const MAX_HEADER_COUNT: usize = 256;

/// What one node accepts from its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_header_count: usize,
    /// Names and values together. The request line has the same limit by itself.
    pub max_header_size: usize,
    pub max_body_size: u64,
    pub max_total_connections: Option<usize>,
    pub max_connections_per_client: Option<usize>,
    pub max_in_flight_requests: Option<usize>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_header_count: 100,
            max_header_size: 8 << 10,
            max_body_size: 10 << 20,
            max_total_connections: None,
            max_connections_per_client: None,
            max_in_flight_requests: None,
        }
    }
}

impl Limits {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let default = Self::default();
        let header_count = block.get("max-header-count", integer(1..=MAX_HEADER_COUNT));
        let header_size = block.get("max-header-size-bytes|max-header-size", bytes(64..=256 << 10));
        Self {
            max_header_count: header_count.unwrap_or(default.max_header_count),
            max_header_size: header_size.map_or(default.max_header_size, |size| size as usize),
            max_body_size: block.get("max-body-size-bytes|max-body-size", body_size).unwrap_or(default.max_body_size),
            max_total_connections: block.get("max-total-connections", limit).flatten(),
            max_connections_per_client: block.get("max-connections-per-client", limit).flatten(),
            max_in_flight_requests: block.get("max-in-flight-requests", limit).flatten(),
        }
    }
}

/// Zero lifts the limit.
pub(crate) fn body_size(value: &Value<'_>) -> Parsed<u64> {
    bytes(0..=u64::MAX)(value).map(|size| if size == 0 { u64::MAX } else { size })
}
