//! Our own forms of openraft's types. Only these reach a disk or a wire, so a new openraft changes no format.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bincode::{Decode, Encode};
use openraft::EntryPayload;

use crate::ids::NodeId;
use crate::state::{Command, Ledger};
use crate::types::{self, LeaderId, Profile};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct LogId {
    term: u64,
    leader: NodeId,
    pub index: u64,
}

impl From<types::LogId> for LogId {
    fn from(id: types::LogId) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for types::LogId {
    fn from(id: LogId) -> Self {
        Self { leader_id: LeaderId { term: id.term, node_id: id.leader }, index: id.index }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Vote {
    term: u64,
    candidate: NodeId,
    won: bool,
}

impl From<types::Vote> for Vote {
    fn from(vote: types::Vote) -> Self {
        Self { term: vote.leader_id.term, candidate: vote.leader_id.node_id, won: vote.committed }
    }
}

impl From<Vote> for types::Vote {
    fn from(vote: Vote) -> Self {
        Self { leader_id: LeaderId { term: vote.term, node_id: vote.candidate }, committed: vote.won }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Membership {
    /// Two sets while a change is under way.
    voters: Vec<BTreeSet<NodeId>>,
    members: BTreeMap<NodeId, Profile>,
}

impl From<&types::Membership> for Membership {
    fn from(membership: &types::Membership) -> Self {
        let members = membership.nodes().map(|(id, profile)| (*id, profile.clone())).collect();
        Self { voters: membership.get_joint_config().clone(), members }
    }
}

impl TryFrom<Membership> for types::Membership {
    type Error = io::Error;

    fn try_from(record: Membership) -> io::Result<Self> {
        if record.voters.is_empty() && record.members.is_empty() {
            return Ok(Self::default());
        }
        Self::new(record.voters, record.members).map_err(io::Error::other)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct LogEntry {
    pub id: LogId,
    payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
enum Payload {
    Blank,
    Command(Command),
    Membership(Membership),
}

impl From<types::LogEntry> for LogEntry {
    fn from(entry: types::LogEntry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(command) => Payload::Command(command),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

impl TryFrom<LogEntry> for types::LogEntry {
    type Error = io::Error;

    fn try_from(record: LogEntry) -> io::Result<Self> {
        let payload = match record.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Membership(membership) => EntryPayload::Membership(membership.try_into()?),
        };
        Ok(Self { log_id: record.id.into(), payload })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Snapshot {
    pub last_applied: Option<LogId>,
    membership_since: Option<LogId>,
    membership: Membership,
    ledger: Ledger,
}

impl From<&types::Snapshot> for Snapshot {
    fn from(types::Snapshot { meta, snapshot }: &types::Snapshot) -> Self {
        Self {
            last_applied: meta.last_log_id.map(Into::into),
            membership_since: meta.last_membership.log_id().map(Into::into),
            membership: meta.last_membership.membership().into(),
            ledger: snapshot.clone(),
        }
    }
}

impl TryFrom<Snapshot> for types::Snapshot {
    type Error = io::Error;

    fn try_from(record: Snapshot) -> io::Result<Self> {
        let since = record.membership_since.map(Into::into);
        let last_membership = types::StoredMembership::new(since, record.membership.try_into()?);
        let meta = types::SnapshotMeta { last_log_id: record.last_applied.map(Into::into), last_membership };
        Ok(Self { meta, snapshot: record.ledger })
    }
}
