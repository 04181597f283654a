//! Faults of the network between the nodes.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use rand::Rng;

use super::{Fault, Trial, dropped, names};
use crate::history::{Effect, Span};
use crate::lab::network::{Rule, address};
use crate::traffic;

const TABLE: &str = "links";

/// Who does not hear whom, by their places in a list of all nodes.
struct Shape {
    nodes: Vec<usize>,
    is_deaf: Box<dyn Fn(usize, usize) -> bool>,
    /// Narrows it to some packets.
    only: String,
}

pub(super) async fn inject(mut trial: Trial<'_>, fault: Fault) -> Result<(Span, Effect)> {
    let (from, mut packets) = (trial.lab.recorder.now(), 0);
    if fault != Fault::Flap {
        let (shape, effect) = plan(&mut trial, fault);
        // The writers on that side may all be waiting for an earlier answer.
        let tempt = async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            join_all(effect.minority.iter().map(|&node| traffic::write(trial.lab, node, None))).await
        };
        let (span, packets) = tokio::join!(cut(&trial, &shape), tempt).0?;
        return Ok((span, Effect { evidence: dropped(packets), ..effect }));
    }
    for _ in 0..4 {
        trial.length = Duration::from_millis(trial.dice.random_range(500..2500));
        let shape = Shape::split(trial.victims(), 1);
        packets += cut(&trial, &shape).await?.1;
        tokio::time::sleep(trial.length / 4).await;
    }
    let effect = Effect { what: "four short isolations".into(), evidence: dropped(packets), ..Effect::default() };
    Ok((trial.lab.recorder.since(from), effect))
}

fn plan(trial: &mut Trial<'_>, fault: Fault) -> (Shape, Effect) {
    let mut nodes = trial.victims();
    let (count, half) = (nodes.len(), nodes.len() / 2);
    let told = |what: String| Effect { what, ..Effect::default() };
    let apart = |nodes: &[usize]| Effect { minority: nodes.into(), ..told(format!("{} apart", names(nodes))) };
    match fault {
        Fault::IsolateLeader => {
            let leader = trial.lab.leader();
            nodes.sort_by_key(|&node| node != leader);
            (Shape::split(nodes.clone(), 1), apart(&nodes[..1]))
        }
        Fault::CutGossip => (
            Shape::split(nodes.clone(), half).only("meta l4proto udp"),
            Effect { minority: Vec::new(), ..apart(&nodes[..half]) },
        ),
        Fault::CutRaft => (Shape::split(nodes.clone(), half).only("meta l4proto tcp"), apart(&nodes[..half])),
        Fault::Bridge => {
            let what =
                format!("{} reach {} only through n{}", names(&nodes[..half]), names(&nodes[half + 1..]), nodes[half]);
            (Shape::new(nodes, move |a, b| a.min(b) < half && half < a.max(b)), told(what))
        }
        // Three nodes are all neighbours, so there the ring runs one way.
        Fault::Ring => {
            let what = format!("a ring of {}", names(&nodes));
            (Shape::new(nodes, move |a, b| (b + 1) % count != a && (count == 3 || (a + 1) % count != b)), told(what))
        }
        Fault::OneWay => {
            let (is_deaf, minority) = (trial.dice.random::<bool>(), vec![nodes[0]]);
            let what = format!("n{} {}", nodes[0], if is_deaf { "hears nobody" } else { "is not heard" });
            (Shape::new(nodes, move |a, b| if is_deaf { a == 0 } else { b == 0 }), Effect { minority, ..told(what) })
        }
        Fault::PacketLoss => {
            let percent = trial.dice.random_range(10..50);
            (
                Shape::new(nodes, |_, _| true).only(&format!("numgen random mod 100 < {percent}")),
                told(format!("{percent}% lost")),
            )
        }
        // A bridge would let two groups of three overlap in one node, which is the hardest case for forming one cluster.
        Fault::Bootstrap if trial.dice.random() => plan(trial, Fault::Bridge),
        _ => (Shape::split(nodes.clone(), half), apart(&nodes[..half])),
    }
}

/// Also gives the number of packets that it dropped.
async fn cut(trial: &Trial<'_>, shape: &Shape) -> Result<(Span, u64)> {
    let (network, rules) = (&trial.lab.network, shape.rules(trial.lab.nodes()));
    network.cut(TABLE, &rules).await?;
    let (span, packets) = (trial.hold().await, network.dropped(TABLE, &rules).await?);
    network.heal(TABLE, &rules).await?;
    Ok((span, packets))
}

impl Shape {
    fn new(nodes: Vec<usize>, is_deaf: impl Fn(usize, usize) -> bool + 'static) -> Self {
        Self { nodes, is_deaf: Box::new(is_deaf), only: String::new() }
    }

    /// The first `minority` on one side, and the rest on the other.
    fn split(nodes: Vec<usize>, minority: usize) -> Self {
        Self::new(nodes, move |a, b| (a < minority) != (b < minority))
    }

    fn only(self, packets: &str) -> Self {
        Self { only: packets.into(), ..self }
    }

    /// The spare node has the place of the last member, in case that it is started meanwhile.
    fn rules(&self, all: std::ops::Range<usize>) -> Vec<Rule> {
        let place = |node| self.nodes.iter().position(|&member| member == node).unwrap_or(self.nodes.len() - 1);
        let rule = |node: usize| {
            let unheard = all.clone().filter(|&other| other != node && (self.is_deaf)(place(node), place(other)));
            let unheard = Vec::from_iter(unheard.map(|other| address(other).to_string())).join(", ");
            let packets = format!("ip saddr {{ {unheard} }} {}", self.only);
            (!unheard.is_empty()).then_some(Rule { node, packets })
        };
        all.clone().filter_map(rule).collect()
    }
}
