//! Gossip as chitchat does it: once a round, each node swaps all that it knows with three others.

use std::rc::Rc;

use covey_balance::{Entry, Peer, Peers, wire};
use rand::Rng;

const FAN_OUT: usize = 3;

#[derive(Default)]
struct Report {
    version: u64,
    entries: Vec<Entry>,
}

pub struct Network {
    /// What each node knows of each.
    known: Vec<Vec<Rc<Report>>>,
    has_news: Vec<bool>,
    /// Nodes hear only those on their own side.
    sides: Vec<bool>,
    outboxes: Vec<wire::Outbox>,
    /// What all nodes together must be sent for each change to reach each of them once. Digests are not counted.
    pub bytes: u64,
}

impl Network {
    pub fn new(nodes: usize) -> Self {
        Self {
            known: vec![vec![Rc::default(); nodes]; nodes],
            has_news: vec![false; nodes],
            sides: vec![false; nodes],
            outboxes: (0..nodes).map(|_| wire::Outbox::default()).collect(),
            bytes: 0,
        }
    }

    /// Parts `nodes` from the rest, with every node aware of it at once. None at all heals the cut.
    pub fn cut_off(&mut self, nodes: &[usize]) {
        self.sides.iter_mut().enumerate().for_each(|(node, side)| *side = nodes.contains(&node));
    }

    pub fn peers_of(&self, node: usize) -> Peers {
        let heard: Vec<_> =
            (0..self.sides.len()).filter(|&other| other != node && self.sides[other] == self.sides[node]).collect();
        let list = heard.iter().map(|&other| Peer { incarnation: other as u64, ..Peer::default() }).collect();
        let mut peers =
            Peers::new(list, heard.partition_point(|&other| other < node), self.sides.len() - 1 - heard.len());
        heard.iter().enumerate().for_each(|(position, &other)| peers.hear(position, &self.known[node][other].entries));
        peers
    }

    /// Nothing unless a report has reached the node since it last asked.
    pub fn news_for(&mut self, node: usize) -> Option<Peers> {
        std::mem::take(&mut self.has_news[node]).then(|| self.peers_of(node))
    }

    /// The report goes through the real encoding.
    pub fn publish(&mut self, node: usize, report: Vec<Entry>) {
        let changed = self.outboxes[node].replace(report);
        self.send(node, &changed);
    }

    /// For counts that have changed between ticks.
    pub fn amend(&mut self, node: usize, counts: Vec<Entry>) {
        let changed = self.outboxes[node].amend(counts);
        self.send(node, &changed);
    }

    pub fn gossip(&mut self, node: usize, random: &mut impl Rng) {
        let count = self.sides.len();
        for other in rand::seq::index::sample(random, count - 1, FAN_OUT.min(count - 1))
            .iter()
            .map(|offset| (node + 1 + offset) % count)
        {
            for subject in (0..count).filter(|_| self.sides[node] == self.sides[other]) {
                let ours = self.known[node][subject].version;
                let theirs = self.known[other][subject].version;
                let (from, to) = if ours < theirs { (other, node) } else { (node, other) };
                if ours != theirs {
                    (self.known[to][subject], self.has_news[to]) = (self.known[from][subject].clone(), true);
                }
            }
        }
    }

    fn send(&mut self, node: usize, changed: &[(usize, String)]) {
        if changed.is_empty() {
            return;
        }
        let bytes: usize = changed.iter().map(|(page, value)| wire::key(*page).len() + value.len()).sum();
        self.bytes += (bytes * (self.sides.len() - 1)) as u64;
        let pages = self.outboxes[node].pages().iter().filter(|page| !page.is_empty());
        let entries = pages.flat_map(|page| wire::decode(page)).collect();
        self.known[node][node] = Report { version: self.known[node][node].version + 1, entries }.into();
    }
}
