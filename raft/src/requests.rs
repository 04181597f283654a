//! Linearizable reads and conditional writes, through whichever node leads.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use crate::change::Change;
use crate::ids::{NodeId, Revision};
use crate::replica::Replica;
use crate::state::{Command, Entry, Note, Outcome, State};
use crate::transport::{CallError, Reply, Request};

/// Long enough to ride out an election.
const READ_TIMEOUT: Duration = Duration::from_secs(6);
const WRITE_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// No leader with a majority behind it could be reached. Nothing was changed.
#[derive(Debug, thiserror::Error)]
pub struct NoQuorum {
    /// The names of the voters. Empty on a node that has not joined a cluster.
    pub voters: Vec<String>,
}

impl fmt::Display for NoQuorum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, names) = (self.voters.len(), self.voters.join(", "));
        match count {
            0 => f.write_str("no quorum: this node has not joined a cluster yet"),
            _ => write!(f, "no quorum: {} of the {count} voters ({names}) must be up and in touch", count / 2 + 1),
        }
    }
}

/// Why a write did not certainly succeed.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error(transparent)]
    NoQuorum(#[from] NoQuorum),
    /// Another write came first. Nothing was changed.
    #[error("the cluster has moved on to revision {current}")]
    Conflict { current: Revision },
    #[error("the leader was lost after the change was sent, so it may or may not take effect")]
    Unknown,
    /// Nothing was changed.
    #[error("the disk of the leader, {leader}, is full")]
    DiskFull { leader: String },
}

impl Replica {
    /// A state at least as new as every write that finished before this call.
    pub async fn read(&self) -> Result<Arc<State>, NoQuorum> {
        let read = async {
            let index = loop {
                match self.ask_leader(Request::ReadIndex, READ_TIMEOUT / 3).await {
                    Ok(Reply::ReadIndex(index)) => break index,
                    _ => sleep(RETRY_PAUSE).await,
                }
            };
            self.0.raft.wait(None).applied_index_at_least(Some(index), "read").await
        };
        match timeout_at(Instant::now() + READ_TIMEOUT, read).await {
            Ok(Ok(_)) => Ok(self.state()),
            _ => Err(self.no_quorum()),
        }
    }

    /// Replaces the entries of `base`, provided that it is still the newest revision. Only what differs is sent, and
    /// if nothing does, no revision is made.
    pub async fn write(&self, base: &State, entries: &[Entry], note: Note) -> Result<Revision, WriteError> {
        let change = Change::between(&base.entries, entries);
        if change.is_empty() {
            return Ok(base.revision);
        }
        // The note's id makes it safe to send the command again when its fate is unknown.
        let request = Request::Propose(Command::Change { note, base: base.revision, change });
        let deadline = Instant::now() + WRITE_TIMEOUT;
        let mut in_doubt = false;
        while Instant::now() < deadline {
            match self.ask_leader(request.clone(), deadline - Instant::now()).await {
                Ok(Reply::Proposed(Some(Outcome::Applied(revision)))) => return Ok(revision),
                Ok(Reply::Proposed(Some(Outcome::Conflict { current }))) => {
                    return Err(WriteError::Conflict { current });
                }
                Ok(Reply::DiskFull { name }) if !in_doubt => return Err(WriteError::DiskFull { leader: name }),
                Ok(Reply::NotLeader | Reply::DiskFull { .. }) => {}
                Ok(_) | Err(CallError::NoAnswer(_)) => in_doubt = true,
                Err(_) => {}
            }
            sleep(RETRY_PAUSE).await;
        }
        Err(if in_doubt { WriteError::Unknown } else { self.no_quorum().into() })
    }

    /// Gives up as soon as another node leads: the old one may never answer.
    pub(crate) async fn ask_leader(&self, request: Request, patience: Duration) -> Result<Reply, CallError> {
        let Some(leader) = self.metrics().current_leader else { return Ok(Reply::NotLeader) };
        tokio::select! {
            reply = self.call(leader, request, patience) => reply,
            () = self.replaced(leader) => Err(CallError::NoAnswer(std::io::Error::other("the leader changed"))),
        }
    }

    pub(crate) async fn replaced(&self, leader: NodeId) {
        let wait = self.0.raft.wait(None);
        let _ = wait.metrics(|now| now.current_leader.is_some_and(|other| other != leader), "new leader").await;
    }

    pub(crate) fn no_quorum(&self) -> NoQuorum {
        NoQuorum { voters: self.voter_names() }
    }
}
