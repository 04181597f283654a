//! Turns the request that was received into the one to send, and tells the upstream where it came from.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use super::{Call, trace};
use crate::client::Peer;
use crate::message::{Fields, Frame, Name, Names, RequestHead};
use crate::route::Route;

const PREFIX: &str = "X-Forwarded-Prefix";

/// A request as it is to go upstream. Filters may still change it.
pub(super) struct Forwarded {
    pub head: RequestHead,
    pub is_upgrade: bool,
    /// What has been read of the body already.
    pub ahead: VecDeque<Frame>,
}

impl Forwarded {
    pub fn of(call: &Call<'_>, route: &Route) -> Self {
        let is_upgrade = route.allows_websocket && call.request.wants_websocket();
        Self { head: request(call, route, is_upgrade), is_upgrade, ahead: VecDeque::new() }
    }
}

fn request(call: &Call<'_>, route: &Route, is_upgrade: bool) -> RequestHead {
    let (peer, received) = (call.peer, &call.request);
    let mut fields = received.fields.copy();
    let ours = Names::of(&[Name::CorrelationId, Name::ForwardedBy]);
    fields.keep_end_to_end(if peer.is_trusted { ours } else { ours | Names::FORWARDING });
    if !fields.all(Name::RequestId).all(trace::is_sane) {
        fields.remove(Names::of(&[Name::RequestId]));
    }

    if fields.has(Name::ForwardedFor) {
        let chain =
            fields.items(Name::ForwardedFor).chain([peer.ip_text.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]);
        fields.remove(Names::of(&[Name::ForwardedFor]));
        fields.add(Name::ForwardedFor, &chain);
    } else {
        fields.add(Name::ForwardedFor, peer.ip_text.as_bytes());
    }
    fields.add_if_absent(Name::ForwardedProto, peer.scheme().as_bytes());
    if let host @ [_, ..] = received.host() {
        fields.add_if_absent(Name::ForwardedHost, host);
    }
    fields.add(Name::ForwardedBy, b"Covey");
    fields.add(Name::CorrelationId, call.trace_id.as_bytes());
    if route.kong().is_some_and(|kong| !kong.preserve_host) {
        // Each attempt puts its target's in.
        fields.remove(Names::of(&[Name::Host]));
    }
    if let Some(rewrite) =
        call.rewrite.as_ref().filter(|rewrite| rewrite.stripped.len() > 1 && fields.find(PREFIX).is_none())
    {
        fields.append(PREFIX, &rewrite.stripped);
    }
    if let Some(edits) = route.request_edits() {
        fields.edit(edits);
    }

    if is_upgrade {
        fields.add(Name::Connection, b"upgrade");
        fields.add(Name::Upgrade, b"websocket");
    } else if received.fields.lists(Name::Te, "trailers") {
        fields.add(Name::Connection, b"TE");
        fields.add(Name::Te, b"trailers");
    }
    let target = call
        .rewrite
        .as_ref()
        .map_or_else(|| received.target.clone(), |rewrite| received.target.with_path(&rewrite.path));
    RequestHead { method: received.method.clone(), target, fields, ..*received }
}

/// To us, or to a trusted proxy in front.
pub(super) fn came_by_tls(call: &Call<'_>) -> bool {
    let says_so = call
        .request
        .fields
        .items(Name::ForwardedProto)
        .next_back()
        .is_some_and(|proto| proto.eq_ignore_ascii_case(b"https"));
    call.peer.endpoint.tls.is_some() || (call.peer.is_trusted && says_so)
}

/// The nearest address in the chain of proxies that is not itself a trusted proxy.
pub(super) fn client_ip(peer: &Peer, fields: &Fields) -> IpAddr {
    let mut client = peer.ip;
    if peer.is_trusted {
        for claimed in fields.items(Name::ForwardedFor).rev().map_while(parse_ip) {
            client = claimed.to_canonical();
            if !peer.endpoint.trusts(client) {
                break;
            }
        }
    }
    client
}

fn parse_ip(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    text.parse().or_else(|_| text.parse().map(|address: SocketAddr| address.ip())).ok()
}
