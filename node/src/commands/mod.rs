//! The commands that do one thing and exit.

mod apply;
mod change;
mod client;
mod disaster;
mod history;
mod import;
mod keys;
mod members;
mod route_test;
mod routes;
mod source;
mod status;
mod upstreams;

use anyhow::Result;
pub use apply::apply;
pub use client::{Admin, exchange};
pub use disaster::{recover, snapshot};
pub use history::{history, plan, rollback};
pub use import::import;
pub use keys::{key, keygen};
pub use members::{leader, member};
pub use route_test::route_test;
pub use routes::{routes, stats};
use serde_json::json;
pub use source::{Source, with_routing_warnings};
pub use status::{describe, status};
pub use upstreams::{target, upstreams};

use crate::api::Problem;
use crate::cli::{Cli, ShowConfig, Validate};
use crate::terminal::{count, print, say, say_json};

/// The process's exit status. clap exits with 2 for bad usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// For `status`: degraded.
    Refused = 1,
    /// Only for `status`, where monitors take 2 to be critical.
    Critical = 2,
    Unknown = 3,
    /// Committed, and a live node does not serve it.
    Partial = 4,
}

pub fn validate(options: Validate) -> Result<Exit> {
    let source = Source::read(&options.file)?;
    if options.output.json {
        let parsed = source.parse();
        let report = parsed.as_ref().map_or_else(Clone::clone, |document| document.warnings());
        say_json(&json!({ "valid": parsed.is_ok(), "problems": Problem::list(&report) }));
        return Ok(if parsed.is_ok() { Exit::Done } else { Exit::Refused });
    }
    let config = source.parse_aloud()?.config;
    let counts =
        [(config.listeners.len(), "listener"), (config.routes.len(), "route"), (config.upstreams.len(), "upstream")];
    say(format_args!("{} is valid: {}", source.name, counts.map(|(number, noun)| count(number, noun)).join(", ")));
    Ok(Exit::Done)
}

pub fn completions(shell: clap_complete::Shell) -> Exit {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut <Cli as clap::CommandFactory>::command(), "covey", &mut script);
    print(String::from_utf8_lossy(&script));
    Exit::Done
}

pub async fn config(options: ShowConfig) -> Result<Exit> {
    let (revision, text) = Admin::of(&options.remote)?.config(options.stale).await?;
    match options.remote.output.json {
        true => say_json(&json!({ "revision": revision, "config": text })),
        false => print(text),
    }
    Ok(Exit::Done)
}
