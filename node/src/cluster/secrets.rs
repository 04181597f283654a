//! Config leaves a node with a placeholder for each secret, and a placeholder that comes back is that secret again.
//!
//! A placeholder is a keyed hash. So it is the same on every node, changes with its secret, and is no help in guessing.

use std::collections::HashMap;

use covey_config::{Entry, Secret, quote};
use covey_raft::State;
use ring::hmac;

use super::{ChangeError, config_entries, orders};

const PREFIX: &str = Secret::PLACEHOLDER;

pub fn hide(entries: &[Entry], state: &State) -> Vec<Entry> {
    let key = key(state);
    entries.iter().map(|entry| entry.map_secrets(|secret| Some(quote(&placeholder(&key, secret))))).collect()
}

/// Takes the secrets from `base`.
pub(super) fn restore(entries: &[Entry], base: &State) -> Result<Vec<Entry>, ChangeError> {
    if entries.iter().all(|entry| !entry.text.contains(PREFIX)) {
        return Ok(entries.into());
    }
    let (key, mut known) = (key(base), HashMap::new());
    for entry in config_entries(base).unwrap_or_default() {
        entry.map_secrets(|secret| known.insert(placeholder(&key, secret), secret.to_owned()));
    }
    let restore = |entry: &Entry| {
        let mut is_whole = true;
        let restored = entry.map_secrets(|value| {
            let value = value.trim_matches(['"', '#']);
            is_whole &= known.contains_key(value) || !value.starts_with(PREFIX);
            known.get(value).cloned()
        });
        is_whole
            .then_some(restored)
            .ok_or_else(|| ChangeError::UnknownSecret { kind: entry.kind, id: entry.id.to_string() })
    };
    entries.iter().map(restore).collect()
}

fn key(state: &State) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &[PREFIX.as_bytes(), &orders(state).cookie_key].concat())
}

fn placeholder(key: &hmac::Key, secret: &str) -> String {
    let tag = hmac::sign(key, secret.as_bytes());
    tag.as_ref()[..16].iter().fold(PREFIX.into(), |text, byte| format!("{text}{byte:02x}"))
}
