//! Sends openraft's messages over our transport.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use tokio::sync::watch;

use crate::formation::Charter;
use crate::ids::{ClusterId, NodeId};
use crate::state::Ledger;
use crate::transport::{Appended, CallError, Client, Reply, Request};
use crate::types::{Profile, Snapshot, Types, Vote};

/// openraft suggests the heartbeat interval, within which a large entry and its fsync might never fit.
const PATIENCE: Duration = Duration::from_secs(3);
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(30);

/// The other nodes, as this one reaches them.
#[derive(Clone)]
pub(crate) struct Peers {
    /// Absent on a node that has no cluster port.
    pub client: Option<Arc<Client>>,
    pub charter: watch::Receiver<Option<Charter>>,
}

impl Peers {
    pub fn cluster(&self) -> Option<ClusterId> {
        self.charter.borrow().as_ref().map(|charter| charter.cluster)
    }

    pub async fn call(&self, to: NodeId, request: Request, patience: Duration) -> Result<Reply, CallError> {
        let client = self.client.as_ref().ok_or(CallError::NoAddress)?;
        let address = client.address(to).ok_or(CallError::NoAddress)?;
        client.call(self.cluster(), Some(to), address, request, patience).await
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Link;

    async fn new_client(&mut self, to: NodeId, _: &Profile) -> Link {
        Link { peers: self.clone(), to }
    }
}

pub(crate) struct Link {
    peers: Peers,
    to: NodeId,
}

impl Link {
    /// openraft abandons a heartbeat after one interval. The call runs on in a task, or a link with a long round trip
    /// would never get past its handshake.
    async fn call(&self, request: Request, patience: Duration) -> Result<Reply, Unreachable<Types>> {
        let (peers, to) = (self.peers.clone(), self.to);
        let call = tokio::spawn(async move { peers.call(to, request, patience).await });
        call.await.map_err(|error| Unreachable::new(&error))?.map_err(|error| Unreachable::new(&error))
    }

    async fn ask_vote(&self, trial: bool, rpc: VoteRequest<Types>) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let last = rpc.last_log_id.map(Into::into);
        let request = Request::Vote { trial, vote: rpc.vote.into(), last, transfer: rpc.leadership_transfer };
        let Reply::Vote { vote, granted, last } = self.call(request, PATIENCE).await? else {
            return Err(unexpected().into());
        };
        Ok(VoteResponse { vote: vote.into(), vote_granted: granted, last_log_id: last.map(Into::into) })
    }
}

fn unexpected() -> Unreachable<Types> {
    Unreachable::new(&CallError::unexpected())
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Ledger;

    async fn append_entries(
        &mut self,
        rpc: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = Request::Append {
            vote: rpc.vote.into(),
            previous: rpc.prev_log_id.map(Into::into),
            entries: rpc.entries.into_iter().map(Into::into).collect(),
            committed: rpc.leader_commit.map(Into::into),
        };
        let Reply::Append(appended) = self.call(request, PATIENCE).await? else { return Err(unexpected().into()) };
        Ok(match appended {
            Appended::All => AppendEntriesResponse::Success,
            Appended::Through(last) => AppendEntriesResponse::PartialSuccess(last.map(Into::into)),
            Appended::Conflict => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => AppendEntriesResponse::HigherVote(vote.into()),
        })
    }

    async fn vote(&mut self, rpc: VoteRequest<Types>, _: RPCOption) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(false, rpc).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(true, rpc).await
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (vote, last) = ((*rpc.from_leader()).into(), rpc.last_log_id().map(|&id| id.into()));
        self.call(Request::Succession { vote, heir: *rpc.to_node_id(), last }, PATIENCE).await?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let request = Request::Snapshot { vote: vote.into(), snapshot: (&snapshot).into() };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            reply = self.call(request, SNAPSHOT_PATIENCE) => match reply? {
                Reply::Snapshot { vote } => Ok(SnapshotResponse { vote: vote.into() }),
                _ => Err(unexpected().into()),
            },
        }
    }
}
