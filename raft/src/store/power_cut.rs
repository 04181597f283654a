//! The store on a disk that loses what was not synced. Killing a process loses nothing, so only this tests our syncs.

use std::sync::Mutex;

use openraft::RaftLogReader;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use redb::{BackendError, StorageBackend};

use super::tests::log_entry;
use super::*;
use crate::types::{LeaderId, LogEntry, LogId, SnapshotMeta, Vote};

const SECTOR: usize = 512;

#[derive(Clone, Debug, Default)]
struct Forgetful(Arc<Mutex<Platter>>);

#[derive(Debug, Default)]
struct Platter {
    written: Vec<u8>,
    synced: Vec<u8>,
    /// What a power cut just before each sync could have left: of the unsynced sectors, some.
    torn: Vec<Vec<u8>>,
}

impl StorageBackend for Forgetful {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().unwrap().written.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        out.copy_from_slice(&self.0.lock().unwrap().written[offset as usize..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.lock().unwrap().written.resize(len as usize, 0);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.lock().unwrap().written[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let Platter { written, synced, torn } = &mut *self.0.lock().unwrap();
        let mut image = synced.clone();
        let mut random = StdRng::seed_from_u64((torn.len() + written.len()) as u64);
        image.resize(written.len(), 0);
        let sectors = image.chunks_mut(SECTOR).zip(written.chunks(SECTOR));
        sectors.filter(|(old, new)| old != new && random.random()).for_each(|(old, new)| old.copy_from_slice(new));
        torn.push(image);
        synced.clone_from(written);
        Ok(())
    }
}

type Contents = (NodeId, Option<Vote>, Option<LogId>, Vec<LogId>, Option<LogId>, Option<LogId>);

async fn contents(store: Store) -> Contents {
    let (mut log, mut machine) = (Log(store.clone()), Machine::load(store.clone()).await.unwrap());
    let entries: Vec<LogEntry> = log.try_get_log_entries(..).await.unwrap();
    (
        store.identity.id,
        log.read_vote().await.unwrap(),
        log.read_committed().await.unwrap(),
        entries.iter().map(|entry| entry.log_id).collect(),
        log.get_log_state().await.unwrap().last_purged_log_id,
        machine.applied_state().await.unwrap().0,
    )
}

/// Through the checks that a start makes, since a power cut must not pass for damage.
async fn after_restart(image: Vec<u8>) -> Contents {
    contents(Store::begin(directory::checked_copy(image).unwrap(), "other").unwrap()).await
}

#[tokio::test]
async fn a_power_cut_loses_nothing_that_was_acknowledged_and_leaves_no_write_half_done() {
    let disk = Forgetful::default();
    let store = Store::begin(Database::builder().create_with_backend(disk.clone()).unwrap(), "a").unwrap();
    let (mut log, mut machine) = (Log(store.clone()), Machine::load(store.clone()).await.unwrap());
    let (mut before, mut cuts) = (contents(store.clone()).await, 0);
    disk.0.lock().unwrap().torn.clear();
    for step in 0..24 {
        let first = step / 6 * 3;
        let id = |offset| log_entry(first + offset, "").log_id;
        match step % 6 {
            0 => log.save_vote(&Vote { leader_id: LeaderId { term: step, node_id: 7.into() }, committed: true }).await,
            1 => log
                .blocking_append((first..first + 5).map(|index| log_entry(index, &"x".repeat(3000))))
                .await
                .map_err(io::Error::other),
            2 => log.truncate_after(Some(id(2))).await,
            3 => log.save_committed(Some(id(2))).await,
            4 => {
                machine
                    .install_snapshot(
                        &SnapshotMeta { last_log_id: Some(id(1)), ..Default::default() },
                        Default::default(),
                    )
                    .await
            }
            _ => log.purge(id(1)).await,
        }
        .unwrap();
        let after = contents(store.clone()).await;
        let (synced, torn) =
            disk.0.lock().map(|mut disk| (disk.synced.clone(), std::mem::take(&mut disk.torn))).unwrap();
        assert!(after != before && after_restart(synced).await == after, "step {step}");
        for image in torn {
            assert!([&before, &after].contains(&&after_restart(image).await), "step {step}");
            cuts += 1;
        }
        before = after;
    }
    assert!(cuts >= 24);
}
