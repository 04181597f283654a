//! openraft's generic types, made concrete once.

use bincode::{Decode, Encode};
use openraft::impls::leader_id_adv;

use crate::ids::NodeId;
use crate::state::{Command, Ledger, Outcome};
use crate::store::Machine;

/// What the log says of a member. Addresses are kept out of it, so that a node can move without a quorum.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Profile {
    pub name: String,
}

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Command,
        R = Option<Outcome>,
        NodeId = NodeId,
        Node = Profile,
);

pub(crate) type Raft = openraft::Raft<Types, Machine>;
pub(crate) type Metrics = openraft::RaftMetrics<Types>;
pub(crate) type LeaderId = leader_id_adv::LeaderId<u64, NodeId>;
pub(crate) type LogEntry = openraft::Entry<LeaderId, openraft::EntryPayload<Command, NodeId, Profile>>;
pub(crate) type LogId = openraft::LogId<LeaderId>;
pub(crate) type Vote = openraft::Vote<LeaderId>;
pub(crate) type Membership = openraft::Membership<NodeId, Profile>;
pub(crate) type StoredMembership = openraft::StoredMembership<LeaderId, NodeId, Profile>;
pub(crate) type SnapshotMeta = openraft::SnapshotMeta<LeaderId, NodeId, Profile>;
pub(crate) type Snapshot = openraft::Snapshot<LeaderId, NodeId, Profile, Ledger>;
