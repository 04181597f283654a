//! The entries of a revision. Most are config; the cookie key and the drained targets are kept beside it, and a change of
//! config leaves them be.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use covey_config::{Address, Config, Entry, UnknownKind};
use covey_proxy::Orders;
use covey_raft::State;

use super::{ChangeError, secrets};
use crate::key::ClusterKey;
use crate::planted::planted;

/// The kinds carry the version of their format. This one's text is a key, as hex, and its id is one of the three below.
const COOKIE_KEY: &str = "cookie-key.1";
const IN_USE: &str = "";
const NEXT: &str = "next";
const PREVIOUS: &str = "previous";
/// The id is an address, a space and an upstream's id. The text is the Unix time of the order.
const DRAIN: &str = "drain.1";

/// A revision's config, as the config crate knows it.
pub fn config_entries(entries: &[covey_raft::Entry]) -> Result<Vec<Entry>, UnknownKind> {
    let entry = |entry: &covey_raft::Entry| {
        Ok(Entry { kind: entry.kind.parse()?, id: entry.id.clone(), text: entry.text.clone() })
    };
    entries.iter().filter(|entry| !matches!(&*entry.kind, COOKIE_KEY | DRAIN)).map(entry).collect()
}

pub fn orders(state: &State) -> Orders {
    let mut orders = Orders::default();
    for entry in of_kind(state, COOKIE_KEY) {
        match &*entry.id {
            IN_USE => orders.cookie_key = entry.text.as_bytes().into(),
            _ => orders.other_cookie_keys.push(entry.text.as_bytes().into()),
        }
    }
    planted!("cookie-key-per-node", { orders.cookie_key = std::process::id().to_le_bytes().into() });
    for entry in of_kind(state, DRAIN) {
        if let Some((upstream, address)) = drained(entry) {
            orders.drained.entry(upstream.into()).or_default().push((address, entry.text.parse().unwrap_or(0)));
        }
    }
    orders
}

/// The entries of `base` with `config` in place of its own. A listed target that is gone is no longer drained.
pub fn with_config(base: &State, config: &Config) -> Result<Vec<covey_raft::Entry>, ChangeError> {
    let stored = |run: &[Entry]| {
        let kind = Arc::<str>::from(run[0].kind.name());
        let stored =
            |entry: &Entry| covey_raft::Entry { kind: kind.clone(), id: entry.id.clone(), text: entry.text.clone() };
        Vec::from_iter(run.iter().map(stored))
    };
    let drains = of_kind(base, DRAIN)
        .filter(|entry| drained(entry).is_some_and(|(upstream, address)| may_have_target(config, upstream, &address)));
    let mut keys: Vec<_> = of_kind(base, COOKIE_KEY).cloned().collect();
    keys.extend(keys.is_empty().then(|| new_cookie_key(IN_USE)));
    let entries = secrets::restore(config.entries(), base)?;
    Ok(entries.chunk_by(|a, b| a.kind == b.kind).flat_map(stored).chain(keys).chain(drains.cloned()).collect())
}

pub(super) fn with_next_cookie_key(base: &State) -> Result<Vec<covey_raft::Entry>, ChangeError> {
    let mut entries = base.entries.clone();
    let first = entries.iter().position(|entry| *entry.kind == *COOKIE_KEY);
    let first =
        first.ok_or_else(|| ChangeError::NotFound("the cluster has no config yet, and so no cookie key".into()))?;
    // One that an interrupted rotation left may be in use somewhere already.
    if of_kind(base, COOKIE_KEY).all(|key| *key.id != *NEXT) {
        entries.insert(first, new_cookie_key(NEXT));
    }
    Ok(entries)
}

/// The key that was in use stays good until the next rotation.
pub(super) fn with_next_cookie_key_in_use(base: &State) -> Vec<covey_raft::Entry> {
    let has_next = of_kind(base, COOKIE_KEY).any(|key| *key.id == *NEXT);
    let advance = |entry: &covey_raft::Entry| {
        let id = match &*entry.id {
            id if !has_next || *entry.kind != *COOKIE_KEY => id,
            NEXT => IN_USE,
            IN_USE => PREVIOUS,
            _ => return None,
        };
        Some(covey_raft::Entry { id: id.into(), ..entry.clone() })
    };
    base.entries.iter().filter_map(advance).collect()
}

fn new_cookie_key(id: &str) -> covey_raft::Entry {
    covey_raft::Entry { kind: COOKIE_KEY.into(), id: id.into(), text: ClusterKey::generate().into() }
}

pub(super) fn with_drain(base: &State, upstream: &str, address: &Address, is_drained: bool) -> Vec<covey_raft::Entry> {
    let (mut entries, id) = (base.entries.clone(), format!("{address} {upstream}"));
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    match entries.iter().position(|entry| (&*entry.kind, &*entry.id) == (DRAIN, &id)) {
        None if is_drained => {
            entries.push(covey_raft::Entry { kind: DRAIN.into(), id: id.into(), text: now.to_string().into() })
        }
        Some(position) if !is_drained => drop(entries.remove(position)),
        _ => {}
    }
    entries
}

fn may_have_target(config: &Config, upstream: &str, address: &Address) -> bool {
    config.upstreams.iter().any(|one| {
        *one.id == *upstream && (one.discovery.is_some() || one.targets.iter().any(|target| target.address == *address))
    })
}

fn of_kind<'a>(state: &'a State, kind: &'a str) -> impl Iterator<Item = &'a covey_raft::Entry> {
    state.entries.iter().filter(move |entry| *entry.kind == *kind)
}

fn drained(entry: &covey_raft::Entry) -> Option<(&str, Address)> {
    let (address, upstream) = entry.id.split_once(' ')?;
    Some((upstream, address.parse().ok()?))
}
