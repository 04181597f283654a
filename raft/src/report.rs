//! What a node tells the others of itself when they ask. None of it goes through the log.

use std::time::Duration;

use bincode::{Decode, Encode};
use futures_util::future::BoxFuture;

use crate::ids::{NodeId, Revision};
use crate::replica::Replica;
use crate::transport::{CallError, Reply, Request, Tls};

/// What a node has made of the replicated state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Serving {
    pub revision: Revision,
    /// A later revision that the node cannot use, and why.
    pub stuck: Option<(Revision, String)>,
}

impl Serving {
    pub(crate) fn has_dealt_with(&self, revision: Revision) -> bool {
        self.revision >= revision || self.stuck.as_ref().is_some_and(|(failed, _)| *failed >= revision)
    }
}

/// A node's account of itself.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Report {
    pub serving: Serving,
    /// Whether it leads, with a majority behind it.
    pub leading: bool,
    pub term: u64,
    /// Why it cannot take part in writes.
    pub fault: Option<String>,
    /// As given to [`Replica::set_secrets`].
    pub secrets: String,
}

pub(crate) type Informant = Box<dyn Fn(String) -> BoxFuture<'static, String> + Send + Sync>;

impl Replica {
    /// Records what this node serves, for its [`Report`].
    pub fn set_serving(&self, serving: Serving) {
        self.0.serving.send_replace(serving);
    }

    pub fn report(&self) -> Report {
        let metrics = self.metrics();
        let fault = match &metrics.running_state {
            Err(fault) => Some(format!("Raft has stopped: {fault}")),
            Ok(()) if !self.0.store.has_room_for(0) => Some("its disk is full".into()),
            Ok(()) => None,
        };
        Report {
            serving: self.0.serving.borrow().clone(),
            leading: self.leader() == Some(self.id()),
            term: metrics.current_term,
            fault,
            secrets: self.0.tls.as_ref().map(Tls::label).unwrap_or_default(),
        }
    }

    /// Asks a member for its report, once it serves `until` or has failed to.
    pub async fn report_of(&self, node: NodeId, until: Revision, patience: Duration) -> Result<Report, CallError> {
        match self.call(node, Request::Report { until }, patience).await? {
            Reply::Report(report) => Ok(report),
            _ => Err(CallError::unexpected()),
        }
    }

    /// Only the first call counts.
    pub fn answer_inquiries(&self, informant: impl Fn(String) -> BoxFuture<'static, String> + Send + Sync + 'static) {
        let _ = self.0.informant.set(Box::new(informant));
    }

    /// Asks whatever a node has given to [`Self::answer_inquiries`].
    pub async fn inquire(&self, node: NodeId, question: String, patience: Duration) -> Result<String, CallError> {
        match self.call(node, Request::Inquiry(question), patience).await? {
            Reply::Inquiry(answer) => Ok(answer),
            _ => Err(CallError::unexpected()),
        }
    }
}
