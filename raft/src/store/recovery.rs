//! Makes a new cluster of one node from the data directory of a survivor.
//!
//! The cluster and the node both get new ids. So whatever the old members do, they can neither vote here nor be
//! counted.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use openraft::EntryPayload;
use redb::{Database, ReadableDatabase, ReadableTable};

use super::directory::Directory;
use super::{
    ADDRESSES, COMMITTED, FORMATION, IDENTITY, Identity, LOG, OpenError, PURGED, SLOTS, SNAPSHOT, SNAPSHOT_INDEX, VOTE,
    commit, into_io,
};
use crate::formation::{Charter, Formation};
use crate::ids::{ClusterId, NodeId, Revision};
use crate::state::{Ledger, State};
use crate::types::{LeaderId, LogEntry, LogId, Membership, Profile, Snapshot, SnapshotMeta, StoredMembership, Vote};
use crate::{codec, record};

/// What a recovery would keep. Nothing is changed until [`Self::carry_out`].
pub struct Recovery {
    pub name: String,
    /// The names of the other members.
    pub others: Vec<String>,
    /// The newest that the node knew to be committed. Any later ones in its log are kept too, as they may have been.
    pub committed: Revision,
    pub state: Arc<State>,
    identity: Identity,
    directory: Directory,
}

impl Recovery {
    /// The name of the copy that is made of the database as it was.
    pub const COPY: &str = "raft.redb.before-recovery";

    /// Holds the directory against other processes.
    pub fn examine(path: &Path) -> Result<Self, OpenError> {
        let io_error = |source| OpenError::Io { path: path.into(), source };
        let (directory, copy) = Directory::inspect(path)?;
        let copy = copy.ok_or_else(|| io_error(io::Error::other("it holds no node")))?;
        Self::replay(directory, &copy).map_err(|error| io_error(into_io(error)))
    }

    /// One transaction, so the directory is either as it was or wholly recovered.
    pub fn carry_out(self) -> io::Result<()> {
        self.directory.keep_copy(Self::COPY)?;
        let id = NodeId::random();
        let leader_id = LeaderId { term: 1, node_id: id };
        let founders = BTreeMap::from([(id, Profile { name: self.name })]);
        let last = LogId { leader_id, index: 1 };
        let membership = Membership::new(vec![[id].into()], founders.clone()).map_err(io::Error::other)?;
        let meta =
            SnapshotMeta { last_log_id: Some(last), last_membership: StoredMembership::new(Some(last), membership) };
        let snapshot = Snapshot { meta, snapshot: Ledger { state: self.state } };
        commit(&self.directory.open(&Database::builder())?, |transaction| {
            transaction.open_table(LOG)?.retain(|_, _| false)?;
            IDENTITY.put(transaction, &Identity { id, ..self.identity })?;
            FORMATION.put(transaction, &Formation::Decided(Charter { cluster: ClusterId::random(), founders }))?;
            ADDRESSES.put(transaction, &BTreeMap::new())?;
            VOTE.put(transaction, &Vote { leader_id, committed: true }.into())?;
            COMMITTED.put(transaction, &Some(last.into()))?;
            PURGED.put(transaction, &last.into())?;
            SNAPSHOT_INDEX.put(transaction, &Some(last.index))?;
            SNAPSHOT.put(transaction, &record::Snapshot::from(&snapshot))
        })
    }

    fn replay(directory: Directory, database: &Database) -> Result<Self, redb::Error> {
        let transaction = database.begin_read()?;
        let slots = transaction.open_table(SLOTS)?;
        let identity = IDENTITY.get(&slots)?.ok_or(io::Error::other("it holds no node"))?;
        let snapshot = SNAPSHOT.get(&slots)?.map(Snapshot::try_from).transpose()?;
        let (meta, mut ledger) = snapshot.map(|found| (found.meta, found.snapshot)).unwrap_or_default();
        let mut members = meta.last_membership.membership().clone();
        let mut committed = ledger.state.revision;
        let committed_index = COMMITTED.get(&slots)?.flatten().map(|id| id.index);
        for row in transaction.open_table(LOG)?.range(meta.last_log_id.map_or(0, |id| id.index + 1)..)? {
            let entry = LogEntry::try_from(codec::decode::<record::LogEntry>(row?.1.value())?)?;
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(command) => _ = ledger.apply(&command),
                EntryPayload::Membership(membership) => members = membership,
            }
            if Some(entry.log_id.index) <= committed_index {
                committed = ledger.state.revision;
            }
        }
        let mut others: Vec<_> =
            members.nodes().filter(|(id, _)| **id != identity.id).map(|(_, node)| node.name.clone()).collect();
        others.sort();
        Ok(Self { name: identity.name.clone(), others, committed, state: ledger.state, identity, directory })
    }
}
