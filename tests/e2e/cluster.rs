//! Three nodes behave like one gateway, and go on when some are lost.

use std::fs;

use covey_testkit::{Backend, Client, Cluster, Node, Traffic, eventually, full, get, request};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::setup::{COVEY, PLAIN, Setup, assert_contains};

/// A config that puts `number` into both the request and the response.
fn numbered(number: u64, backend: &Backend) -> String {
    let set = format!("set {{ X-Number {number} }}");
    let route = format!("policies {{ request-headers {{ {set} }}; response-headers {{ {set} }} }}");
    Setup { route: &route, ..PLAIN }.config(&[backend.address])
}

async fn served_number(node: &Node) -> u64 {
    get(node.http, "/").await.header("x-number").unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_config_applied_through_a_follower_is_served_by_all_when_apply_returns() {
    let backends = [Backend::named("old").await, Backend::named("new").await];
    let cluster = Cluster::serving(COVEY, &PLAIN.config(&[backends[0].address])).await;
    let leader = cluster.leader().await;
    let follower = &cluster.nodes[(leader + 1) % 3];
    let config = PLAIN.config(&[backends[1].address]);

    let output = follower.try_apply(&config).await;
    assert_eq!((output.code, &*output.stdout), (0, "applied as revision 2, served by n0, n1, n2\n"));
    for node in &cluster.nodes {
        assert_eq!(get(node.http, "/").await.outcome(), "200 new");
        assert_contains(&node.cli(&["config"]).await.stdout, &[&backends[1].address.to_string()]);
    }
    let status = follower.status().await;
    assert_eq!((&status["leader"], &status["revision"]), (&json!(format!("n{leader}")), &json!(2)));
    for (index, node) in status["nodes"].as_array().unwrap().iter().enumerate() {
        let role = if index == leader { "leader" } else { "follower" };
        assert_eq!(
            json!([node["name"], node["role"], node["alive"], node["revision"]]),
            json!([format!("n{index}"), role, true, 2])
        );
    }
    assert_contains(&follower.cli(&["status"]).await.stdout, &[&format!("leader    n{leader}"), "2, served by 3 of 3"]);
    assert_contains(&follower.try_apply(&config).await.stdout, &["no change from revision 2"]);
}

#[tokio::test]
async fn fifty_changes_under_steady_traffic_fail_no_request_and_mix_no_revisions() {
    let echo = || Backend::answering(|seen| http::Response::new(full(seen.header("x-number").unwrap())));
    let backends = [echo().await, echo().await];
    let cluster = Cluster::serving(COVEY, &numbered(0, &backends[0])).await;
    let is_of_one_revision = |reply: &covey_testkit::Reply| reply.header("x-number") == Some(reply.text());
    let traffic = Traffic::start(cluster.nodes.iter().map(|node| node.http), is_of_one_revision).await;

    for number in 1..=50 {
        // The route changes each time, the target every other time, and the listener every tenth.
        let listener = format!("address \"127.0.0.1:1\"; keepalive-timeout-secs {};", 60 + number / 10);
        let config =
            numbered(number, &backends[number as usize / 2 % 2]).replace("address \"127.0.0.1:1\";", &listener);
        cluster.nodes[number as usize % 3].apply(&config).await;
        assert_eq!(served_number(&cluster.nodes[(number as usize + 1) % 3]).await, number);
    }
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn after_the_leader_is_killed_the_others_fail_no_request_and_accept_changes() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &numbered(1, &backend)).await;
    let leader = cluster.leader().await;
    let others = [(leader + 1) % 3, (leader + 2) % 3];
    let traffic = Traffic::start(others.map(|index| cluster.nodes[index].http), |_| true).await;

    cluster.nodes[leader].kill();
    let output = cluster.nodes[others[0]].try_apply(&numbered(2, &backend)).await;
    assert_eq!(output.code, 0, "{output:?}");
    assert_contains(&output.stdout, &[&format!("n{leader} is down")]);
    assert_eq!(served_number(&cluster.nodes[others[1]]).await, 2);
    traffic.assert_flawless().await;
    assert_eq!(cluster.nodes[others[1]].status().await["nodes"][leader]["alive"], false);

    cluster.nodes[leader].start();
    cluster.nodes[leader].ready().await;
    eventually("the old leader catches up", async || (served_number(&cluster.nodes[leader]).await == 2).then_some(()))
        .await;
}

#[tokio::test]
async fn a_frozen_leader_is_replaced_and_does_not_hold_up_a_change() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &numbered(1, &backend)).await;
    let leader = cluster.leader().await;

    cluster.nodes[leader].process().signal(Signal::SIGSTOP);
    cluster.nodes[(leader + 1) % 3].apply(&numbered(2, &backend)).await;
    cluster.nodes[leader].process().signal(Signal::SIGCONT);
    assert_contains(&cluster.nodes[leader].cli(&["config"]).await.stdout, &["X-Number 2"]);
}

#[tokio::test]
async fn with_two_nodes_down_the_third_serves_refuses_changes_and_survives_a_restart() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &numbered(1, &backend)).await;
    let last = cluster.leader().await;
    let traffic = Traffic::start([cluster.nodes[last].http], |_| true).await;
    [1, 2].into_iter().for_each(|offset| cluster.nodes[(last + offset) % 3].kill());

    let node = &mut cluster.nodes[last];
    let change = numbered(2, &backend);
    let (refused, read) = tokio::join!(node.try_apply(&change), get(node.admin, "/admin/config"));
    assert_eq!((refused.code, &*read.outcome()), (1, "503 no_quorum"));
    assert_contains(&refused.stderr, &["no quorum: 2 of the 3 voters (n0, n1, n2) must be up", "nothing was changed"]);
    assert_contains(&node.cli(&["config", "--stale"]).await.stdout, &["X-Number 1"]);
    assert!(node.status().await["leader"].is_null());
    traffic.assert_flawless().await;

    node.kill();
    node.start();
    node.ready().await;
    assert_eq!(served_number(node).await, 1);

    cluster.nodes[(last + 1) % 3].start();
    cluster.leader().await;
    assert_eq!(get(cluster.nodes[last].admin, "/admin/config").await.header("etag").unwrap(), "\"1\"");
}

#[tokio::test]
async fn after_all_nodes_are_killed_every_acknowledged_revision_is_there() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::prepare(COVEY, 3).await;
    cluster.nodes.iter_mut().for_each(|node| node.arguments.push("--snapshot-every=8".into()));
    // Each revision adds a route, so the last one shows whether any before it was lost.
    let with_routes = |count: usize| {
        let routes: String =
            (1..=count).map(|n| format!("route r{n} {{ matches {{ path \"/{n}\" }}; upstream app }}\n")).collect();
        Setup { top: &format!("routes {{ {routes} }}"), route: "matches { path \"/\" }", ..PLAIN }
            .config(&[backend.address])
    };

    let mut acknowledged = 0;
    for round in 0..4 {
        cluster.nodes.iter_mut().for_each(Node::start);
        cluster.leader().await;
        let stored = get(cluster.nodes[round % 3].admin, "/admin/config").await;
        assert_eq!(stored.header("etag").unwrap(), format!("\"{acknowledged}\""));
        for (number, node) in (1..=acknowledged).zip(cluster.nodes.iter().cycle()) {
            assert_eq!(get(node.http, &format!("/{number}")).await.outcome(), "200 app");
        }
        for _ in 0..7 {
            acknowledged += 1;
            cluster.nodes[acknowledged % 3].apply(&with_routes(acknowledged)).await;
        }
        cluster.nodes.iter_mut().for_each(Node::kill);
    }
}

#[tokio::test]
async fn an_invalid_config_is_refused_and_changes_nothing() {
    let backend = Backend::named("app").await;
    let cluster = Cluster::serving(COVEY, &numbered(1, &backend)).await;
    let (node, invalid) = (&cluster.nodes[0], numbered(2, &backend).replace("upstream \"app\";", "upstream \"ap\";"));

    let output = node.try_apply(&invalid).await;
    assert_eq!(output.code, 1);
    assert_contains(&output.stderr, &[".kdl:3:", "there is no upstream named \"ap\"", "did you mean \"app\"?"]);
    for body in [invalid, String::new()] {
        let reply = Client::h1(node.admin).await.fetch(request("PUT /admin/config", &[], full(body))).await;
        assert_eq!(reply.outcome(), "400 invalid_config");
        assert!(reply.json()["problems"][0]["line"].is_number());
    }
    for node in &cluster.nodes {
        assert_eq!((served_number(node).await, &node.status().await["revision"]), (1, &json!(1)));
    }
}

#[tokio::test]
async fn of_writers_that_name_the_same_revision_exactly_one_wins() {
    let backend = Backend::named("app").await;
    let cluster = Cluster::serving(COVEY, &numbered(1, &backend)).await;
    let put = async |number: u64, condition: &[(&str, &str)]| {
        let request = request("PUT /admin/config", condition, full(numbered(number, &backend)));
        Client::h1(cluster.nodes[number as usize % 3].admin).await.fetch(request).await.status
    };

    let statuses = futures_util::future::join_all((10..16).map(|number| put(number, &[("if-match", "\"1\"")]))).await;
    let winner = statuses.iter().position(|&status| status == 200).unwrap();
    assert_eq!(statuses.iter().filter(|&&status| status == 412).count(), 5, "{statuses:?}");
    assert_eq!(served_number(&cluster.nodes[0]).await, 10 + winner as u64);

    assert_eq!(futures_util::future::join_all((20..26).map(|number| put(number, &[]))).await, [200; 6]);
    assert_eq!(cluster.nodes[0].status().await["revision"], 8);
}

#[tokio::test]
async fn a_node_that_cannot_build_a_revision_keeps_its_last_good_one_and_says_why() {
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::serving(COVEY, &numbered(1, &backend)).await;
    cluster.nodes[..2].iter().for_each(|node| fs::create_dir(node.path("site")).unwrap());
    let config = numbered(2, &backend)
        + "routes { route files { matches { path-prefix \"/f/\" }; static-files { root \"site\" } } }";

    let output = cluster.nodes[0].try_apply(&config).await;
    assert_eq!((output.code, &*output.stdout), (4, "applied as revision 2, served by n0, n1\n"));
    assert_contains(&output.stderr, &["n2 cannot serve it", "route \"files\" cannot serve files from site"]);
    assert_contains(&cluster.nodes[1].cli(&["status"]).await.stdout, &["served by 2 of 3", "cannot serve revision 2"]);

    let stuck = &mut cluster.nodes[2];
    stuck.kill();
    stuck.start();
    stuck.ready().await;
    assert_eq!(served_number(stuck).await, 1);
    fs::create_dir(stuck.path("site")).unwrap();
    eventually("the node catches up by itself", async || (served_number(stuck).await == 2).then_some(())).await;
}
