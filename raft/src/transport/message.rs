//! What nodes say to each other. See [`crate::codec`] for how these types may change.

use std::net::SocketAddr;

use bincode::{Decode, Encode};

use crate::formation::{Answer, Ask, Charter};
use crate::ids::{ClusterId, NodeId, Revision};
use crate::record::{LogEntry, LogId, Snapshot, Vote};
use crate::report::Report;
use crate::state::{Command, Outcome};

/// Addresses get reused, so a request says whom it is meant for, and anyone else refuses it.
#[derive(Debug, Encode, Decode)]
pub(crate) struct Envelope {
    pub cluster: Option<ClusterId>,
    pub from: NodeId,
    pub from_address: SocketAddr,
    /// Absent only on a [`Request::Hello`].
    pub to: Option<NodeId>,
    pub request: Request,
}

#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum Request {
    Hello,
    Found(Ask),
    Append {
        vote: Vote,
        previous: Option<LogId>,
        entries: Vec<LogEntry>,
        committed: Option<LogId>,
    },
    Vote {
        trial: bool,
        vote: Vote,
        last: Option<LogId>,
        transfer: bool,
    },
    Snapshot {
        vote: Vote,
        snapshot: Snapshot,
    },
    /// The reply waits until the node has dealt with `until`.
    Report {
        until: Revision,
    },
    // These five are for the leader.
    Join {
        name: String,
    },
    ReadIndex,
    Propose(Command),
    Remove(NodeId),
    /// Without a node, to the fittest.
    HandOver(Option<NodeId>),
    /// From the leader to every voter.
    Succession {
        vote: Vote,
        heir: NodeId,
        last: Option<LogId>,
    },
    /// From one node's owner to another's. Neither this nor its answer means anything to Raft.
    Inquiry(String),
}

#[derive(Debug, Encode, Decode)]
pub(crate) enum Reply {
    /// The request had no effect, for this reason.
    Refused(String),
    Hello(Option<Charter>),
    Found(Answer),
    Append(Appended),
    Vote {
        vote: Vote,
        granted: bool,
        last: Option<LogId>,
    },
    Snapshot {
        vote: Vote,
    },
    Report(Report),
    /// The request had no effect, and is worth sending to another node or again later.
    NotLeader,
    Joined,
    ReadIndex(u64),
    /// Absent when the leader lost track of the proposal, which may yet take effect.
    Proposed(Option<Outcome>),
    /// The proposal had no effect.
    DiskFull {
        name: String,
    },
    Done,
    Expelled,
    Inquiry(String),
}

#[derive(Debug, Encode, Decode)]
pub(crate) enum Appended {
    All,
    Through(Option<LogId>),
    Conflict,
    HigherVote(Vote),
}
