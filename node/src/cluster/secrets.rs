//! Config leaves a node with a placeholder for each secret, and a placeholder that comes back is that secret again.
//!
//! A placeholder is a keyed hash. So it is the same on every node, changes with its secret, and is no help in guessing.

use std::collections::HashMap;

use aws_lc_rs::hmac;
use covey_config::{Entry, Secret, quote};
use covey_raft::State;

use super::{ChangeError, config_entries, orders};

const PREFIX: &str = Secret::PLACEHOLDER;

pub struct Hider(hmac::Key);

impl Hider {
    pub fn of(state: &State) -> Self {
        Self(key(&orders(state).cookie_key))
    }

    pub fn hide(&self, entry: &Entry) -> Entry {
        entry.map_secrets(|secret| Some(quote(&placeholder(&self.0, secret))))
    }
}

pub fn hide(entries: &[Entry], state: &State) -> Vec<Entry> {
    let hider = Hider::of(state);
    entries.iter().map(|entry| hider.hide(entry)).collect()
}

/// Takes the secrets from `base`.
pub(super) fn restore(entries: &[Entry], base: &State) -> Result<Vec<Entry>, ChangeError> {
    if entries.iter().all(|entry| !entry.text.contains(PREFIX)) {
        return Ok(entries.into());
    }
    // A config that was shown before the last rotation still applies.
    let orders = orders(base);
    let entries_now = config_entries(&base.entries)?;
    let mut known = HashMap::new();
    for key in orders.other_cookie_keys.iter().chain([&orders.cookie_key]).map(|cookie_key| key(cookie_key)) {
        for entry in &entries_now {
            entry.map_secrets(|secret| known.insert(placeholder(&key, secret), secret.to_owned()));
        }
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

fn key(cookie_key: &[u8]) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &[PREFIX.as_bytes(), cookie_key].concat())
}

fn placeholder(key: &hmac::Key, secret: &str) -> String {
    format!("{PREFIX}{}", crate::secret_file::hex(&hmac::sign(key, secret.as_bytes()).as_ref()[..16]))
}
