//! The Raft log and vote.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use redb::ReadableTable;

use super::{COMMITTED, LOG, PURGED, SLOTS, Store, VOTE};
use crate::types::{LogEntry, LogId, Types, Vote};
use crate::{codec, record};

/// openraft limits a batch by count alone, and one entry can hold a whole config.
const MAX_BATCH_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Log(pub Store);

impl Log {
    /// Stops after the entry that uses up `budget`.
    async fn entries(&self, range: (Bound<u64>, Bound<u64>), mut budget: usize) -> io::Result<Vec<LogEntry>> {
        let read = self.0.read(move |transaction| {
            let mut entries = Vec::new();
            for row in transaction.open_table(LOG)?.range(range)? {
                let bytes = row?.1;
                entries.push(codec::decode::<record::LogEntry>(bytes.value())?.try_into()?);
                budget = budget.saturating_sub(bytes.value().len());
                if budget == 0 {
                    break;
                }
            }
            Ok(entries)
        });
        read.await
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<LogEntry>> {
        self.entries((range.start_bound().cloned(), range.end_bound().cloned()), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<LogEntry>> {
        self.entries((Bound::Included(start), Bound::Excluded(end)), MAX_BATCH_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.get(VOTE).await?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let read = self.0.read(|transaction| {
            let purged = PURGED.get(&transaction.open_table(SLOTS)?)?;
            let log = transaction.open_table(LOG)?;
            let last = log.last()?.map(|(_, bytes)| codec::decode::<record::LogEntry>(bytes.value())).transpose()?;
            let last = last.map(|entry| entry.id).or(purged);
            Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
        });
        read.await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.0.put(VOTE, (*vote).into()).await
    }

    /// openraft waits for this before it applies, so a node never restarts behind a revision that it has served.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.0.put(COMMITTED, committed.map(Into::into)).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.0.get(COMMITTED).await?.flatten().map(Into::into))
    }

    async fn append<I: IntoIterator<Item = LogEntry> + Send>(
        &mut self,
        entries: I,
        flushed: IOFlushed<Types>,
    ) -> io::Result<()> {
        let entries: Vec<record::LogEntry> = entries.into_iter().map(Into::into).collect();
        let write = self.0.write(move |transaction| {
            let mut log = transaction.open_table(LOG)?;
            for entry in &entries {
                log.insert(entry.id.index, &*codec::encode(entry)?)?;
            }
            Ok(())
        });
        write.await?;
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.map_or(0, |last| last.index + 1);
        self.0.write(move |transaction| Ok(transaction.open_table(LOG)?.retain_in(from.., |_, _| false)?)).await
    }

    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        let write = self.0.write(move |transaction| {
            PURGED.put(transaction, &through.into())?;
            Ok(transaction.open_table(LOG)?.retain_in(..=through.index, |_, _| false)?)
        });
        write.await
    }
}
