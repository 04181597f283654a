//! The pieces that a config is stored as, and the way back from pieces to a file.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::reader::Key;

/// One listener, route, upstream or block of settings, as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub kind: Kind,
    /// Empty for a block of settings.
    pub id: Arc<str>,
    /// KDL, with its indentation and the comments above it.
    pub text: Arc<str>,
}

impl Entry {
    /// As `==`, without reading a text that both share, as most entries of two revisions do.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        let same = |a: &Arc<str>, b: &Arc<str>| Arc::ptr_eq(a, b) || a == b;
        self.kind == other.kind && same(&self.id, &other.id) && same(&self.text, &other.text)
    }
}

/// The names of kinds are stored, so they never change. A config has its entries in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    System,
    Limits,
    Observability,
    Routing,
    Listener,
    Agent,
    Filter,
    Route,
    Upstream,
}

impl Kind {
    pub(crate) const ALL: [Self; 9] = [
        Self::System,
        Self::Limits,
        Self::Observability,
        Self::Routing,
        Self::Listener,
        Self::Agent,
        Self::Filter,
        Self::Route,
        Self::Upstream,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::System => "system",
            Self::Limits => "limits",
            Self::Observability => "observability",
            Self::Routing => "routing",
            Self::Listener => "listener",
            Self::Agent => "agent",
            Self::Filter => "filter",
            Self::Route => "route",
            Self::Upstream => "upstream",
        }
    }

    pub fn has_ids(self) -> bool {
        self.collection().is_some()
    }

    pub(crate) fn key(self) -> Key {
        match self {
            Self::System => "system|server",
            other => other.name(),
        }
    }

    /// The block that holds entries of this kind. A block of settings stands at the top level by itself.
    pub(crate) fn collection(self) -> Option<Key> {
        match self {
            Self::System | Self::Limits | Self::Observability | Self::Routing => None,
            Self::Agent => Some("agents"),
            Self::Filter => Some("filters"),
            Self::Listener => Some("listeners"),
            Self::Route => Some("routes"),
            Self::Upstream => Some("upstreams"),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// An entry was stored by a later version of Covey.
#[derive(Debug, thiserror::Error)]
#[error("this version of Covey does not know `{0}` entries; upgrade this node")]
pub struct UnknownKind(String);

impl FromStr for Kind {
    type Err = UnknownKind;

    fn from_str(name: &str) -> Result<Self, UnknownKind> {
        Self::ALL.into_iter().find(|kind| kind.name() == name).ok_or_else(|| UnknownKind(name.to_owned()))
    }
}

/// Joins entries into a file that parses back to the same entries.
pub fn render(entries: &[Entry]) -> String {
    let block = |run: &[Entry]| {
        let texts: Vec<&str> = run.iter().map(|entry| &*entry.text).collect();
        match run[0].kind.collection() {
            Some(collection) => format!("{collection} {{\n{}\n}}\n", texts.join("\n\n")),
            None => texts.join("\n\n") + "\n",
        }
    };
    entries.chunk_by(|a, b| a.kind == b.kind).map(block).collect::<Vec<_>>().join("\n")
}
