//! The suite proves itself: with each planted bug, a run must fail, and for the right reason.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::checks::Promise;

/// Each with the faults that bring it out, and the promise that it breaks.
const BUGS: [(&str, &str, Promise); 4] = [
    ("stale-reads", "isolate-leader", Promise::Linearizable),
    ("early-acknowledgement", "isolate-leader", Promise::Durable),
    ("cookie-key-per-node", "kill-one", Promise::Sticky),
    ("counting-dead-nodes", "kill-one", Promise::Recovers),
];

pub fn prove(covey: &Path, out: &Path) -> Result<bool> {
    let mut are_all_caught = true;
    for (bug, faults, promise) in BUGS {
        let mut run = Command::new(std::env::current_exe()?);
        run.args(["run", "--seed=1", "--time-limit=20", "--bug", bug, "--faults", faults]);
        let output = run.arg("--covey").arg(covey).arg("--out").arg(out.join(bug)).output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let mut verdict = text.lines().skip_while(|line| !line.starts_with(&format!("BROKEN {promise}")));
        match verdict.next().zip(verdict.next()) {
            Some((_, example)) => println!("caught {bug}: {promise}\n{example}"),
            None => {
                println!("MISSED {bug}\n{text}{}", String::from_utf8_lossy(&output.stderr));
                are_all_caught = false;
            }
        }
    }
    Ok(are_all_caught)
}
