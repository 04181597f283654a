//! The id that follows a request to the upstream, back to the client, and into the log.

use std::time::{SystemTime, UNIX_EPOCH};

use covey_config::TraceIdFormat;
use uuid::Builder;
use uuid::fmt::Hyphenated;

use crate::message::{Fields, Name};

const MAX_LENGTH: usize = 128;

pub(crate) enum TraceId {
    Made([u8; Hyphenated::LENGTH]),
    Received(Box<[u8]>),
}

impl TraceId {
    pub fn of(fields: &Fields, format: TraceIdFormat) -> Self {
        let sent = [Name::RequestId, Name::CorrelationId].into_iter().filter_map(|name| fields.get(name));
        sent.into_iter().find(|id| is_sane(id)).map_or_else(|| Self::make(format), |id| Self::Received(id.into()))
    }

    /// ASCII that needs no escaping in a header, in JSON or in a log.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Made(text) => text,
            Self::Received(text) => text,
        }
    }

    fn make(format: TraceIdFormat) -> Self {
        let builder = match format {
            TraceIdFormat::UuidV4 => Builder::from_random_bytes(rand::random::<u128>().to_ne_bytes()),
            TraceIdFormat::UuidV7 => {
                let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
                Builder::from_unix_timestamp_millis(now.as_millis() as u64, &rand::random())
            }
        };
        let mut text = [0; Hyphenated::LENGTH];
        builder.into_uuid().hyphenated().encode_lower(&mut text);
        Self::Made(text)
    }
}

pub(super) fn is_sane(id: &[u8]) -> bool {
    (1..=MAX_LENGTH).contains(&id.len())
        && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+=@|".contains(byte))
}
