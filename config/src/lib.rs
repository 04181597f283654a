//! Covey's configuration: KDL text in, a typed and validated model out.
//!
//! A file is cut into [`Entry`]s, one for each listener, route, upstream and block of settings. Entries are what a
//! cluster stores and replicates, and [`Config::from_entries`] parses only those that changed.

mod document;
mod entry;
mod kdl;
mod model;
mod problem;
mod reader;
mod source;
mod value;

pub use document::Document;
pub use entry::{Entry, Kind, UnknownKind, render};
pub use model::*;
pub use problem::{Problem, Report, Severity};
pub use source::MAX_SOURCE_BYTES;
