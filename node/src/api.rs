//! The JSON of the admin API, as the server writes it and the commands read it. Fields are only ever added.

use std::collections::BTreeMap;

use covey_config::Report;
use serde::{Deserialize, Serialize};

/// `GET /admin/cluster`
#[derive(Debug, Serialize, Deserialize)]
pub struct ClusterStatus {
    pub leader: Option<String>,
    /// The newest that any node in reach has.
    pub revision: u64,
    pub nodes: Vec<NodeStatus>,
    /// The node that answered.
    pub node: String,
    pub cluster_id: Option<String>,
    /// What that node is waiting for, if it is not a member yet.
    pub waiting: Option<String>,
    pub health: Health,
    /// How many more voters can fail before the config can no longer change.
    pub failure_tolerance: usize,
    /// How many nodes serve `revision`.
    pub serving: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Healthy,
    /// A member is down, is behind, or has a problem.
    Degraded,
    /// There is no leader, or the node that answered is no member.
    Critical,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub role: Role,
    pub alive: bool,
    /// The one that it serves, if it could be asked.
    pub revision: Option<u64>,
    pub id: String,
    pub address: Option<String>,
    pub problem: Option<String>,
    /// The fingerprint of its key file.
    pub keys: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Leader,
    Follower,
    Learner,
    /// Seen by gossip, and not a member.
    Waiting,
}

/// `PUT /admin/config`
#[derive(Debug, Serialize, Deserialize)]
pub struct Applied {
    pub revision: u64,
    /// False if the cluster had this config already.
    pub changed: bool,
    pub nodes: Vec<Rollout>,
    pub warnings: Vec<Problem>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rollout {
    pub name: String,
    pub state: RolloutState,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RolloutState {
    Serving,
    /// It catches up when it is back.
    Down,
    /// Alive, and has not confirmed in time.
    Behind,
    /// It cannot build the revision, and serves an earlier one.
    Failed,
}

/// `GET /admin/stats/routes`: one node's route caches since its last revision, summed over its workers.
#[derive(Debug, Serialize, Deserialize)]
pub struct RouteStats {
    pub node: String,
    pub workers: usize,
    pub entries: usize,
    pub capacity: usize,
    pub hits: u64,
    pub misses: u64,
    /// From 0 to 1.
    pub hit_rate: f64,
    pub evictions: u64,
    pub top_routes: Vec<RouteHits>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteHits {
    pub route: String,
    pub hits: u64,
}

/// `GET /admin/upstreams`
#[derive(Debug, Serialize, Deserialize)]
pub struct Upstreams {
    pub upstreams: BTreeMap<String, UpstreamStatus>,
    /// The node that answered.
    pub node: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub targets: Vec<TargetStatus>,
    pub discovery: Option<DiscoveryStatus>,
}

/// On the node that answered.
#[derive(Debug, Serialize, Deserialize)]
pub struct DiscoveryStatus {
    pub source: String,
    pub targets: usize,
    /// Absent if the source has never answered.
    pub age_seconds: Option<u64>,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TargetStatus {
    pub address: String,
    /// As the node that answered sees it, but with the connections of all nodes.
    #[serde(flatten)]
    pub state: TargetState,
    pub weight: u16,
    pub max_requests: Option<u32>,
    pub metadata: BTreeMap<String, String>,
    pub nodes: Vec<NodeOpinion>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeOpinion {
    pub name: String,
    #[serde(flatten)]
    pub state: TargetState,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TargetState {
    pub healthy: bool,
    /// Requests in flight.
    pub connections: u32,
    pub state: String,
    /// These two are null for a healthy target.
    pub reason: Option<String>,
    pub since: Option<String>,
}

/// `POST /admin/targets/drain` and `/admin/targets/enable`
#[derive(Debug, Serialize, Deserialize)]
pub struct TargetName {
    pub upstream: String,
    pub address: String,
}

/// `POST /admin/plan`
#[derive(Debug, Serialize, Deserialize)]
pub struct Plan {
    /// The one that it was compared with.
    pub revision: u64,
    pub changes: Vec<EntryChange>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EntryChange {
    pub kind: String,
    pub id: String,
    /// `added`, `changed`, `moved` or `removed`.
    pub change: String,
    /// Its lines, each after `+`, `-` or a space. Empty for what is not config, and where it was not asked for.
    pub diff: String,
}

/// `GET /admin/history`
#[derive(Debug, Serialize, Deserialize)]
pub struct History {
    /// The newest first.
    pub revisions: Vec<PastRevision>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PastRevision {
    pub revision: u64,
    pub time: String,
    pub author: String,
    pub action: String,
    pub changes: Vec<EntryChange>,
}

/// `POST /admin/rollback`
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rollback {
    pub revision: Option<u64>,
}

/// `POST /admin/leader/transfer`
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transfer {
    pub to: Option<String>,
}

/// `GET /admin/overview`
#[derive(Debug, Serialize)]
pub struct Overview {
    pub time: String,
    pub cluster: ClusterStatus,
    /// By name, of the members that answered.
    pub nodes: BTreeMap<String, Glance>,
    /// How long each value of a [`Series`] covers.
    pub step_seconds: u64,
    /// These two are summed over `nodes`.
    pub traffic: Series,
    pub routes: Vec<RouteTraffic>,
    /// How many routes the filter lets through, of which `routes` has the most notable.
    pub matching_routes: usize,
}

/// A node's own account of itself. It also travels between nodes, which may be of different versions.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Glance {
    pub version: String,
    /// The members that it can call, and those whose gossip it gets.
    pub reaches: Vec<String>,
    pub hears: Vec<String>,
    pub connections: usize,
    pub traffic: Series,
    pub certificates: Vec<Certificate>,
    /// The newest first.
    pub events: Vec<Event>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<RouteTraffic>,
}

/// A value for each step, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Series {
    pub requests: Vec<u64>,
    pub errors: Vec<u64>,
    /// The durations of the requests, summed.
    pub seconds: Vec<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteTraffic {
    /// Empty for requests that matched no route.
    pub id: String,
    pub traffic: Series,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Certificate {
    pub owner: String,
    pub file: String,
    pub expires: String,
}

/// A line of a node's log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: String,
    pub level: String,
    pub text: String,
}

/// A Unix time, as the API writes it.
pub fn time(seconds: u64) -> String {
    jiff::Timestamp::from_second(seconds as i64).unwrap_or_default().to_string()
}

/// A revision, as `ETag` and `If-Match` have it.
pub fn etag(revision: u64) -> String {
    format!("\"{revision}\"")
}

pub fn revision_in(etag: &http::HeaderValue) -> Option<u64> {
    etag.to_str().ok()?.trim_matches('"').parse().ok()
}

/// The body of every answer that is not a success.
#[derive(Debug, Serialize, Deserialize)]
pub struct Error {
    pub error: String,
    pub message: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<Problem>,
}

/// The one error after which a change may still take effect.
pub const OUTCOME_UNKNOWN: &str = "outcome_unknown";

/// Something wrong at one place in a config.
#[derive(Debug, Serialize, Deserialize)]
pub struct Problem {
    pub severity: String,
    pub message: String,
    pub hint: String,
    pub file: String,
    pub line: usize,
    pub column: usize,
    pub text: String,
}

impl Error {
    pub fn invalid_config(report: &Report) -> Self {
        Self { error: "invalid_config".into(), message: report.to_string(), problems: Problem::list(report) }
    }
}

impl Problem {
    pub fn list(report: &Report) -> Vec<Self> {
        let convert = |problem: &covey_config::Problem| Self {
            severity: problem.severity.to_string(),
            message: problem.message.clone(),
            hint: problem.hint.clone(),
            file: problem.file.clone(),
            line: problem.line,
            column: problem.column,
            text: problem.text.clone(),
        };
        report.problems.iter().map(convert).collect()
    }
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Learner => "learner",
            Self::Waiting => "waiting",
        }
    }
}
