//! The faults, and the order in which they come. Each injects itself, lasts a while, looks for evidence, and heals.

mod backends;
mod links;
mod nodes;

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::history::{Effect, Injection, Span};
use crate::lab::Lab;
use crate::settings::{Settings, Workload};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// Split the nodes before they have formed a cluster
    Bootstrap,
    IsolateLeader,
    /// Split the nodes into a majority and a minority
    Majority,
    /// Two sides, and one node that sees both
    Bridge,
    /// Each node sees only its neighbours
    Ring,
    /// One node hears nobody, or nobody hears it
    OneWay,
    /// Split the nodes for UDP only
    CutGossip,
    /// Split the nodes for TCP only
    CutRaft,
    /// Isolate one node after another, each for about an election timeout
    Flap,
    PacketLoss,
    KillOne,
    KillMost,
    KillAll,
    /// Stop the leader's process for longer than an election
    PauseLeader,
    WipeDisk,
    FillDisk,
    /// Add a member, and then remove another
    SwapMember,
    /// Keep a node down until the log that it lacks has been compacted
    SnapshotCatchUp,
    /// Step a node's clock by up to a year, and back
    ClockStep,
    BackendRefuses,
    BackendHangs,
    /// Cut one backend off from one node
    BackendCut,
}

/// Faults of different layers can be mixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Links,
    Clocks,
    Backends,
    Nodes,
}

/// Every fault leads a round before any leads a second.
pub struct Schedule {
    faults: Vec<Fault>,
    is_mixed: bool,
    due: Vec<Fault>,
    dice: StdRng,
}

/// One fault while it runs.
struct Trial<'a> {
    lab: &'a Lab,
    dice: StdRng,
    length: Duration,
}

impl Fault {
    pub fn layer(self) -> Layer {
        match self {
            _ if self <= Self::PacketLoss => Layer::Links,
            Self::ClockStep => Layer::Clocks,
            Self::BackendRefuses | Self::BackendHangs | Self::BackendCut => Layer::Backends,
            _ => Layer::Nodes,
        }
    }

    /// Without this workload, it would have no effect.
    pub fn needs(self) -> Option<Workload> {
        match self {
            Self::SnapshotCatchUp => Some(Workload::Config),
            _ => (self.layer() == Layer::Backends).then_some(Workload::Traffic),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl Schedule {
    pub fn new(settings: &Settings, dice: StdRng) -> Self {
        let faults =
            Fault::value_variants().iter().copied().filter(|&fault| settings.has(fault) && fault != Fault::Bootstrap);
        Self { faults: faults.collect(), is_mixed: !settings.alone, due: Vec::new(), dice }
    }

    /// Half the rounds have a fault alone. The others add one from each further layer that is still due.
    pub fn next_round(&mut self) -> Vec<Fault> {
        if self.due.is_empty() {
            self.due = self.faults.clone();
            self.due.shuffle(&mut self.dice);
        }
        let mut round = Vec::from_iter(self.due.pop());
        if self.is_mixed && self.dice.random() {
            self.due.retain(|&fault| {
                let fits = round.iter().all(|other| other.layer() != fault.layer());
                round.extend(fits.then_some(fault));
                !fits
            });
        }
        round
    }

    /// For one fault, so that what it draws does not move the schedule.
    pub fn dice(&mut self) -> StdRng {
        StdRng::from_rng(&mut self.dice)
    }
}

pub async fn inject(lab: &Lab, fault: Fault, mut dice: StdRng) -> Result<()> {
    let trial = Trial { lab, length: Duration::from_millis(dice.random_range(4000..7000)), dice };
    let done = match fault.layer() {
        Layer::Links => links::inject(trial, fault).await,
        Layer::Clocks => nodes::step_clock(trial).await,
        Layer::Backends => backends::inject(trial, fault).await,
        Layer::Nodes => {
            // The other layers need running nodes to show their effect.
            sleep(Duration::from_millis(1500)).await;
            nodes::inject(trial, fault).await
        }
    };
    let (span, effect): (Span, Effect) = done.with_context(|| format!("in the fault {fault}"))?;
    println!("{:6.1} s  {fault:17}  {}; {}", span.from, effect.what, effect.evidence.as_deref().unwrap_or("NO EFFECT"));
    lab.recorder.history().injections.push(Injection { fault, span, effect });
    Ok(())
}

impl Trial<'_> {
    /// Lets the fault, which has just been injected, last.
    async fn hold(&self) -> Span {
        let from = self.lab.recorder.now();
        sleep(self.length).await;
        self.lab.recorder.since(from)
    }

    /// The members at random, but with the leader first at least half the time.
    fn victims(&mut self) -> Vec<usize> {
        let mut members = self.lab.members();
        members.shuffle(&mut self.dice);
        if self.dice.random() {
            let leader = self.lab.leader();
            members.sort_by_key(|&node| node != leader);
        }
        members
    }
}

fn names(nodes: &[usize]) -> String {
    nodes.iter().map(|node| format!("n{node}")).collect::<Vec<_>>().join(" ")
}

fn dropped(packets: u64) -> Option<String> {
    (packets > 0).then(|| format!("{packets} packets dropped"))
}
