//! Keeps one ordered set of text entries the same on every node, with Raft.
//!
//! This crate knows nothing of what the entries mean, nor of how peers are found: the caller tells a [`Replica`] which
//! nodes it can see, and the replica forms or joins a cluster with them.

mod change;
mod codec;
mod formation;
mod handler;
mod ids;
mod membership;
mod network;
mod record;
mod replica;
mod report;
mod requests;
mod state;
mod store;
mod transport;
mod types;

pub use change::{Difference, differences};
pub use formation::{Sighting, Standing, Surroundings};
pub use ids::{ClusterId, NodeId, Revision};
pub use membership::{MAX_VOTERS, Member, MembershipError};
pub use replica::{Network, Replica, Settings, StartError};
pub use report::{Report, Serving};
pub use requests::{NoQuorum, WriteError};
pub use state::{Entry, Note, Past, State};
pub use store::{Identity, OpenError, Recovery, Store};
pub use transport::CallError;
