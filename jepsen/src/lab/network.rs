//! A network namespace for each node, joined by a bridge in the suite's own. Faults are nftables rules in the nodes'.

use std::net::Ipv4Addr;

use anyhow::Result;
use tokio::sync::Notify;

use super::shell;

/// The suite's own address, which its clients and backends have.
pub const HUB: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);

pub struct Network {
    cut: Notify,
}

/// The packets that one node is to drop as they come in.
pub struct Rule {
    pub node: usize,
    pub packets: String,
}

pub fn address(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, 10 + node as u8)
}

/// A command's first words, for it to run on a node's network.
pub fn on_node(node: usize) -> [String; 2] {
    ["nsenter".into(), format!("--net=/run/netns/n{node}")]
}

impl Network {
    pub async fn build(nodes: usize) -> Result<Self> {
        shell(&format!(
            "mount -t tmpfs none /run && ip link set lo up && ip link add hub type bridge \
             && ip address add {HUB}/24 dev hub && ip link set hub address 02:00:00:00:00:01 up"
        ))
        .await?;
        for node in 0..nodes {
            let (inside, ip) = (on_node(node).join(" "), address(node));
            shell(&format!(
                "ip netns add n{node} && ip link add v{node} type veth peer name eth0 netns n{node} \
                 && ip link set v{node} master hub up && {inside} ip address add {ip}/24 dev eth0 \
                 && {inside} ip link set eth0 up && {inside} ip link set lo up"
            ))
            .await?;
        }
        Ok(Self { cut: Notify::new() })
    }

    /// Each `table` is healed by itself, so that faults can overlap.
    pub async fn cut(&self, table: &str, rules: &[Rule]) -> Result<()> {
        for Rule { node, packets } in rules {
            let chain = format!("chain c {{ type filter hook input priority 0; {packets} counter drop; }}");
            shell(&format!("echo 'table ip {table} {{ {chain}; }}' | {} nft -f -", on_node(*node).join(" "))).await?;
        }
        self.cut.notify_one();
        Ok(())
    }

    pub async fn first_cut(&self) {
        self.cut.notified().await;
    }

    /// How many packets `rules` have dropped.
    pub async fn dropped(&self, table: &str, rules: &[Rule]) -> Result<u64> {
        let mut dropped = 0;
        for rule in rules {
            let listing = shell(&format!("{} nft list table ip {table}", on_node(rule.node).join(" "))).await?;
            let counts =
                listing.split("packets ").skip(1).filter_map(|rest| rest.split(' ').next()?.parse::<u64>().ok());
            dropped += counts.sum::<u64>();
        }
        Ok(dropped)
    }

    /// There is at most one rule for each node.
    pub async fn heal(&self, table: &str, rules: &[Rule]) -> Result<()> {
        for rule in rules {
            shell(&format!("{} nft delete table ip {table}", on_node(rule.node).join(" "))).await?;
        }
        Ok(())
    }
}
