//! Answers requests, from other nodes or from this one.

use std::error::Error;
use std::time::Duration;

use openraft::ReadPolicy;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use tokio::time::{Instant, timeout};

use crate::ids::NodeId;
use crate::replica::Replica;
use crate::state::Command;
use crate::transport::{Appended, CallError, Envelope, Reply, Request};

/// Nothing waits on a quorum for longer than this on a caller's behalf.
const MAX_WAIT: Duration = Duration::from_secs(30);

impl Replica {
    /// Sends a request to any node, this one included.
    pub(crate) async fn call(&self, to: NodeId, request: Request, patience: Duration) -> Result<Reply, CallError> {
        if to != self.id() {
            return self.0.peers.call(to, request, patience).await;
        }
        match timeout(patience, Box::pin(self.answer(to, request))).await {
            Ok(Ok(Reply::Refused(reason))) => Err(CallError::Refused(reason)),
            Ok(reply) => reply.map_err(|error| CallError::Refused(error.to_string())),
            Err(elapsed) => Err(CallError::NoAnswer(elapsed.into())),
        }
    }

    pub(crate) async fn receive(self, Envelope { cluster, from, from_address, to, request }: Envelope) -> Reply {
        let is_for_us = to.map_or(matches!(request, Request::Hello), |to| to == self.id());
        if !is_for_us {
            return Reply::Refused(format!("its address now belongs to another node, {}", self.identity().name));
        }
        // These two are how a node comes by a cluster in the first place.
        if !matches!(request, Request::Hello | Request::Found(_)) {
            if cluster.is_none() || cluster != self.cluster() {
                return Reply::Refused("it is not part of this cluster".into());
            }
            if matches!(request, Request::Join { .. }) && self.state().expelled.contains(&from) {
                return Reply::Expelled;
            }
            if let Some(client) = &self.0.peers.client {
                client.learn(from, from_address);
            }
        }
        self.answer(from, request).await.unwrap_or_else(|error| Reply::Refused(error.to_string()))
    }

    async fn answer(&self, from: NodeId, request: Request) -> Result<Reply, Box<dyn Error + Send + Sync>> {
        let raft = &self.0.raft;
        Ok(match request {
            Request::Hello => Reply::Hello(self.0.peers.charter.borrow().clone()),
            Request::Found(ask) => Reply::Found(self.0.founder.answer(ask).await?),
            Request::Append { vote, previous, entries, committed } => {
                let rpc = AppendEntriesRequest {
                    vote: vote.into(),
                    prev_log_id: previous.map(Into::into),
                    entries: entries.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
                    leader_commit: committed.map(Into::into),
                };
                let appended = match raft.append_entries(rpc).await? {
                    AppendEntriesResponse::Success => Appended::All,
                    AppendEntriesResponse::PartialSuccess(last) => Appended::Through(last.map(Into::into)),
                    AppendEntriesResponse::Conflict => Appended::Conflict,
                    AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(vote.into()),
                };
                if !matches!(appended, Appended::HigherVote(_)) {
                    self.0.heard_leader.send_replace(Some((from, Instant::now())));
                }
                Reply::Append(appended)
            }
            Request::Vote { trial, vote, last, transfer } => {
                let last_log_id = last.map(Into::into);
                let rpc = VoteRequest { vote: vote.into(), last_log_id, leadership_transfer: transfer };
                let answer = if trial { raft.pre_vote(rpc).await? } else { raft.vote(rpc).await? };
                let last = answer.last_log_id.map(Into::into);
                Reply::Vote { vote: answer.vote.into(), granted: answer.vote_granted, last }
            }
            Request::Snapshot { vote, snapshot } => Reply::Snapshot {
                vote: raft.install_full_snapshot(vote.into(), snapshot.try_into()?).await?.vote.into(),
            },
            Request::Report { until } => {
                let mut serving = self.0.serving.subscribe();
                let _ = timeout(MAX_WAIT, serving.wait_for(|serving| serving.has_dealt_with(until))).await;
                Reply::Report(self.report())
            }
            Request::Join { name } => timeout(MAX_WAIT, self.admit(from, name)).await.unwrap_or(Reply::NotLeader),
            Request::ReadIndex => match timeout(MAX_WAIT, raft.get_read_linearizer(ReadPolicy::ReadIndex)).await {
                Ok(Ok(linearizer)) => Reply::ReadIndex(linearizer.read_log_id().index()),
                _ => Reply::NotLeader,
            },
            Request::Propose(command) => self.propose(command).await,
            Request::Remove(node) => timeout(MAX_WAIT, self.expel(node)).await.unwrap_or(Reply::NotLeader),
            Request::HandOver(heir) => self.hand_over_to(heir).await,
            Request::Succession { vote, heir, last } => {
                let request = TransferLeaderRequest::new(vote.into(), heir, last.map(Into::into));
                raft.handle_transfer_leader(request).await??;
                Reply::Done
            }
            Request::Inquiry(question) => {
                Reply::Inquiry(self.0.informant.get().ok_or("it is starting")?(question).await)
            }
        })
    }

    /// A full disk would stall Raft, so a leader that is close to that leaves the write to another, or refuses it.
    pub(crate) async fn propose(&self, command: Command) -> Reply {
        if self.leader() == Some(self.id()) && !self.0.store.has_room_for(command.size()) {
            return match self.hand_over_to(None).await {
                Reply::Refused(_) => Reply::DiskFull { name: self.identity().name.clone() },
                _ => Reply::NotLeader,
            };
        }
        match timeout(MAX_WAIT, self.0.raft.client_write(command)).await {
            Ok(Ok(written)) => Reply::Proposed(written.data),
            // openraft gives this answer only before it appends.
            Ok(Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))) => Reply::NotLeader,
            _ => Reply::Proposed(None),
        }
    }
}
