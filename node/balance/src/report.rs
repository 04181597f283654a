//! What nodes tell each other. Whatever is in its usual state goes unsaid, so a quiet cluster has nothing to send.
//!
//! These types are a wire format: variants are only ever added, at the end.

use std::collections::HashMap;

use bincode::{Decode, Encode};

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub struct Entry {
    /// The hash that names a target, a breaker or a limit.
    pub subject: u64,
    pub fact: Fact,
}

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub enum Fact {
    /// Requests in flight to a target, and in tenths, how many of them will still be when this is read.
    Load {
        in_flight: u32,
        lasting_tenths: u32,
    },
    Gate(GateFact),
    /// The node's own health checks of a target fail.
    Unhealthy {
        cause: Cause,
        since_millis: u64,
    },
    /// Of a target's `max-requests`.
    Cap(Claim),
    /// Of the rate for one value of a limit's key.
    Rate {
        key: u64,
        claim: Claim,
    },
}

/// A node's passive health or breaker for one target.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct GateFact {
    pub condition: Condition,
    pub since_millis: u64,
    pub cause: Cause,
    /// Grows with each failure, so that a reader can tell news from what it has seen.
    pub serial: u32,
    pub failures_in_a_row: u32,
    /// Failures and requests in the window of an error rate.
    pub recent: (u32, u32),
}

/// As fractions of the whole allowance.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Claim {
    pub demand: f32,
    pub claimed: f32,
}

/// In order from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Condition {
    #[default]
    Healthy,
    /// Other nodes find it failing. It gets one trial.
    Suspect,
    HalfOpen,
    Open,
    /// It fails health checks.
    Unhealthy,
    Draining,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Cause {
    #[default]
    Unreachable,
    Timeout,
    /// It broke off, or broke the protocol.
    Broken,
    Status(u16),
    /// A gRPC server says so.
    NotServing,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    /// Differs for each run of each node.
    pub incarnation: u64,
}

/// The other live members and what they have said.
#[derive(Clone, Debug, Default)]
pub struct Peers {
    /// In an order that is the same on every node.
    peers: Vec<Peer>,
    /// How many of them come before this node in that order.
    position: usize,
    /// Members that are not heard from.
    silent: usize,
    facts: HashMap<u64, Vec<(usize, Fact)>>,
}

impl Peers {
    pub fn new(peers: Vec<Peer>, position: usize, silent: usize) -> Self {
        Self { peers, position, silent, facts: HashMap::new() }
    }

    /// `peer` is a position in the list given to [`Self::new`].
    pub fn hear<'a>(&mut self, peer: usize, entries: impl IntoIterator<Item = &'a Entry>) {
        entries
            .into_iter()
            .for_each(|entry| self.facts.entry(entry.subject).or_default().push((peer, entry.fact.clone())));
    }

    pub fn list(&self) -> &[Peer] {
        &self.peers
    }

    pub(crate) fn about(&self, subject: u64) -> &[(usize, Fact)] {
        self.facts.get(&subject).map_or(&[], |facts| facts)
    }

    /// With this node.
    pub(crate) fn live(&self) -> usize {
        self.peers.len() + 1
    }

    pub(crate) fn position(&self) -> usize {
        self.position
    }

    pub(crate) fn members(&self) -> usize {
        self.live() + self.silent
    }

    /// Whether it may be this node that is gone, rather than those that it does not hear.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.silent > 0 && self.live() <= self.silent
    }
}

impl Condition {
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Suspect => "suspect",
            Self::HalfOpen => "half_open",
            Self::Open => "open",
            Self::Unhealthy => "unhealthy",
            Self::Draining => "draining",
        }
    }
}

impl std::fmt::Display for Cause {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unreachable => f.write_str("connections fail"),
            Self::Timeout => f.write_str("it does not answer in time"),
            Self::Broken => f.write_str("its answers are broken"),
            Self::Status(status) => write!(f, "it answers {status}"),
            Self::NotServing => f.write_str("it says that it is not serving"),
        }
    }
}
