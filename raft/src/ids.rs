//! Names for nodes, clusters and revisions.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use bincode::{Decode, Encode};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
        pub struct $name(u64);

        impl $name {
            pub(crate) fn random() -> Self {
                Self(rand::random())
            }
        }

        impl From<u64> for $name {
            fn from(id: u64) -> Self {
                Self(id)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(hex: &str) -> Result<Self, ParseIntError> {
                u64::from_str_radix(hex, 16).map(Self)
            }
        }
    };
}

random_id! {
    /// Made with a data directory and gone with it. Raft is only safe if a node that forgot its votes is a new node.
    NodeId
}

random_id! {
    /// Made when a cluster forms. Nodes of different clusters refuse each other, even under one key.
    ClusterId
}

/// Counts changes to the entries. Revision 0 is the empty state of a new cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Revision(pub u64);

impl Revision {
    pub const NONE: Self = Self(0);
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
