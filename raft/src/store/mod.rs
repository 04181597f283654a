//! A node's durable state, in one redb database.
//!
//! Every write is on disk before it returns. The entries themselves live in memory: a start loads the last snapshot and
//! replays the log up to the last commit it knew of, which takes no quorum.

mod directory;
mod disk;
mod log;
mod machine;
#[cfg(test)]
mod power_cut;
mod recovery;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bincode::{Decode, Encode};
use directory::Directory;
pub use directory::OpenError;
pub(crate) use log::Log;
pub(crate) use machine::Machine;
pub use recovery::Recovery;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use crate::formation::Formation;
use crate::ids::NodeId;
use crate::{codec, record};

/// The database is read at start-up and for followers that lag, so it needs little cache.
const CACHE_BYTES: usize = 2 << 20;

/// What must stay free on the disk for a write to be accepted.
const RESERVE_BYTES: u64 = 8 << 20;

const LOG: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("log");
const SLOTS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("slots");

const IDENTITY: Slot<Identity> = Slot::new("identity");
const VOTE: Slot<record::Vote> = Slot::new("vote");
const COMMITTED: Slot<Option<record::LogId>> = Slot::new("committed");
const PURGED: Slot<record::LogId> = Slot::new("purged");
const SNAPSHOT: Slot<record::Snapshot> = Slot::new("snapshot");
const SNAPSHOT_INDEX: Slot<Option<u64>> = Slot::new("snapshot-index");
pub(crate) const FORMATION: Slot<Formation> = Slot::new("formation");
pub(crate) const ADDRESSES: Slot<BTreeMap<NodeId, SocketAddr>> = Slot::new("addresses");

/// Who a node is.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Identity {
    pub id: NodeId,
    pub name: String,
    /// Grows with each start, whatever the clock does.
    pub generation: u64,
}

/// An open data directory.
#[derive(Clone)]
pub struct Store {
    database: Arc<Database>,
    identity: Identity,
    /// Absent in memory.
    path: Option<Arc<Path>>,
}

impl Store {
    /// Opens or creates a data directory, and holds it against other processes. A new node is called `name_if_new`.
    pub fn open(path: &Path, name_if_new: &str) -> Result<Self, OpenError> {
        let opened = Directory::create(path)?.open(Database::builder().set_cache_size(CACHE_BYTES));
        let store = opened.and_then(|database| Self::begin(database, name_if_new));
        Ok(Self { path: Some(path.into()), ..store.map_err(|source| OpenError::Io { path: path.into(), source })? })
    }

    /// A store that ends with the process.
    pub fn in_memory(name: &str) -> io::Result<Self> {
        let backend = redb::backends::InMemoryBackend::new();
        let database = Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(backend);
        Self::begin(database.map_err(io::Error::other)?, name)
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// A write lands in the log, in a snapshot and in the history, and redb copies what it changes.
    pub(crate) fn has_room_for(&self, bytes: usize) -> bool {
        let disk = self
            .path
            .as_ref()
            .and_then(|path| nix::sys::statvfs::statvfs(&**path).ok())
            .filter(|disk| disk.blocks() > 0);
        disk.is_none_or(|disk| disk.blocks_available() * disk.fragment_size() >= RESERVE_BYTES + 4 * bytes as u64)
    }

    fn begin(database: Database, name: &str) -> io::Result<Self> {
        let identity = commit(&database, |transaction| {
            transaction.open_table(LOG)?;
            let stored = IDENTITY.get(&transaction.open_table(SLOTS)?)?;
            let mut identity = stored.unwrap_or(Identity { id: NodeId::random(), name: name.into(), generation: 0 });
            // The clock keeps a directory restored from a copy ahead of the starts that the copy has not seen.
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            identity.generation = now.max(identity.generation + 1);
            IDENTITY.put(transaction, &identity)?;
            Ok(identity)
        })?;
        Ok(Self { database: Arc::new(database), identity, path: None })
    }

    pub(crate) async fn get<T: Record>(&self, slot: Slot<T>) -> io::Result<Option<T>> {
        self.read(move |transaction| slot.get(&transaction.open_table(SLOTS)?)).await
    }

    pub(crate) async fn put<T: Record>(&self, slot: Slot<T>, value: T) -> io::Result<()> {
        self.write(move |transaction| slot.put(transaction, &value)).await
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error> + Send + 'static,
    ) -> io::Result<T> {
        let database = self.database.clone();
        tokio::task::spawn_blocking(move || read(&database.begin_read()?)).await?.map_err(into_io)
    }

    async fn write(
        &self,
        write: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error> + Send + 'static,
    ) -> io::Result<()> {
        let database = self.database.clone();
        tokio::task::spawn_blocking(move || commit(&database, write)).await?
    }
}

fn commit<T>(database: &Database, write: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>) -> io::Result<T> {
    let attempt = || {
        let mut transaction = database.begin_write()?;
        transaction.set_durability(redb::Durability::Immediate)?;
        // Without this, damage to the last commit would pass for a torn write, and be rolled back without a word.
        transaction.set_two_phase_commit(true);
        let result = write(&transaction)?;
        transaction.commit()?;
        Ok(result)
    };
    attempt().map_err(into_io)
}

/// Fails at any record that this version cannot read.
fn read_everything(database: &Database) -> Result<(), redb::Error> {
    let transaction = database.begin_read()?;
    let slots = match transaction.open_table(SLOTS) {
        // The first start was cut short.
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(()),
        slots => slots?,
    };
    let _ = (IDENTITY.get(&slots)?, VOTE.get(&slots)?, COMMITTED.get(&slots)?, PURGED.get(&slots)?);
    let _ = (SNAPSHOT.get(&slots)?, SNAPSHOT_INDEX.get(&slots)?, FORMATION.get(&slots)?, ADDRESSES.get(&slots)?);
    for row in transaction.open_table(LOG)?.iter()? {
        codec::decode::<record::LogEntry>(row?.1.value())?;
    }
    Ok(())
}

fn into_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

pub(crate) trait Record: Encode + Decode<()> + Send + 'static {}

impl<T: Encode + Decode<()> + Send + 'static> Record for T {}

/// A named place for one record of one type.
pub(crate) struct Slot<T>(&'static str, PhantomData<fn() -> T>);

impl<T: Record> Slot<T> {
    const fn new(name: &'static str) -> Self {
        Self(name, PhantomData)
    }

    fn get(&self, slots: &impl ReadableTable<&'static str, &'static [u8]>) -> Result<Option<T>, redb::Error> {
        Ok(slots.get(self.0)?.map(|bytes| codec::decode(bytes.value())).transpose()?)
    }

    fn put(&self, transaction: &WriteTransaction, value: &T) -> Result<(), redb::Error> {
        transaction.open_table(SLOTS)?.insert(self.0, &*codec::encode(value)?)?;
        Ok(())
    }
}
