//! Applies committed log entries, and takes and installs snapshots.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::watch;

use super::{SLOTS, SNAPSHOT, SNAPSHOT_INDEX, Store};
use crate::record;
use crate::state::{Ledger, State};
use crate::types::{LogId, Snapshot, SnapshotMeta, StoredMembership, Types};

/// A clone is cheap and frozen in time, which makes it its own snapshot builder.
#[derive(Clone)]
pub(crate) struct Machine {
    store: Store,
    meta: SnapshotMeta,
    ledger: Ledger,
    published: watch::Sender<Arc<State>>,
}

impl Machine {
    /// Starts from the last snapshot.
    pub async fn load(store: Store) -> io::Result<Self> {
        let (meta, ledger) =
            stored_snapshot(&store).await?.map(|found| (found.meta, found.snapshot)).unwrap_or_default();
        Ok(Self { published: watch::Sender::new(Arc::clone(&ledger.state)), store, meta, ledger })
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<State>> {
        self.published.subscribe()
    }

    fn publish(&self) {
        if !Arc::ptr_eq(&self.published.borrow(), &self.ledger.state) {
            self.published.send_replace(self.ledger.state.clone());
        }
    }

    /// A snapshot that was being built while a newer one was installed must not replace it.
    async fn save_unless_older(&self, snapshot: &Snapshot) -> io::Result<()> {
        let record = record::Snapshot::from(snapshot);
        let write = self.store.write(move |transaction| {
            let index = record.last_applied.map(|id| id.index);
            let stored_index = SNAPSHOT_INDEX.get(&transaction.open_table(SLOTS)?)?.flatten();
            if index >= stored_index {
                SNAPSHOT.put(transaction, &record)?;
                SNAPSHOT_INDEX.put(transaction, &index)?;
            }
            Ok(())
        });
        write.await
    }
}

async fn stored_snapshot(store: &Store) -> io::Result<Option<Snapshot>> {
    store.get(SNAPSHOT).await?.map(TryInto::try_into).transpose()
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Ledger;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((self.meta.last_log_id, self.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.meta.last_log_id = Some(entry.log_id);
            let outcome = match entry.payload {
                EntryPayload::Blank => None,
                EntryPayload::Normal(command) => Some(self.ledger.apply(&command)),
                EntryPayload::Membership(membership) => {
                    self.meta.last_membership = StoredMembership::new(Some(entry.log_id), membership);
                    None
                }
            };
            self.publish();
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, ledger: Ledger) -> io::Result<()> {
        let snapshot = Snapshot { meta: meta.clone(), snapshot: ledger };
        self.save_unless_older(&snapshot).await?;
        (self.meta, self.ledger) = (snapshot.meta, snapshot.snapshot);
        tracing::info!("caught up by snapshot, to revision {}", self.ledger.state.revision);
        self.publish();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        stored_snapshot(&self.store).await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Ledger;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let snapshot = Snapshot { meta: self.meta.clone(), snapshot: self.ledger.clone() };
        self.save_unless_older(&snapshot).await?;
        Ok(snapshot)
    }
}
