//! Covey's configuration: KDL text in, a typed and validated model out.
//!
//! A file is cut into [`Entry`]s, one for each listener, route, upstream, filter and block of settings. Entries are
//! what a cluster stores and replicates, and [`Config::from_entries`] parses only those that changed.

mod document;
mod edit;
mod entry;
pub mod expression;
mod include;
mod kdl;
pub mod kong;
mod model;
mod pattern;
mod problem;
mod reader;
mod secret;
mod source;
mod unsupported;
mod value;
mod variables;
mod whole;

pub use document::Document;
pub use entry::{Entry, Kind, UnknownKind, render};
pub use expression::Expression;
pub use kdl::quote;
pub use model::*;
pub use pattern::Pattern;
pub use problem::{Problem, Report, Severity};
pub use secret::Secret;
pub use source::MAX_SOURCE_BYTES;
pub use unsupported::Risk;
