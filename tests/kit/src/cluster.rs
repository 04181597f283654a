//! Several nodes that share a key and a seed list.

use std::net::SocketAddr;

use serde_json::Value;

use crate::{Covey, Node, Relay, eventually, free_address};

pub struct Cluster {
    pub nodes: Vec<Node>,
    /// Each node's cluster port.
    pub addresses: Vec<SocketAddr>,
}

impl Cluster {
    /// Nodes `n0`, `n1` and so on, none of them started. Each expects three, and has the first three as its seeds.
    pub async fn prepare(covey: Covey, size: usize) -> Self {
        let key = covey.run(&["keygen"]).await.stdout;
        let addresses: Vec<_> = (0..size).map(|_| free_address()).collect();
        let seeds: Vec<_> = addresses.iter().take(3).map(SocketAddr::to_string).collect();
        let node = |(index, address): (usize, &SocketAddr)| {
            let mut node = Node::new(covey, &format!("n{index}"));
            node.write("key", &key);
            let arguments = format!(
                "--data-dir data --key-file key --cluster-addr {address} --join {} --bootstrap-expect 3",
                seeds.join(",")
            );
            node.arguments = arguments.split(' ').map(String::from).collect();
            node
        };
        Self { nodes: addresses.iter().enumerate().map(node).collect(), addresses }
    }

    /// Three nodes that all serve `config`.
    pub async fn serving(covey: Covey, config: &str) -> Self {
        let mut cluster = Self::prepare(covey, 3).await;
        cluster.nodes.iter_mut().for_each(Node::start);
        cluster.nodes[cluster.leader().await].apply(config).await;
        cluster
    }

    /// Starts every node, so that the others reach it only through its relay.
    pub async fn start_behind_relays(&mut self) -> Vec<Relay> {
        let relays = futures_util::future::join_all(self.addresses.iter().map(|&address| Relay::to(address))).await;
        let seeds = Vec::from_iter(relays.iter().map(|relay| relay.address.to_string()));
        for (index, seed) in seeds.iter().enumerate() {
            self.set_flag(index, "--join", &seeds.join(","));
            self.nodes[index].arguments.push(format!("--advertise={seed}"));
            self.nodes[index].start();
        }
        relays
    }

    /// Replaces the value of one of a node's flags.
    pub fn set_flag(&mut self, node: usize, flag: &str, value: &str) {
        let arguments = &mut self.nodes[node].arguments;
        let position = arguments.iter().position(|argument| argument == flag).expect("no such flag");
        arguments[position + 1] = value.into();
    }

    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    /// Waits until every running node is a member and names the same running node as the leader.
    pub async fn leader(&self) -> usize {
        let agreed = async || {
            let mut named = Vec::new();
            for node in self.running() {
                let status = node.status().await;
                named.push(if status["waiting"].is_null() { status["leader"].clone() } else { Value::Null });
            }
            self.nodes.iter().position(|node| node.is_running() && named.iter().all(|name| *name == node.name))
        };
        eventually("the nodes agree on a leader", agreed).await
    }
}
