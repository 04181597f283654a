//! Changing members and leaders, under traffic.

use covey_testkit::{Backend, Cluster, Node, Traffic, eventually, get};
use nix::sys::signal::SIGTERM;
use serde_json::Value;

use crate::setup::{COVEY, PLAIN, Setup, assert_contains, done, under_traffic};

/// Waits for so many live voters and so many learners, and gives the nodes.
pub async fn has(node: &Node, voters: usize, learners: usize) -> Vec<Value> {
    let reached = async || {
        let nodes = node.status().await["nodes"].as_array()?.clone();
        let votes = |node: &&Value| (node["role"] == "leader" || node["role"] == "follower") && node["alive"] == true;
        let counts =
            (nodes.iter().filter(votes).count(), nodes.iter().filter(|node| node["role"] == "learner").count());
        (counts == (voters, learners)).then_some(nodes)
    };
    eventually(&format!("{} sees {voters} voters and {learners} learners", node.name), reached).await
}

#[tokio::test]
async fn a_cluster_grows_from_one_to_three_to_seven_replaces_a_dead_voter_and_shrinks_back() {
    let (backend, mut cluster) = (Backend::named("app").await, Cluster::prepare(COVEY, 7).await);
    cluster.set_flag(0, "--bootstrap-expect", "1");
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.arguments.extend(["--replace-voter-after=3", "--snapshot-every=4"].map(String::from)));
    cluster.nodes[0].start();
    cluster.leader().await;
    for size in 1..=9 {
        cluster.nodes[0]
            .apply(
                &Setup { top: &format!("system {{ worker-threads 1; route-cache-size {size} }}"), ..PLAIN }
                    .config(&[backend.address]),
            )
            .await;
    }
    let traffic = Traffic::start([cluster.nodes[0].http], |_| true).await;
    for (range, voters, learners, tolerance) in [(1..3, 3, 0, "1 more failure"), (3..7, 5, 2, "2 more failures")] {
        cluster.nodes[range.clone()].iter_mut().for_each(Node::start);
        has(&cluster.nodes[0], voters, learners).await;
        for node in &mut cluster.nodes[range] {
            node.ready().await;
            assert_eq!(get(node.http, "/").await.outcome(), "200 app");
        }
        assert_contains(&cluster.nodes[0].cli(&["status"]).await.stdout, &[&format!("quorum    can take {tolerance}")]);
    }

    cluster.nodes[1].kill();
    eventually("its vote has moved", async || {
        (cluster.nodes[0].status().await["nodes"][1]["role"] == "learner").then_some(())
    })
    .await;
    has(&cluster.nodes[0], 5, 2).await;
    assert_eq!(cluster.nodes[0].cli(&["status"]).await.code, 1);

    // The leader is among them, and is asked itself.
    done(&cluster.nodes[0], &["leader", "transfer", "n2"]).await;
    for leaving in [2, 1, 3, 4, 5, 6] {
        let through = &cluster.nodes[if leaving == 2 { 2 } else { 0 }];
        done(through, &["member", "remove", &format!("n{leaving}")]).await;
    }
    has(&cluster.nodes[0], 1, 0).await;
    assert_contains(
        &cluster.nodes[0].cli(&["member", "remove", "n0"]).await.stderr,
        &["no quorum; nothing was changed"],
    );
    cluster.nodes[0].apply(&PLAIN.config(&[backend.address])).await;
    assert_contains(
        &done(&cluster.nodes[0], &["status"]).await,
        &["cannot take another failure", "served by 1 of 1", "was removed"],
    );

    // One knew of its removal, and one was away.
    cluster.nodes[1].start();
    for node in &cluster.nodes[1..3] {
        node.logs("removed from the cluster").await;
        eventually("it is not ready", async || (get(node.admin, "/-/ready").await.status == 503).then_some(())).await;
        assert_eq!((node.cli(&["status"]).await.code, get(node.http, "/").await.status), (2, 200));
    }
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn neither_a_removal_nor_a_transfer_may_cost_the_quorum() {
    let (mut cluster, _backend, traffic) = under_traffic(2).await;
    assert_contains(&done(&cluster.nodes[2], &["leader", "transfer", "n0"]).await, &["leader    n0"]);
    cluster.nodes[2].kill();
    let node = &cluster.nodes[1];
    for (command, words) in [
        (["member", "remove", "n1"], "would leave 1 of 2 voters up"),
        (["member", "remove", "n0"], "would leave 1 of 2 voters up"),
        (["leader", "transfer", "n2"], "not a voter that is up"),
        (["member", "remove", "n9"], "there are n0, n1, n2"),
    ] {
        let refused = node.cli(&command).await;
        assert!(refused.code == 1 && refused.stderr.contains(words), "{refused:?}");
    }
    assert_contains(&done(node, &["leader", "transfer"]).await, &["leader    n1", "cannot take another failure"]);
    assert_contains(&done(node, &["member", "remove", "n2"]).await, &["served by 2 of 2"]);
    traffic.assert_flawless().await;

    cluster.nodes[0].kill();
    eventually("it is critical", async || (cluster.nodes[1].cli(&["status"]).await.code == 2).then_some(())).await;
    assert_eq!(cluster.nodes[0].cli(&["status"]).await.code, 3);
}

#[tokio::test]
async fn in_a_rolling_restart_each_leader_hands_over_before_it_goes() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &PLAIN.config(&[backend.address])).await;
    for turn in 0..3 {
        let [leaving, first, second] = [0, 1, 2].map(|offset| (turn + offset) % 3);
        let handed_over = async || {
            (cluster.nodes[first].cli(&["leader", "transfer", &format!("n{leaving}")]).await.code == 0).then_some(())
        };
        eventually("it leads", handed_over).await;
        let traffic = Traffic::start([cluster.nodes[first].http, cluster.nodes[second].http], |_| true).await;
        cluster.nodes[leaving].process().signal(SIGTERM);
        assert!(cluster.nodes[leaving].process().exited().await.success());
        assert_contains(&cluster.nodes[leaving].log(), &["handed the leadership over"]);
        cluster.nodes[first]
            .apply(&Setup { top: &format!("system {{ route-cache-size {turn} }}"), ..PLAIN }.config(&[backend.address]))
            .await;
        cluster.nodes[leaving].kill();
        cluster.nodes[leaving].start();
        cluster.nodes[leaving].ready().await;
        traffic.assert_flawless().await;
    }
}

#[tokio::test]
async fn a_namesake_and_a_node_of_another_cluster_are_turned_away_with_the_reason() {
    let (cluster, _backend, traffic) = under_traffic(3).await;
    let mut others = Cluster::prepare(COVEY, 2).await;
    others.nodes.iter().for_each(|node| _ = node.write("key", std::fs::read(cluster.nodes[0].path("key")).unwrap()));
    others.set_flag(0, "--join", &others.addresses[0].to_string());
    others.set_flag(0, "--bootstrap-expect", "1");
    others.nodes[0].name = "stranger".into();
    others.nodes[0].start();
    others.leader().await;
    others.nodes[0].kill();
    for (node, reason) in [(1, "the name \"n1\" belongs to a running member"), (0, "n0 belongs to another cluster")] {
        others.set_flag(node, "--join", &cluster.addresses[0].to_string());
        others.nodes[node].start();
        others.nodes[node].logs(reason).await;
    }
    cluster.nodes[2].logs("stranger belongs to another cluster").await;
    assert_contains(
        &done(&cluster.nodes[2], &["status"]).await,
        &["served by 3 of 3", "has the name of a member", "belongs to another cluster"],
    );
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn of_three_that_restart_together_one_that_is_cut_off_never_leads_and_joins_later() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &PLAIN.config(&[backend.address])).await;
    let id = cluster.nodes[0].status().await["cluster_id"].take();
    cluster.nodes.iter_mut().for_each(Node::kill);
    // The other two come back where the first does not know them, and it listens where they do not know it.
    let moved = [0; 3].map(|_| covey_testkit::free_address().to_string());
    for (node, seed) in [(0, 0), (1, 2), (2, 1)] {
        cluster.set_flag(node, "--cluster-addr", &moved[node]);
        cluster.set_flag(node, "--join", &moved[seed]);
        cluster.nodes[node].start();
    }
    cluster.nodes[0].ready().await;
    eventually("two have a leader", async || cluster.nodes[1].status().await["leader"].is_string().then_some(())).await;
    cluster.nodes[1].apply(&Setup { top: "system { route-cache-size 1 }", ..PLAIN }.config(&[backend.address])).await;
    let alone = cluster.nodes[0].status().await;
    assert!(
        alone["leader"].is_null() && alone["cluster_id"] == id && get(cluster.nodes[0].http, "/").await.status == 200
    );

    cluster.nodes[0].kill();
    cluster.set_flag(0, "--join", &moved[1]);
    cluster.nodes[0].start();
    cluster.nodes[0].ready().await;
    cluster.nodes[0].metric_reaches("covey_config_revision", 2.0).await;
}
