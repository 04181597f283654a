//! The cluster's metrics. They ask no other node, so a scrape never waits for one.

use covey_proxy::{Family, MetricKind};

use super::Cluster;

impl Cluster {
    pub fn metrics(&self) -> Vec<Family> {
        let gauge = |name, help, value: u64| Family::single(MetricKind::Gauge, name, help, value as f64);
        let counter = |name, help, value: u64| Family::single(MetricKind::Counter, name, help, value as f64);
        let (members, leader) = (self.replica.members(), self.replica.leader());
        let heard = members.iter().filter(|member| self.hears(member)).count();
        let is_leader = leader == Some(self.replica.id());
        let sent = self.gossip.as_ref().map_or(0, |gossip| gossip.bytes_sent());
        let dropped = self.gossip.as_ref().map_or(0, |gossip| gossip.dropped_packets());
        let refused = self.replica.refused_connections();
        vec![
            counter("gossip_sent_bytes_total", "The payload of the datagrams that this node has sent.", sent),
            gauge("cluster_members", "Nodes in the cluster.", members.len() as u64),
            gauge("cluster_members_alive", "Members that this node hears.", heard as u64),
            gauge("cluster_has_leader", "Whether this node knows of a live leader.", leader.is_some().into()),
            gauge("cluster_is_leader", "Whether this node leads.", is_leader.into()),
            gauge("cluster_revision", "The newest revision committed here.", self.replica.state().revision.0),
            counter(
                "gossip_packets_dropped_total",
                "Packets that were malformed, replayed or under another key.",
                dropped,
            ),
            counter("cluster_connections_refused_total", "Connections that were not TLS or had another key.", refused),
        ]
    }
}
