//! The nodes under test, with their network, disks, clocks and backends.
//!
//! There is one node more than the cluster has members, so that one can be swapped for another.

pub mod backends;
mod calls;
pub mod network;
pub mod sandbox;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use backends::{BACKENDS, Breakable};
pub use calls::Silence;
use covey_testkit::{Backend, Covey, Process};
use network::Network;
use nix::sys::signal::Signal;
use tokio::time::{sleep, timeout};

use crate::faults::Fault;
use crate::history::{Outage, Recorder, Span};
use crate::settings::Settings;

const HTTP_PORT: u16 = 8080;
const ADMIN_PORT: u16 = 9090;
const CLUSTER_PORT: u16 = 7946;
/// Low, so that logs are compacted all the time.
pub const SNAPSHOT_EVERY: u64 = 16;
/// Guards nothing: only the suite is on this network.
const SECRET: &str = "the-cluster-key-and-the-admin-token-of-the-lab";
/// For whatever must happen sooner or later.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Lab {
    pub recorder: Recorder,
    pub network: Network,
    pub backends: Vec<Breakable>,
    _capped: Backend,
    covey: Covey,
    folder: PathBuf,
    /// For every node.
    environment: Vec<(&'static str, String)>,
    processes: Vec<Mutex<Option<Process>>>,
    members: Mutex<Vec<usize>>,
}

impl Lab {
    pub async fn build(settings: &Settings, covey: &Path, folder: &Path, recorder: Recorder) -> Result<Self> {
        let count = settings.nodes + 1;
        let mut environment = Vec::from_iter(settings.bug.clone().map(|bug| ("COVEY_PLANTED_BUG", bug)));
        if settings.has(Fault::ClockStep) {
            environment.extend(settable_clock().await?);
        }
        let lab = Self {
            network: Network::build(count).await?,
            backends: futures_util::future::join_all((0..BACKENDS).map(Breakable::new)).await,
            _capped: backends::capped(recorder.clone()).await,
            recorder,
            covey: Covey(covey.to_str().context("the binary's path is not UTF-8")?.to_owned().leak()),
            folder: std::path::absolute(folder)?,
            environment,
            processes: (0..count).map(|_| Mutex::default()).collect(),
            members: Vec::from_iter(0..settings.nodes).into(),
        };
        for node in lab.nodes() {
            let home = lab.home(node).display().to_string();
            shell(&format!("mkdir -p {home}/data && mount -t tmpfs -o size=32m none {home}/data")).await?;
            shell(&format!("umask 077 && echo {SECRET} >{home}/secret")).await?;
            lab.set_clock(node, 0)?;
            lab.begin_outage(node, true);
        }
        Ok(lab)
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.processes.len()
    }

    /// In order.
    pub fn members(&self) -> Vec<usize> {
        lock(&self.members).clone()
    }

    pub fn swap_member(&self, old: usize, new: usize) {
        let mut members = lock(&self.members);
        *members = self.nodes().filter(|&node| node == new || (node != old && members.contains(&node))).collect();
    }

    /// As of the last survey.
    pub fn leader(&self) -> usize {
        let surveys = &self.recorder.history().surveys;
        surveys.iter().rev().flat_map(|survey| &survey.views).find_map(|view| view.leader).unwrap_or(0)
    }

    pub fn is_running(&self, node: usize) -> bool {
        lock(&self.processes[node]).is_some()
    }

    pub fn start(&self, node: usize) {
        let seeds = Vec::from_iter(self.nodes().map(|seed| format!("{}:{CLUSTER_PORT}", network::address(seed))));
        let arguments = format!(
            "run --name n{node} --data-dir data --key-file secret --cluster-addr {} --join {} --bootstrap-expect 3 \
             --admin-addr 0.0.0.0:{ADMIN_PORT} --admin-token-file secret --snapshot-every {SNAPSHOT_EVERY}",
            seeds[node],
            seeds.join(",")
        );
        let [program, network] = network::on_node(node);
        let mut command = Command::new(program);
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default()).envs(self.environment.clone());
        command.args([&network, self.covey.0]).args(arguments.split(' ')).current_dir(self.home(node));
        *lock(&self.processes[node]) = Some(Process::spawn(command, &self.log_file(node)));
    }

    /// With SIGKILL. Its outage lasts until [`Self::ready`].
    pub fn kill(&self, node: usize, wipe: bool) -> Result<()> {
        self.begin_outage(node, wipe);
        self.stop(node);
        if wipe {
            fs::read_dir(self.home(node).join("data"))?.try_for_each(|entry| fs::remove_file(entry?.path()))?;
        }
        Ok(())
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        lock(&self.processes[node]).iter().for_each(|process| process.signal(signal));
    }

    pub fn begin_outage(&self, node: usize, is_wiped: bool) {
        let span = Span { from: self.recorder.now(), to: f64::MAX };
        self.recorder.history().outages.push(Outage { node, span, is_wiped });
    }

    /// Waits until a node says that it is ready, which ends its outage.
    pub async fn ready(&self, node: usize) -> Result<()> {
        let is_ready =
            async || self.admin(node, "GET /-/ready", &[], "", PATIENCE).await.ok().filter(|reply| reply.status == 200);
        self.until(&format!("n{node} is ready"), is_ready).await?;
        let (now, outages) = (self.recorder.now(), &mut self.recorder.history().outages);
        outages
            .iter_mut()
            .filter(|outage| outage.node == node)
            .for_each(|outage| outage.span.to = outage.span.to.min(now));
        Ok(())
    }

    pub fn set_clock(&self, node: usize, seconds_ahead: i64) -> Result<()> {
        let (draft, file) = (self.home(node).join("clock.new"), self.home(node).join("clock"));
        Ok(fs::write(&draft, format!("{seconds_ahead:+}\n")).and_then(|()| fs::rename(draft, file))?)
    }

    /// Its disk is `data` in here.
    pub fn home(&self, node: usize) -> PathBuf {
        format!("/run/covey/n{node}").into()
    }

    pub fn log(&self, node: usize) -> String {
        String::from_utf8_lossy(&fs::read(self.log_file(node)).unwrap_or_default()).into()
    }

    /// Stops every node, and records how any of them crashed.
    pub fn close(&self) {
        for node in self.nodes() {
            self.stop(node);
            let log = self.log(node);
            let panics = log.lines().filter(|line| line.contains("panicked at") || line.contains("Raft has stopped"));
            self.recorder.history().crashes.extend(panics.map(|line| format!("n{node}: {line}")));
        }
    }

    pub async fn until<T>(&self, what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> Result<T> {
        let poll = async {
            loop {
                match check().await {
                    Some(found) => return found,
                    None => sleep(Duration::from_millis(50)).await,
                }
            }
        };
        timeout(PATIENCE, poll).await.ok().with_context(|| format!("a minute went by, waiting until {what}"))
    }

    fn stop(&self, node: usize) {
        if let Some(status) = lock(&self.processes[node]).take().and_then(|mut process| process.exit_status()) {
            self.recorder.history().crashes.push(format!("n{node} had ended by itself, with {status}"));
        }
    }

    fn log_file(&self, node: usize) -> PathBuf {
        self.folder.join(format!("n{node}.log"))
    }
}

/// The variables under which a node's wall clock, and no other, follows the file `clock` in its home.
async fn settable_clock() -> Result<[(&'static str, String); 5]> {
    let library = shell("ls /usr/lib/*/faketime/libfaketimeMT.so.1 /usr/lib*/faketime/libfaketimeMT.so.1 | head -n 1");
    let library = library.await?;
    ensure!(!library.is_empty(), "clock steps need libfaketime; `make jepsen` installs it");
    let variables = [
        ("LD_PRELOAD", library.trim()),
        ("FAKETIME_TIMESTAMP_FILE", "clock"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ("FAKETIME_NO_CACHE", "1"),
        ("NO_FAKE_STAT", "1"),
    ];
    Ok(variables.map(|(name, value)| (name, value.into())))
}

/// Gives what the script printed.
async fn shell(script: &str) -> Result<String> {
    let output = tokio::process::Command::new("sh").args(["-c", script]).output().await?;
    ensure!(output.status.success(), "`{script}` failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
