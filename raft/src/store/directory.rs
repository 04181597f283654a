//! The files of a data directory.
//!
//! The format stands in a text file of its own, so that a directory from a later version is refused before anything in
//! it is opened for writing.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use redb::{Builder, Database, DatabaseError};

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
         node again, and it will rejoin",
        path.display()
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("cannot use the data directory {}", path.display())]
    Io { path: PathBuf, source: io::Error },
}

pub(super) fn open(path: &Path, builder: &Builder) -> Result<Database, OpenError> {
    let io_error = |source| OpenError::Io { path: path.into(), source };
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(io_error)?;
    match fs::read(path.join(FORMAT_FILE)) {
        Ok(found) if found.trim_ascii() == FORMAT.as_bytes() => {}
        Ok(found) => {
            let found = String::from_utf8_lossy(found.trim_ascii()).chars().take(80).collect();
            return Err(OpenError::UnknownFormat { path: path.into(), found });
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => write_format(path).map_err(io_error)?,
        Err(error) => return Err(io_error(error)),
    }
    let database = builder.create(path.join(DATABASE_FILE)).map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => OpenError::InUse { path: path.into() },
        DatabaseError::Storage(redb::StorageError::Io(error)) if error.raw_os_error().is_some() => io_error(error),
        other => OpenError::Damaged { path: path.into(), cause: other.to_string() },
    })?;
    // A synced file can still vanish in a power cut until the directories above it are synced too.
    File::open(path).and_then(|directory| directory.sync_all()).map_err(io_error)?;
    if let Ok(parent) = File::open(path.join("..")) {
        parent.sync_all().map_err(io_error)?;
    }
    Ok(database)
}

fn write_format(path: &Path) -> io::Result<()> {
    let draft = path.join(FORMAT_FILE).with_extension("new");
    let mut file = File::create(&draft)?;
    writeln!(file, "{FORMAT}")?;
    file.sync_all()?;
    fs::rename(draft, path.join(FORMAT_FILE))
}
