//! Child processes.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::eventually;

/// It is killed when dropped, together with its own children. If a test is failing, its log is printed then.
pub struct Process {
    child: Child,
    log: PathBuf,
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a program to its end.
pub async fn run(command: Command) -> Output {
    let described = format!("{command:?}");
    let mut command = tokio::process::Command::from(command);
    let output = tokio::time::timeout(4 * crate::PATIENCE, command.kill_on_drop(true).output()).await;
    let output = output
        .unwrap_or_else(|_| panic!("{described} did not end"))
        .unwrap_or_else(|error| missing(&described, &error));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output { code: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// A field of a process's `/proc` status, in KiB.
pub fn memory_of(process: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.trim_start_matches(':').trim_end_matches("kB").trim().parse().ok())
        .unwrap()
}

fn missing(command: &str, error: &std::io::Error) -> ! {
    panic!("cannot start {command}: {error} (`make test` and `make bench` install the tools that they use)")
}

impl Process {
    /// Both of its outputs are appended to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        let file = || File::options().append(true).create(true).open(log).unwrap();
        let child = command.process_group(0).stdin(Stdio::piped()).stdout(file()).stderr(file()).spawn();
        Self { child: child.unwrap_or_else(|error| missing(&format!("{command:?}"), &error)), log: log.into() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the process exits", async || self.exit_status()).await
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// The most memory that it has had resident, in KiB.
    pub fn peak_memory(&self) -> u64 {
        memory_of(self.id(), "VmHWM")
    }

    /// In KiB.
    pub fn resident_memory(&self) -> u64 {
        memory_of(self.id(), "VmRSS")
    }

    /// In user space and in the kernel, over the threads that it has now.
    pub fn cpu_time(&self) -> Duration {
        let of_thread =
            |thread: PathBuf| fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok();
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        Duration::from_nanos(threads.filter_map(|thread| of_thread(thread.path())).sum())
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id() as i32)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- the end of {}\n{}", self.log.display(), lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}
