//! All that a run saw. Every time is on the suite's own monotonic clock, and a node is known by its position.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::faults::Fault;
use crate::settings::Settings;

const FORMAT: u32 = 1;
const FILE: &str = "history.json";

/// Seconds since the run began.
pub type Time = f64;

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

impl Outcome {
    pub fn version(self) -> Option<Version> {
        if let Self::Done(version) = self { Some(version) } else { None }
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
    pub fn newest_revision(&self) -> u64 {
        self.views.iter().map(|view| view.revision).max().unwrap_or(0)
    }
}
