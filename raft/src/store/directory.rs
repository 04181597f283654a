//! The files of a data directory.
//!
//! Nothing in it is written to until its format is known and a copy of its database, in memory, has passed every check.

use std::error::Error;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use redb::backends::InMemoryBackend;
use redb::{Builder, Database, StorageBackend};

use super::disk::Disk;

const FORMAT_FILE: &str = "format";
const FORMAT: &str = "covey data directory, format 1";
const DATABASE_FILE: &str = "raft.redb";

/// Why a data directory cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another process is using the data directory {}; each node needs one of its own", path.display())]
    InUse { path: PathBuf },
    #[error(
        "{} says {found:?}, and this version of Covey reads {FORMAT:?}; run the version that wrote it, or a later one",
        path.join(FORMAT_FILE).display()
    )]
    UnknownFormat { path: PathBuf, found: String },
    #[error(
        "the data directory {} is damaged ({cause}); if the rest of the cluster is well, move it aside and start this \
         node again, and it will rejoin; if not, use `covey recover` on another node or `covey snapshot restore`",
        path.display()
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("cannot use the data directory {}", path.display())]
    Io { path: PathBuf, source: io::Error },
}

/// A directory that this process holds, and that has been found sound.
pub(super) struct Directory {
    pub path: PathBuf,
    lock: File,
}

impl Directory {
    /// Also gives the copy that was checked, unless there is no database yet.
    pub fn inspect(path: &Path) -> Result<(Self, Option<Database>), OpenError> {
        let io_error = |source| OpenError::Io { path: path.into(), source };
        let lock = File::open(path).map_err(io_error)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse { path: path.into() },
            TryLockError::Error(error) => io_error(error),
        })?;
        if let Some(found) = read_if_present(&path.join(FORMAT_FILE)).map_err(io_error)?
            && found.trim_ascii() != FORMAT.as_bytes()
        {
            let found = String::from_utf8_lossy(found.trim_ascii()).chars().take(80).collect();
            return Err(OpenError::UnknownFormat { path: path.into(), found });
        }
        let bytes = read_if_present(&path.join(DATABASE_FILE)).map_err(io_error)?.filter(|bytes| !bytes.is_empty());
        // Some damage makes redb panic.
        let check = |bytes| std::panic::catch_unwind(move || checked_copy(bytes).map_err(|error| error.to_string()));
        let copy = bytes.map(|bytes| check(bytes).unwrap_or(Err("its pages do not fit together".into()))).transpose();
        Ok((Self { path: path.into(), lock }, copy.map_err(|cause| OpenError::Damaged { path: path.into(), cause })?))
    }

    pub fn create(path: &Path) -> Result<Self, OpenError> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .map_err(|source| OpenError::Io { path: path.into(), source })?;
        Ok(Self::inspect(path)?.0)
    }

    pub fn open(self, builder: &Builder) -> io::Result<Database> {
        if !self.path.join(FORMAT_FILE).exists() {
            write_format(&self.path)?;
        }
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).mode(0o600).open(self.path.join(DATABASE_FILE))?;
        // A synced file can still vanish in a power cut until the directories above it are synced too.
        self.lock.sync_all()?;
        if let Ok(parent) = File::open(self.path.join("..")) {
            parent.sync_all()?;
        }
        builder.create_with_backend(Disk { file, _lock: self.lock }).map_err(io::Error::other)
    }

    /// Copies the database to a file beside it.
    pub fn keep_copy(&self, name: &str) -> io::Result<()> {
        fs::copy(self.path.join(DATABASE_FILE), self.path.join(name))?;
        File::open(self.path.join(name))?.sync_all()
    }
}

pub(super) fn checked_copy(bytes: Vec<u8>) -> Result<Database, Box<dyn Error>> {
    let memory = InMemoryBackend::new();
    memory.set_len(bytes.len() as u64)?;
    memory.write(0, &bytes)?;
    drop(bytes);
    let mut database = Database::builder().set_cache_size(super::CACHE_BYTES).create_with_backend(memory)?;
    if !database.check_integrity()? {
        return Err("a checksum is wrong".into());
    }
    super::read_everything(&database)?;
    Ok(database)
}

fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        bytes => bytes.map(Some),
    }
}

fn write_format(path: &Path) -> io::Result<()> {
    let draft = path.join(FORMAT_FILE).with_extension("new");
    let mut file = File::create(&draft)?;
    writeln!(file, "{FORMAT}")?;
    file.sync_all()?;
    fs::rename(draft, path.join(FORMAT_FILE))
}
