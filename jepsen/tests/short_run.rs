//! The suite itself, on the real binary.
#![allow(clippy::unwrap_used)]

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::sys::signal::{SIGINT, killpg};
use nix::unistd::Pid;

fn suite(arguments: &str, path: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_covey-jepsen"));
    command.args(arguments.split(' ')).arg(path);
    command
}

fn only_entry(folder: &Path) -> PathBuf {
    std::fs::read_dir(folder).unwrap().next().unwrap().unwrap().path()
}

/// The processes that have a file in `folder` as their standard error, as each node has its log.
fn writers_in(folder: &Path) -> usize {
    let logs = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(|process| process.path().join("fd/2").read_link().ok());
    logs.filter(|log| log.starts_with(folder)).count()
}

#[test]
fn two_minutes_of_faults_break_no_promise_and_ctrl_c_leaves_nothing_behind() {
    // It is kept if the test fails.
    let out = tempfile::Builder::new().prefix("covey-jepsen-").tempdir().unwrap().keep();
    let run = suite("run --seed 1 --time-limit 105 --out", &out.join("whole")).output().unwrap();
    let said = String::from_utf8_lossy(&run.stdout) + String::from_utf8_lossy(&run.stderr);
    if said.contains("NO NAMESPACES") && std::env::var_os("CI").is_none() {
        // Past the test runner's capture.
        return write!(std::io::stderr(), "\n\n***** THE FAULT-INJECTION RUN WAS SKIPPED *****\n{said}\n").unwrap();
    }
    assert!(run.status.success(), "{said}");

    let folder = only_entry(&out.join("whole"));
    std::fs::remove_file(folder.join("report.html")).unwrap();
    let again = suite("check", &folder).output().unwrap();
    assert!(again.status.success() && said.ends_with(&*String::from_utf8_lossy(&again.stdout)));
    assert!(
        std::fs::read_to_string(folder.join("report.html")).unwrap().contains("<svg") && folder.join("n0.log").exists()
    );

    let mut run = suite("run --faults pause-leader,bootstrap --out", &out.join("cut"))
        .process_group(0)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(run.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.contains("bootstrap")).unwrap();
    assert_eq!(writers_in(&out), 3);
    killpg(Pid::from_raw(run.id() as i32), SIGINT).unwrap();
    assert!(lines.collect::<String>().contains("it was interrupted") && !run.wait().unwrap().success());
    assert!(writers_in(&out) == 0 && only_entry(&out.join("cut")).join("history.json").exists());
    std::fs::remove_dir_all(out).unwrap();
}
