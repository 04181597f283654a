//! Upstreams find their targets. Here is what holds for every source.

mod consul;
mod consul_agent;
mod dns;
mod kube_apiserver;
mod kubernetes;
mod mishap;

use std::net::SocketAddr;

use covey_testkit::{Backend, Client, Cluster, Node, Raw, RawServer, Traffic, eventually, free_address, get};
use serde_json::Value;

use crate::setup::{COVEY, OK, PLAIN, Setup, assert_contains, outcomes, target_reaches};

/// Somewhere that the service `app` is registered. Dropping it stops it.
trait Registry {
    /// The upstream's `discovery` block, with `more` in it. `port` is that of all backends.
    fn block(&self, port: u16, more: &str) -> String;

    async fn list(&mut self, backends: &[SocketAddr]);
}

/// Different addresses with one port, as DNS needs them.
fn addresses<const N: usize>() -> [SocketAddr; N] {
    let port = free_address().port();
    std::array::from_fn(|index| ([127, 0, 0, 1 + index as u8], port).into())
}

async fn start(block: &str) -> Node {
    Setup { upstream: block, ..PLAIN }.start(&[""; 0]).await
}

async fn upstream(node: &Node) -> Value {
    get(node.admin, "/admin/upstreams").await.json()["upstreams"]["app"].take()
}

/// Waits for these targets, in this order, from a source that works.
async fn finds(node: &Node, expected: &[impl ToString]) -> Vec<Value> {
    let expected: Vec<_> = expected.iter().map(ToString::to_string).collect();
    let check = async || {
        let shown = upstream(node).await;
        let targets = shown["targets"].as_array()?;
        let works = shown["discovery"]["error"].is_null() && shown["discovery"]["age_seconds"].is_u64();
        (works && targets.iter().map(|target| &target["address"]).eq(&expected)).then(|| targets.clone())
    };
    eventually(&format!("{} finds {expected:?}", node.name), check).await
}

/// Waits for an error with these words, and gives how many targets are left.
async fn fails(node: &Node, words: &str) -> usize {
    let check = async || {
        let shown = upstream(node).await;
        shown["discovery"]["error"].as_str()?.contains(words).then(|| shown["targets"].as_array().unwrap().len())
    };
    eventually(&format!("{} shows {words:?}", node.name), check).await
}

/// Three nodes under traffic, while targets come and go, and then while the source is gone.
async fn no_request_fails(mut registry: impl Registry) {
    let [a, b, c] = addresses();
    let _a = Backend::named_at("a", a).await;
    let _b = Backend::named_at("b", b).await;
    let _c = Backend::named_at("c", c).await;
    registry.list(&[a]).await;
    let block = registry.block(a.port(), "refresh-interval 0.2");
    let mut cluster = Cluster::serving(COVEY, &Setup { upstream: &block, ..PLAIN }.config(&[""; 0])).await;
    let all_find = async |cluster: &Cluster, expected: &[SocketAddr]| {
        for node in &cluster.nodes {
            finds(node, expected).await;
        }
    };
    all_find(&cluster, &[a]).await;

    let traffic = Traffic::start(cluster.nodes.iter().map(|node| node.http), |_| true).await;
    for listed in [&[a, b][..], &[c], &[a, b, c], &[b, c]] {
        registry.list(listed).await;
        all_find(&cluster, listed).await;
        traffic.flows().await;
    }
    drop((_a, registry));
    for node in &cluster.nodes {
        assert_eq!(fails(node, "").await, 2);
    }
    traffic.assert_flawless().await;

    for node in &mut cluster.nodes {
        let is_saved = |text: String| text.contains(&b.to_string()) && !text.contains(&a.to_string());
        eventually("it is saved", async || {
            std::fs::read_to_string(node.path("data/discovered")).is_ok_and(is_saved).then_some(())
        })
        .await;
        node.kill();
    }
    let node = &mut cluster.nodes[0];
    node.start();
    node.ready().await;
    assert_eq!(outcomes(node, 4).await, [("200 b".into(), 2), ("200 c".into(), 2)].into());
    assert_eq!(fails(node, "").await, 2);
    let shown = upstream(node).await["discovery"].take();
    assert_contains(&node.cli(&["upstreams"]).await.stdout, &["CONFIRMED", " s ago"]);
    let labels = format!("{{upstream=\"app\",source={}", shown["source"]);
    assert_eq!(node.metric(&format!("covey_discovery_targets{labels}}}")).await, Some(2.0));
    assert!(node.metric(&format!("covey_discovery_age_seconds{labels}}}")).await.unwrap() > 0.0);
    let metrics = get(node.admin, "/-/metrics").await.text();
    assert!(
        metrics
            .lines()
            .any(|line| line.starts_with(&format!("covey_discovery_failing{labels}")) && line.ends_with(" 1"))
    );
}

#[tokio::test]
async fn discovered_targets_are_checked_shared_capped_drained_and_sticky() {
    let ([a, b, c], mut agent) = (addresses(), consul_agent::Agent::start().await);
    let (_b, _c) = (Backend::named_at("b", b).await, Backend::named_at("c", c).await);
    agent.list(&[b]).await;
    let block = agent.block(0, "max-requests 30") + "; load-balancing sticky; health-check { interval-secs 0.05 }";
    let config = Setup { upstream: &block, ..PLAIN }.config(&[""; 0]);
    let cluster = Cluster::serving(COVEY, &config).await;
    assert_eq!(finds(&cluster.nodes[0], &[b]).await[0]["max_requests"], 30);
    let cookie = get(cluster.nodes[0].http, "/").await.cookie().unwrap();

    agent.list(&[c, a, b]).await;
    for node in &cluster.nodes {
        finds(node, &[a, b, c]).await;
        assert_eq!(Client::h1(node.http).await.get_with("/", &[("cookie", &cookie)]).await.outcome(), "200 b");
    }
    let all_agree = async || {
        let nodes = upstream(&cluster.nodes[0]).await["targets"][0]["nodes"].take();
        (nodes.as_array()?.iter().filter(|node| node["state"] == "unhealthy").count() == 3).then_some(())
    };
    eventually("one node knows what all three have found", all_agree).await;

    let order = async |verb| cluster.nodes[1].cli(&["target", verb, "app", &b.to_string()]).await.code;
    assert_eq!(order("drain").await, 0);
    cluster.nodes[0].apply(&format!("system {{ route-cache-size 5 }}\n{config}")).await;
    assert_eq!(outcomes(&cluster.nodes[2], 4).await, [("200 c".into(), 4)].into());
    agent.list(&[c]).await;
    finds(&cluster.nodes[1], &[c]).await;
    assert_eq!([order("enable").await, order("drain").await], [0, 1]);
}

#[tokio::test]
async fn a_source_that_hangs_holds_up_nothing_else() {
    let (silent, backend) = (RawServer::start().await, Backend::named("app").await);
    let hanging = |id| {
        format!(
            "upstreams {{ upstream {id} {{ discovery consul {{ address \"{}\"; service s; timeout-secs 600 }} }} }}\n",
            silent.address
        )
    };
    let node = Setup { top: &hanging("first"), ..PLAIN }.start(&[backend.address]).await;
    node.apply(&Setup { top: &(hanging("first") + &hanging("second")), ..PLAIN }.config(&[backend.address])).await;
    assert_eq!(get(node.http, "/").await.outcome(), "200 app");
    assert_contains(&node.cli(&["upstreams"]).await.stdout, &["second", "never"]);

    // A source is no longer asked once its upstream is gone.
    let (mut asked, _) = silent.request().await;
    node.apply(&PLAIN.config(&[backend.address])).await;
    asked.rest().await;
    assert!(!get(node.admin, "/-/metrics").await.text().contains("source="));
}

#[tokio::test]
async fn a_removed_target_finishes_its_request_and_a_changed_source_takes_over_when_it_answers() {
    let old = RawServer::start().await;
    let new = Backend::named("new").await;
    let mut agent = consul_agent::Agent::start().await;
    agent.list(&[old.address]).await;
    let node = start(&agent.block(0, "")).await;
    finds(&node, &[old.address]).await;
    let mut client = Raw::open(node.http, crate::setup::GET).await;
    let (mut held, _) = old.request().await;
    agent.list(&[new.address]).await;
    finds(&node, &[new.address]).await;
    held.send(OK).await;
    assert_contains(&client.message().await, &["200 OK"]);
    held.rest().await;

    let elsewhere = format!("discovery consul {{ address \"{}\"; service app }}", free_address());
    node.apply(&Setup { upstream: &elsewhere, ..PLAIN }.config(&[""; 0])).await;
    assert_eq!((fails(&node, "refused").await, get(node.http, "/").await.outcome()), (1, "200 new".into()));

    // A listed target holds over a discovered one.
    let both = format!("{}; target \"{}\" weight=7", agent.block(0, ""), new.address);
    node.apply(&Setup { upstream: &both, ..PLAIN }.config(&[old.address])).await;
    finds(&node, &[old.address, new.address]).await;
    target_reaches(&node, 1, "weight", 7).await;
}

#[tokio::test]
async fn stored_targets_of_format_1_are_read_and_a_damaged_file_stops_nothing() {
    let backend = Backend::named("app").await;
    let stored = format!(
        "covey discovered targets, format 1\n[{{\"upstream\":\"app\",\"confirmed\":1700000000,\"targets\":[{{\"address\":\"{}\",\"weight\":2,\"metadata\":[]}}]}}]",
        backend.address
    );
    let block = format!("discovery consul {{ address \"{}\"; service app }}", free_address());
    for (content, outcome) in [(&stored[..], "200 app"), (&stored[..stored.len() - 3], "503 no_healthy_upstream")] {
        let mut node = Node::new(COVEY, "solo");
        node.arguments.push("--data-dir=data".into());
        let mut node = node.serve_alone(&Setup { upstream: &block, ..PLAIN }.config(&[""; 0])).await;
        node.kill();
        node.write("data/discovered", content);
        node.start();
        node.ready().await;
        assert_eq!(get(node.http, "/").await.outcome(), outcome);
    }
}
