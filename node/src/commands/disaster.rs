//! `covey snapshot` and `covey recover`

use anyhow::{Context, Result, ensure};
use covey_raft::{Recovery, Revision};
use http::Method;
use serde_json::json;

use super::change::change;
use super::{Admin, Exit};
use crate::cli::upkeep::{self, Recover};
use crate::snapshot::Snapshot;
use crate::terminal::{complain, say, say_json};
use crate::{api, secret_file};

pub async fn snapshot(order: upkeep::Snapshot) -> Result<Exit> {
    match order {
        upkeep::Snapshot::Save { file, remote } => {
            let bytes = Admin::of(&remote)?.download("/admin/snapshot").await?;
            let Snapshot { revision, node, confirmed, .. } = Snapshot::decode(&bytes)?;
            secret_file::replace(&file, &bytes).with_context(|| format!("cannot write {}", file.display()))?;
            match remote.output.json {
                true => say_json(&json!({ "revision": revision, "node": node, "confirmed": confirmed })),
                false => {
                    say(format_args!("saved and verified revision {revision} in {}; it holds secrets", file.display()))
                }
            }
            if !confirmed {
                complain(format_args!("warning: {node} has no leader, so another node may have a later revision"));
            }
            Ok(Exit::Done)
        }
        upkeep::Snapshot::Restore { file, force, terms } => {
            let bytes = std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
            Snapshot::decode(&bytes).with_context(|| file.display().to_string())?;
            change(&terms, Method::PUT, &format!("/admin/snapshot?force={force}"), bytes.into(), Vec::new()).await
        }
    }
}

pub fn recover(Recover { data_dir, yes }: &Recover) -> Result<Exit> {
    let recovery = Recovery::examine(data_dir)?;
    let Recovery { name, others, committed, state, .. } = &recovery;
    ensure!(
        !others.is_empty(),
        "{name} is its cluster's only member already, so there is nothing to recover; start it"
    );
    ensure!(state.revision != Revision::NONE, "{name} has no config; recover another node");
    let (revision, others) = (state.revision, others.join(", "));
    let made =
        state.history().next().map(|past| format!(", made at {} by {}", api::time(past.note.time), past.note.author));
    say(format_args!("{name} has revision {revision}{}.", made.unwrap_or_default()));
    if *committed < revision {
        say(format_args!("It knows only revision {committed} to have been committed. The later ones are kept too."));
    }
    say(format_args!(
        "Any later revision that only {others} had will be lost. If several nodes survive, take the furthest."
    ));
    say(format_args!(
        "{name} becomes a new cluster of one, which turns {others} away until their data directories are emptied."
    ));
    if !yes {
        complain("Nothing was changed. To go ahead, give --yes.");
        return Ok(Exit::Refused);
    }
    recovery.carry_out().with_context(|| format!("cannot write to {}", data_dir.display()))?;
    say(format_args!(
        "Done. Start the node as usual. What it had before is in {}.",
        data_dir.join(Recovery::COPY).display()
    ));
    Ok(Exit::Done)
}
