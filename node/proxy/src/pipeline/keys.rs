//! The parts of a request that hashing and rate limits go by.

use std::net::IpAddr;

use covey_balance::hash;
use covey_config::RequestKey;
use covey_router::path::canonical;
use covey_router::query_values;

use super::Call;
use crate::message::{Fields, Name};

/// Nothing if the request lacks that part.
pub(super) fn hash_of(call: &Call<'_>, fields: &Fields, key: &RequestKey) -> Option<u64> {
    let target = &call.request.target;
    let of_value = |value: &[u8]| (!value.is_empty()).then(|| hash(&[b"value", value]));
    match key {
        RequestKey::ClientIp => Some(of_client(call, &[])),
        RequestKey::ClientIpAndPath => Some(of_client(call, &canonical(target.path()))),
        RequestKey::Path => of_value(&canonical(target.path())),
        RequestKey::Route => of_value(call.route.as_ref()?.config.id.as_bytes()),
        RequestKey::Header(name) => of_value(fields.find(name)?),
        RequestKey::Cookie(name) => of_value(cookies(fields, name).next()?),
        RequestKey::Query(name) => of_value(&query_values(target.query()?, name).next()?),
    }
}

/// An IPv6 client has a whole /64 to choose its address from.
pub(super) fn of_client(call: &Call<'_>, more: &[u8]) -> u64 {
    match call.client_ip {
        IpAddr::V4(address) => hash(&[b"client", &address.octets(), more]),
        IpAddr::V6(address) => hash(&[b"client", &address.octets()[..8], more]),
    }
}

/// A browser sends a name more than once if it was set for several paths.
pub(super) fn cookies<'a>(fields: &'a Fields, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let pairs = fields.all(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
    pairs.filter_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}
