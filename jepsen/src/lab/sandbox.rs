//! Moves the suite into user, network, mount and process namespaces of its own.
//!
//! In there it is root over nothing but what it makes. It is also process 1, so however it ends, the kernel ends every
//! node, and with them go the interfaces, the firewall rules and the mounts.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Holds the name of the network namespace that the suite was started in.
const OUTSIDE: &str = "COVEY_JEPSEN_OUTSIDE";
const UNSHARE: [&str; 6] = ["--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"];

/// Outside, this replaces the process and does not return. Inside, it checks that it really is.
pub fn enter() -> Result<()> {
    let network = std::fs::read_link("/proc/self/ns/net").context("NO NAMESPACES: this needs Linux, with /proc")?;
    if let Some(outside) = std::env::var_os(OUTSIDE) {
        ensure!(std::process::id() == 1 && network != outside, "{OUTSIDE} is for the suite's own use; unset it");
        return Ok(());
    }
    let trial = Command::new("unshare").args(UNSHARE).args(["mount", "-t", "tmpfs", "none", "/run"]).output();
    let trial = trial.context("cannot run unshare; `make jepsen` installs what the suite needs")?;
    ensure!(
        trial.status.success(),
        "NO NAMESPACES: {}; allow user namespaces, or run this as root",
        String::from_utf8_lossy(&trial.stderr).trim()
    );
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut inside = Command::new("unshare");
    inside.args(UNSHARE).arg(std::env::current_exe()?).args(std::env::args_os().skip(1));
    Err(inside.env(OUTSIDE, network).env("PATH", path).exec().into())
}
