//! Breaks a Covey cluster on purpose, and checks its promises.
//!
//! A run builds a [`lab`] of real nodes, sends [`traffic`] while it injects [`faults`], and records a [`history`]. The
//! [`checks`] read nothing but that history, so a saved one can be checked again.

mod checks;
mod faults;
mod history;
mod lab;
mod proof;
mod report;
mod run;
mod settings;
mod traffic;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use history::History;
use settings::Settings;

/// Breaks a Covey cluster on purpose, and checks its promises.
#[derive(Parser)]
#[command(
    after_help = "Exit status: 0 every promise held, 1 one did not or the run proves nothing, 2 it could not run."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster under faults, in namespaces of its own
    Run {
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        places: Places,
    },
    /// Check the history in a run's folder again, and draw its report anew
    Check { folder: PathBuf },
    /// Show that each planted bug is caught. The binary must have the feature `planted-bugs`
    Prove(Places),
}

#[derive(Args)]
struct Places {
    /// The binary to test [default: the one beside this]
    #[arg(long, value_name = "FILE")]
    covey: Option<PathBuf>,
    /// Each run gets a new folder in here, for its history, logs and report
    #[arg(long, value_name = "DIR", default_value = "jepsen/runs")]
    out: PathBuf,
}

fn main() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn execute(command: Command) -> Result<bool> {
    match command {
        Command::Run { settings, places } => {
            lab::sandbox::enter()?;
            let folder = run::new_folder(&places.out, &settings)?;
            let history = tokio::runtime::Runtime::new()?.block_on(run::run(settings, &places.covey()?, &folder))?;
            history.save(&folder)?;
            judge(&history, &folder)
        }
        Command::Check { folder } => judge(&History::load(&folder)?, &folder),
        Command::Prove(places) => proof::prove(&places.covey()?, &places.out),
    }
}

fn judge(history: &History, folder: &Path) -> Result<bool> {
    let (verdicts, page) = (checks::all(history), folder.join("report.html"));
    std::fs::write(&page, report::page(history, &verdicts))?;
    verdicts.iter().for_each(|verdict| println!("{verdict}"));
    let passed = verdicts.iter().all(|verdict| verdict.breaches.is_empty());
    println!("{}; see {}", if passed { "Every promise held" } else { "FAILED" }, page.display());
    Ok(passed)
}

impl Places {
    fn covey(&self) -> Result<PathBuf> {
        let path = self.covey.clone().unwrap_or(std::env::current_exe()?.with_file_name("covey"));
        anyhow::ensure!(path.is_file(), "there is no {}; use `make jepsen`, or give --covey", path.display());
        Ok(std::path::absolute(path)?)
    }
}
