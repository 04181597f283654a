//! How nodes find each other and become one cluster.

use std::collections::HashSet;
use std::fs;

use covey_testkit::{Backend, Cluster, Node, eventually, get};
use serde_json::Value;

use crate::setup::{COVEY, PLAIN, assert_contains};

async fn voters_reach(node: &Node, count: usize) -> Value {
    let is_voter = |node: &&Value| (node["role"] == "leader" || node["role"] == "follower") && node["alive"] == true;
    let reached = async || {
        let status = node.status().await;
        let nodes = status["nodes"].as_array()?;
        (nodes.len() == count && nodes.iter().filter(is_voter).count() == count).then_some(status)
    };
    eventually(&format!("{} sees {count} voters", node.name), reached).await
}

async fn serves(node: &mut Node, expected: &str) {
    node.ready().await;
    eventually("the node serves", async || (get(node.http, "/").await.outcome() == expected).then_some(())).await;
}

#[tokio::test]
async fn five_nodes_that_start_at_once_form_one_cluster() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::prepare(COVEY, 5).await;
    for node in &mut cluster.nodes {
        node.write("covey.kdl", PLAIN.config(&[backend.address]));
        node.arguments.push("--config=covey.kdl".into());
        node.start();
    }
    let mut clusters = HashSet::new();
    for node in &mut cluster.nodes {
        serves(node, "200 app").await;
        let status = voters_reach(node, 5).await;
        clusters.insert((status["cluster_id"].to_string(), status["revision"].to_string()));
    }
    assert_eq!(clusters.len(), 1, "{clusters:?}");
}

#[tokio::test]
async fn nodes_wait_for_a_named_seed_that_starts_last_and_say_so() {
    let mut cluster = Cluster::prepare(COVEY, 3).await;
    let seed = format!("localhost:{}", cluster.addresses[2].port());
    (0..3).for_each(|node| cluster.set_flag(node, "--join", &seed));
    cluster.nodes[..2].iter_mut().for_each(Node::start);

    let first = &cluster.nodes[0];
    first.logs("waiting for 2 more of 3 nodes to form a cluster; have n0").await;
    first.logs(&format!("seed {} does not answer", cluster.addresses[2])).await;
    assert_contains(&first.cli(&["status"]).await.stdout, &["n0 is waiting for 2 more of 3 nodes"]);
    assert_eq!((get(first.admin, "/-/health").await.status, get(first.admin, "/-/ready").await.status), (200, 503));

    cluster.nodes[2].start();
    cluster.leader().await;
    voters_reach(&cluster.nodes[0], 3).await;
}

#[tokio::test]
async fn a_later_node_joins_by_itself_from_a_snapshot_and_its_own_file_changes_nothing() {
    let backends = [Backend::named("cluster's").await, Backend::named("newcomer's").await];
    let mut cluster = Cluster::prepare(COVEY, 4).await;
    cluster.nodes.iter_mut().for_each(|node| node.arguments.push("--snapshot-every=4".into()));
    cluster.nodes[..3].iter_mut().for_each(Node::start);
    cluster.leader().await;
    for seconds in 1..=12 {
        let config = PLAIN.config(&[backends[0].address]);
        cluster.nodes[0].apply(&format!("system {{ graceful-shutdown-timeout-secs {seconds} }}\n{config}")).await;
    }

    let late = &mut cluster.nodes[3];
    late.write("covey.kdl", PLAIN.config(&[backends[1].address]));
    late.arguments.push("--config=covey.kdl".into());
    late.start();
    late.logs("covey.kdl differs from revision 12, which stays; to use it, run `covey apply covey.kdl`").await;
    serves(late, "200 cluster's").await;
    voters_reach(&cluster.nodes[0], 4).await;
}

#[tokio::test]
async fn a_node_with_the_wrong_key_does_not_get_in_and_its_log_says_what_to_check() {
    let mut cluster = Cluster::prepare(COVEY, 4).await;
    let key = COVEY.run(&["keygen"]).await.stdout;
    cluster.nodes[3].write("key", &key);
    cluster.nodes.iter_mut().for_each(Node::start);

    let stranger = &cluster.nodes[3];
    stranger.logs("holds a different cluster key; check that --key-file is the same on every node").await;
    voters_reach(&cluster.nodes[0], 3).await;
    assert!(stranger.status().await["cluster_id"].is_null());
    assert!(cluster.nodes[0].metric("covey_gossip_packets_dropped_total").await.unwrap() > 0.0);
    assert!(!stranger.log().contains(key.trim()));
}

#[tokio::test]
async fn a_node_that_lost_its_data_rejoins_under_a_new_id() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &PLAIN.config(&[backend.address])).await;
    let before = voters_reach(&cluster.nodes[0], 3).await;

    let wiped = &mut cluster.nodes[2];
    wiped.kill();
    fs::remove_dir_all(wiped.path("data")).unwrap();
    wiped.start();
    serves(wiped, "200 app").await;
    let after = voters_reach(&cluster.nodes[0], 3).await;
    assert_eq!((&after["cluster_id"], &after["nodes"][1]["id"]), (&before["cluster_id"], &before["nodes"][1]["id"]));
    assert_ne!(after["nodes"][2]["id"], before["nodes"][2]["id"]);
}

#[tokio::test]
async fn a_cluster_restarted_on_other_addresses_finds_its_quorum_again() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &PLAIN.config(&[backend.address])).await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    let moved = [(); 3].map(|()| covey_testkit::free_address().to_string());
    for (index, address) in moved.iter().enumerate() {
        cluster.set_flag(index, "--cluster-addr", address);
        cluster.set_flag(index, "--join", &moved.join(","));
        cluster.nodes[index].start();
        serves(&mut cluster.nodes[index], "200 app").await;
    }
    cluster.leader().await;
    assert_eq!(voters_reach(&cluster.nodes[1], 3).await["nodes"][0]["address"], moved[0]);
}
