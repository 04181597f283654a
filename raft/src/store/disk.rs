//! The database's file, which waits for room when the disk is full.
//!
//! After an error, redb and Raft would both stop until a restart. This way they stand still, and go on by themselves.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use redb::{BackendError, StorageBackend};

const RETRY_EVERY: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Disk {
    pub file: File,
    /// The directory, locked against other processes.
    pub _lock: File,
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.file.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(patiently(|| self.file.set_len(len))?)
    }

    /// A sync that failed may have dropped its data, so it is never repeated.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(patiently(|| self.file.write_all_at(data, offset))?)
    }
}

fn patiently(write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let is_full = |result: &io::Result<()>| {
        result.as_ref().is_err_and(|error| matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
    };
    let mut result = write();
    if is_full(&result) {
        tracing::error!("the data directory's disk is full; this node takes no part in changes until there is room");
    }
    while is_full(&result) {
        std::thread::sleep(RETRY_EVERY);
        result = write();
    }
    result
}
