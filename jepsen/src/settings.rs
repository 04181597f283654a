//! What a run is to do. These are the flags of `covey-jepsen run`, and they are saved with its history.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

use crate::faults::Fault;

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
    #[arg(long, default_value = "3", value_parser = PossibleValuesParser::new(["3", "5"]).try_map(|count| count.parse::<usize>()))]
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

impl Settings {
    pub fn has(&self, fault: Fault) -> bool {
        match self.faults.is_empty() {
            true => fault.needs().is_none_or(|workload| self.workloads.contains(&workload)),
            false => self.faults.contains(&fault),
        }
    }
}
