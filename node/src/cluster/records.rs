//! The entries of a revision. Most are config; the cookie key and the drained targets are kept beside it, and a change of
//! config leaves them be.

use std::time::{SystemTime, UNIX_EPOCH};

use covey_config::{Address, Config, Entry, UnknownKind};
use covey_proxy::Orders;
use covey_raft::State;

use crate::key::ClusterKey;

/// The kinds carry the version of their format. This one's text is the key, as hex.
const COOKIE_KEY: &str = "cookie-key.1";
/// The id is an address, a space and an upstream's id. The text is the Unix time of the order.
const DRAIN: &str = "drain.1";

/// A revision's config, as the config crate knows it.
pub fn config_entries(state: &State) -> Result<Vec<Entry>, UnknownKind> {
    let entry = |entry: &covey_raft::Entry| {
        Ok(Entry { kind: entry.kind.parse()?, id: entry.id.clone(), text: entry.text.clone() })
    };
    state.entries.iter().filter(|entry| !matches!(&*entry.kind, COOKIE_KEY | DRAIN)).map(entry).collect()
}

pub fn orders(state: &State) -> Orders {
    let cookie_key = of_kind(state, COOKIE_KEY).next().map(|entry| entry.text.as_bytes().into()).unwrap_or_default();
    let mut orders = Orders { cookie_key, ..Orders::default() };
    for entry in of_kind(state, DRAIN) {
        if let Some((upstream, address)) = drained(entry) {
            orders.drained.entry(upstream.into()).or_default().push((address, entry.text.parse().unwrap_or(0)));
        }
    }
    orders
}

/// The entries of `base` with `entries`, which are `config`'s, in place of its own. A listed target that is gone is no longer drained.
pub(super) fn with_config(base: &State, config: &Config, entries: Vec<Entry>) -> Vec<covey_raft::Entry> {
    let stored = |entry: &Entry| covey_raft::Entry {
        kind: entry.kind.name().into(),
        id: entry.id.clone(),
        text: entry.text.clone(),
    };
    let new_key = || covey_raft::Entry { kind: COOKIE_KEY.into(), id: "".into(), text: ClusterKey::generate().into() };
    let drains = of_kind(base, DRAIN)
        .filter(|entry| drained(entry).is_some_and(|(upstream, address)| may_have_target(config, upstream, &address)));
    let key = of_kind(base, COOKIE_KEY).next().cloned().unwrap_or_else(new_key);
    entries.iter().map(stored).chain([key]).chain(drains.cloned()).collect()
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
