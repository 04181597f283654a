//! All that a run saw. Every time is on the suite's own monotonic clock, and a node is known by its position.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::builder::TypedValueParser;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

use crate::faults::Fault;

const FORMAT: u32 = 1;
const FILE: &str = "history.json";

/// Seconds since the run began.
pub type Time = f64;

#[derive(Args, Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    /// [default: all]
    #[arg(long = "workload", value_delimiter = ',', default_values = ["config", "traffic", "sticky", "limits"], hide_default_value = true)]
    pub workloads: Vec<Workload>,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    pub faults: Vec<Fault>,
    /// Never inject two faults at once
    #[arg(long)]
    pub alone: bool,
    #[arg(long, default_value = "3", value_parser = clap::builder::PossibleValuesParser::new(["3", "5"]).try_map(|count| count.parse::<usize>()))]
    pub nodes: usize,
    /// Decides the faults, their order and their length [default: a random one]
    #[arg(long, default_value_t = rand::random_range(0..1_000_000), hide_default_value = true)]
    pub seed: u64,
    /// No fault begins after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    pub time_limit: u32,
    /// For a binary with the feature `planted-bugs`
    #[arg(long, hide = true)]
    pub bug: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    /// Reads, writes and conditional writes of the config
    Config,
    /// Requests through every node
    Traffic,
    /// Clients with cookies, which change nodes at each request
    Sticky,
    /// More requests than a cap and a rate limit allow
    Limits,
}

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    format: u32,
    pub settings: Settings,
    pub operations: Vec<Operation>,
    pub requests: Vec<Request>,
    pub injections: Vec<Injection>,
    pub outages: Vec<Outage>,
    /// From the healing of each round's faults to the next round.
    pub calms: Vec<Span>,
    /// From when the clients had stopped to the end.
    pub quiet: Option<Span>,
    pub surveys: Vec<Survey>,
    pub commits: Vec<Commit>,
    /// How many requests the capped backend had, each time that one came.
    pub occupancy: Vec<(Time, usize)>,
    /// Panics, and exits that nobody asked for.
    pub crashes: Vec<String>,
    /// Why the run stopped early.
    pub aborted: Option<String>,
    pub length: Time,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Span {
    pub from: Time,
    pub to: Time,
}

/// A call of the admin API. Each write has a value of its own, which is all that differs from config to config.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Operation {
    pub node: usize,
    pub span: Span,
    pub call: Call,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call {
    Read,
    Write { value: u64, if_revision: Option<u64> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// What was read, or what the write made.
    Done(Version),
    /// The condition did not hold.
    Outdated,
    /// The node said that nothing was changed, or could not be connected to.
    Refused,
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version {
    pub revision: u64,
    pub value: u64,
}

/// A node's own history had this.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub node: usize,
    pub version: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub node: usize,
    pub span: Span,
    pub path: Route,
    pub answer: Result<Answer, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    Plain,
    /// With the backend that the client's cookie is for.
    Sticky(Option<usize>),
    Capped,
    Limited,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    pub backend: Option<usize>,
    /// The config's value, from two different entries: the route's, and that of the filter which told the backend.
    pub values: [Option<u64>; 2],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Injection {
    pub fault: Fault,
    /// The fault was in force for all of this.
    pub span: Span,
    pub effect: Effect,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Effect {
    pub what: String,
    /// What shows that it took effect. Absent if nothing does.
    pub evidence: Option<String>,
    /// Nodes that could not reach a majority.
    pub minority: Vec<usize>,
    pub backend: Option<usize>,
    /// The one node that lost that backend, unless all did.
    pub cut_from: Option<usize>,
}

/// From just before a node was stopped or paused to when it was ready again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Outage {
    pub node: usize,
    pub span: Span,
    /// It came back as a new node.
    pub is_wiped: bool,
}

/// What the nodes said at about one time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Survey {
    pub span: Span,
    /// Those that should be members.
    pub members: Vec<usize>,
    pub views: Vec<View>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct View {
    pub node: usize,
    pub cluster: Option<String>,
    pub leader: Option<usize>,
    pub voters: Vec<usize>,
    pub learners: Vec<usize>,
    pub revision: u64,
    /// The nodes whose reports it counts.
    pub counted: Vec<usize>,
    pub unhealthy_targets: usize,
    pub in_flight: u64,
}

/// A history in the making. Its clones share it.
#[derive(Clone)]
pub struct Recorder {
    began: Instant,
    history: Arc<Mutex<History>>,
}

impl Recorder {
    pub fn new(settings: Settings) -> Self {
        Self {
            began: Instant::now(),
            history: Arc::new(History { format: FORMAT, settings, ..History::default() }.into()),
        }
    }

    pub fn now(&self) -> Time {
        self.began.elapsed().as_micros() as f64 / 1e6
    }

    pub fn since(&self, from: Time) -> Span {
        Span { from, to: self.now() }
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl History {
    pub fn save(&self, folder: &Path) -> Result<()> {
        let mut file = BufWriter::new(File::create(folder.join(FILE))?);
        serde_json::to_writer(&mut file, self)?;
        Ok(file.flush()?)
    }

    pub fn load(folder: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let read = || {
            let bytes = std::fs::read(folder.join(FILE))?;
            let Header { format } = serde_json::from_slice(&bytes)?;
            ensure!(format == FORMAT, "it has format {format}, and this version reads {FORMAT}");
            Ok(serde_json::from_slice(&bytes)?)
        };
        read().with_context(|| format!("cannot read {}", folder.join(FILE).display()))
    }

    /// Whether a node was running for all of `span`.
    pub fn was_up(&self, node: usize, span: Span) -> bool {
        !self.outages.iter().any(|outage| outage.node == node && outage.span.overlaps(span))
    }
}

impl Span {
    pub fn overlaps(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }

    pub fn contains(self, other: Self) -> bool {
        self.from <= other.from && other.to <= self.to
    }

    pub fn length(self) -> Time {
        self.to - self.from
    }
}

impl Survey {
    /// What the members do not agree on yet. All must serve at least `revision`.
    pub fn discord(&self, revision: u64) -> Option<String> {
        let leader = self.views.iter().find(|view| self.members.contains(&view.node)).and_then(|view| view.leader);
        self.members.iter().find_map(|&node| {
            let why = match self.views.iter().find(|view| view.node == node) {
                None => "does not answer".into(),
                Some(view) if view.leader.is_none() || view.leader != leader => {
                    format!("has the leader {:?}", view.leader)
                }
                Some(view) if view.voters != self.members || !view.learners.is_empty() => {
                    format!("has the voters {:?} and the learners {:?}", view.voters, view.learners)
                }
                Some(view) if view.revision < revision => format!("serves revision {}, not {revision}", view.revision),
                Some(view) if view.counted != self.members => format!("counts the reports of {:?}", view.counted),
                Some(view) if view.unhealthy_targets > 0 => "holds a target to be unhealthy".into(),
                Some(_) => return None,
            };
            Some(format!("n{node} {why}"))
        })
    }

    /// The same, once the clients have stopped.
    pub fn unrest(&self) -> Option<String> {
        let busy = self.views.iter().find(|view| view.in_flight > 0);
        let busy = busy.map(|view| format!("n{} counts {} requests in flight", view.node, view.in_flight));
        busy.or_else(|| self.discord(self.newest_revision()))
    }

    pub fn newest_revision(&self) -> u64 {
        self.views.iter().map(|view| view.revision).max().unwrap_or(0)
    }
}
