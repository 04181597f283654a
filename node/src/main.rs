//! The `covey` command.

mod admin;
mod api;
mod cli;
mod cluster;
mod commands;
mod demo;
mod key;
mod overview;
mod planted;
mod probe;
mod run;
mod secret_file;
mod snapshot;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use cli::{Cli, Command};
use commands::Exit;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let outcome = execute(Cli::parse().command).unwrap_or_else(|error| {
        terminal::complain(format_args!("error: {error:#}"));
        Exit::Refused
    });
    ExitCode::from(outcome as u8)
}

/// Raft, gossip and the admin API share this runtime. Requests are served on threads of their own.
fn execute(command: Command) -> anyhow::Result<Exit> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("control").enable_all().build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Run(options) => run::run(*options).await,
            Command::Demo(options) => demo::run(options).await,
            Command::Keygen(options) => commands::keygen(options),
            Command::Validate(options) => commands::validate(options),
            Command::RouteTest(options) => commands::route_test(options).await,
            Command::Routes(options) => commands::routes(options).await,
            Command::Stats(subject) => commands::stats(subject).await,
            Command::Import(dialect) => commands::import(dialect),
            Command::Apply(options) => commands::apply(options).await,
            Command::Config(options) => commands::config(options).await,
            Command::Upstreams(options) => commands::upstreams(options).await,
            Command::Target(order) => commands::target(order).await,
            Command::Plan(options) => commands::plan(options).await,
            Command::History(options) => commands::history(options).await,
            Command::Rollback(options) => commands::rollback(options).await,
            Command::Member(order) => commands::member(order).await,
            Command::Leader(order) => commands::leader(order).await,
            Command::Snapshot(order) => commands::snapshot(order).await,
            Command::Recover(options) => commands::recover(&options),
            Command::Key(order) => commands::key(order).await,
            Command::Completions { shell } => Ok(commands::completions(shell)),
            Command::Status(options) => commands::status(options).await,
        }
    });
    // A lookup that hangs in the system's resolver must not keep the process alive.
    runtime.shutdown_background();
    outcome
}
