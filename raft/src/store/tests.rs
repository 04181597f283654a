use openraft::storage::RaftLogStorageExt;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{RaftLogReader, StorageError};
use tempfile::TempDir;

use super::*;
use crate::Revision;
use crate::change::Change;
use crate::state::{Command, Entry, Note};
use crate::types::{LogEntry, LogId, Types};

struct OnDisk;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let store = Store::open(directory.path(), "a").unwrap();
        Ok((directory, Log(store.clone()), Machine::load(store).await.unwrap()))
    }
}

pub(super) fn log_entry(index: u64, text: &str) -> LogEntry {
    let change = Change::between(&[], &[Entry { kind: "route".into(), id: "r".into(), text: text.into() }]);
    let leader_id = crate::types::LeaderId { term: 2, node_id: 7.into() };
    let command = Command::Change {
        note: Note { id: 9, author: "me".into(), action: "put".into(), time: 8 },
        base: Revision(4),
        change,
    };
    LogEntry { log_id: LogId { leader_id, index }, payload: openraft::EntryPayload::Normal(command) }
}

#[tokio::test]
async fn passes_the_storage_suite_of_openraft() {
    Suite::test_all(OnDisk).await.unwrap();
}

#[tokio::test]
async fn a_batch_is_limited_in_bytes_and_never_empty() {
    let (_directory, mut log, _) = OnDisk.build().await.unwrap();
    let sizes = [600_000, 600_000, 3_000_000, 1];
    log.blocking_append((0..).zip(sizes).map(|(index, size)| log_entry(index, &"x".repeat(size)))).await.unwrap();
    assert_eq!(log.limited_get_log_entries(0, 4).await.unwrap().len(), 2);
    assert_eq!(log.limited_get_log_entries(2, 4).await.unwrap().len(), 1);
}

#[test]
fn format_1_of_a_log_entry_does_not_drift() {
    let record = record::LogEntry::from(log_entry(3, "text"));
    let bytes = b"\x01\x02\x07\x03\x01\x00\x09\x02me\x03put\x08\x04\x00\x01\x00\x05route\x01r\x04text";
    assert_eq!(codec::encode(&record).unwrap(), bytes);
    assert_eq!(codec::decode::<record::LogEntry>(bytes).unwrap(), record);
    let later = codec::decode::<record::LogEntry>(b"\x02abc").unwrap_err();
    assert!(later.to_string().contains("has format 2"), "{later}");
}

#[test]
fn identity_outlives_a_restart_and_its_generation_grows() {
    let directory = TempDir::new().unwrap();
    let first = Store::open(directory.path(), "a").unwrap().identity().clone();
    let second = Store::open(directory.path(), "b").unwrap().identity().clone();
    assert_eq!((second.id, second.name.as_str()), (first.id, "a"));
    assert!(second.generation > first.generation);
}

#[test]
fn a_directory_in_use_damaged_or_of_a_later_format_is_refused_untouched() {
    let directory = TempDir::new().unwrap();
    let (path, database) = (directory.path(), directory.path().join("raft.redb"));
    let held = Store::open(path, "a").unwrap();
    assert!(matches!(Store::open(path, "a"), Err(OpenError::InUse { .. })));
    drop(held);

    std::fs::write(&database, [7; 9000]).unwrap();
    assert!(matches!(Store::open(path, "a"), Err(OpenError::Damaged { .. })));
    std::fs::write(path.join("format"), "covey data directory, format 2\n").unwrap();
    assert!(matches!(Store::open(path, "a"), Err(OpenError::UnknownFormat { .. })));
    assert_eq!(std::fs::read(database).unwrap(), [7; 9000]);
}
