//! Three real nodes balance like one gateway.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use covey_testkit::{Authority, Backend, Client, Cluster, Node, Raw, Traffic, eventually, free_address, get};
use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior, interval};

use crate::setup::{COVEY, GET, PLAIN, Setup, assert_contains, moody, outcomes, puppet, target, target_reaches};

async fn hear_each_other(cluster: &Cluster, peers: u8) {
    for node in cluster.running() {
        node.metric_reaches("covey_sharing_peers", peers.into()).await;
    }
}

async fn sharing(config: &str) -> Cluster {
    let cluster = Cluster::serving(COVEY, config).await;
    hear_each_other(&cluster, 2).await;
    cluster
}

async fn open(node: &Node, count: usize) -> Vec<Raw> {
    futures_util::future::join_all((0..count).map(|_| Raw::open(node.http, GET))).await
}

#[tokio::test]
async fn a_breaker_that_opens_on_one_node_costs_the_others_one_trial_each() {
    let ((flaky, status), steady) = (moody("flaky").await, Backend::named("steady").await);
    let setup = |seconds: f64| {
        Setup { upstream: &format!("circuit-breaker {{ timeout-seconds {seconds} }}"), ..PLAIN }
            .config(&[flaky.address, steady.address])
    };
    let cluster = sharing(&setup(600.0)).await;
    for node in &cluster.nodes {
        assert_eq!(outcomes(node, 4).await["200 flaky"], 2);
    }

    status.store(500, SeqCst);
    assert_eq!(outcomes(&cluster.nodes[0], 40).await["500 flaky"], 5);
    for node in &cluster.nodes[1..] {
        let shown = target_reaches(node, 0, "state", "suspect").await;
        assert_eq!(
            json!([shown["reason"], shown["nodes"][0]["state"]]),
            json!(["circuit breaker on other nodes: it answers 500", "open"])
        );
        assert!(shown["nodes"][0]["since"].as_str().unwrap().ends_with('Z'));
        let at_once = futures_util::future::join_all((0..8).map(|_| outcomes(node, 5))).await;
        assert_eq!(at_once.iter().filter_map(|seen| seen.get("500 flaky")).sum::<usize>(), 1);
    }

    status.store(200, SeqCst);
    cluster.nodes[0].apply(&setup(0.2)).await;
    for node in &cluster.nodes {
        eventually("it has its share again", async || {
            (outcomes(node, 10).await.get("200 flaky") == Some(&5)).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn a_backend_that_only_one_node_cannot_reach_stays_in_use_on_the_others() {
    // The first node lacks the authority of the first backend, so it alone cannot connect to that one.
    let authorities = [Authority::generate(), Authority::generate()];
    let mut cluster = Cluster::prepare(COVEY, 3).await;
    let secure = async |name, authority: &Authority| {
        Backend::named(name).await.with_tls(authority.issue("127.0.0.1").server(&[]))
    };
    let backends = [secure("far", &authorities[0]).await, secure("near", &authorities[1]).await];
    for (node, trusted) in cluster.nodes.iter_mut().zip([&authorities[1..], &authorities, &authorities]) {
        node.write(
            "ca.crt",
            trusted.iter().flat_map(|authority| std::fs::read(&authority.cert).unwrap()).collect::<Vec<_>>(),
        );
        node.start();
    }
    cluster.nodes[cluster.leader().await]
        .apply(
            &Setup { upstream: "tls { ca-cert ca.crt }", ..PLAIN }.config(&[backends[0].address, backends[1].address]),
        )
        .await;

    assert_eq!(outcomes(&cluster.nodes[0], 40).await, [("200 near".into(), 40)].into());
    assert!(backends[0].connections_accepted() < 8, "the first node did not avoid it");
    for node in &cluster.nodes[1..] {
        target_reaches(node, 0, "state", "suspect").await;
        assert_eq!(outcomes(node, 40).await, [("200 far".into(), 20), ("200 near".into(), 20)].into());
    }
    let table = cluster.nodes[2].cli(&["upstreams"]).await.stdout;
    assert_contains(&table, &["passive health: connections fail", "n2     healthy", "all 3  healthy"]);
}

#[tokio::test]
async fn requests_held_open_through_one_node_steer_another_and_vanish_with_their_node() {
    let (slow, mut puppet) = puppet().await;
    let others = [Backend::named("b").await, Backend::named("c").await];
    let setup =
        Setup { upstream: "load-balancing least_connections; timeouts { read-secs 600; request-secs 600 }", ..PLAIN };
    let mut cluster = sharing(&setup.config(&[slow.address])).await;
    let _clients = open(&cluster.nodes[0], 6).await;
    target_reaches(&cluster.nodes[1], 0, "connections", 6).await;
    cluster.nodes[0].apply(&setup.config(&[slow.address, others[0].address, others[1].address])).await;
    // Until they have outlived a few rounds, they might be short ones.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(outcomes(&cluster.nodes[1], 40).await.into_keys().collect::<Vec<_>>(), ["200 b", "200 c"]);
    assert_eq!(slow.requests(), 6);

    // Restarted at once, it is for a while two nodes to gossip.
    cluster.nodes[1].apply(&setup.config(&[slow.address])).await;
    cluster.nodes[0].kill();
    cluster.nodes[0].start();
    cluster.nodes[0].ready().await;
    let _clients = open(&cluster.nodes[0], 4).await;
    let never_doubled = async || {
        let count = target(&cluster.nodes[1], 0).await["connections"].as_u64().unwrap();
        assert!(count <= 6, "{count}");
        (count == 4).then_some(())
    };
    eventually("only the new count is left", never_doubled).await;
    cluster.nodes[0].kill();
    target_reaches(&cluster.nodes[1], 0, "connections", 0).await;
    drop(puppet.request().await);
}

#[tokio::test]
async fn a_cookie_means_the_same_on_every_node_through_every_change() {
    let mut backends = Vec::new();
    for name in ["a", "b", "c", "d", "e"] {
        backends.push(Backend::named(name).await);
    }
    let sticky = "load-balancing sticky { fallback ip_hash }";
    let twin = format!(
        "routes {{ route twin {{ matches {{ path \"/twin\" }}; upstream twin }} }}; upstreams {{ upstream twin {{ target \"{}\"; {sticky} }} }}",
        backends[0].address
    );
    let config = |targets: &[SocketAddr]| Setup { upstream: sticky, top: &twin, ..PLAIN }.config(targets);
    let addresses: Vec<_> = backends.iter().map(|backend| backend.address).collect();
    let mut cluster = sharing(&config(&addresses[..1])).await;
    let everywhere = async |cluster: &Cluster, cookie: &str| {
        let mut answers = Vec::new();
        for node in &cluster.nodes {
            let reply = Client::h1(node.http).await.get_with("/", &[("cookie", cookie)]).await;
            answers.push((reply.text(), reply.cookie()));
        }
        assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
        answers.remove(0)
    };
    let cookie = get(cluster.nodes[0].http, "/").await.cookie().unwrap();

    for order in [&[4, 3, 2, 1, 0][..], &[1, 0, 3], &[2, 0, 1, 4]] {
        cluster.nodes[1].apply(&config(&order.iter().map(|&index| addresses[index]).collect::<Vec<_>>())).await;
        assert_eq!(everywhere(&cluster, &cookie).await, ("a".into(), None));
    }
    cluster.nodes.iter_mut().for_each(Node::kill);
    for node in &mut cluster.nodes {
        node.start();
        node.ready().await;
    }
    assert_eq!(everywhere(&cluster, &cookie).await, ("a".into(), None));
    assert!(!cluster.nodes[0].cli(&["config", "--stale"]).await.stdout.contains("key"));

    let forged = format!("{}{}", &cookie[..cookie.len() - 1], if cookie.ends_with('0') { '1' } else { '0' });
    for ignored in [forged, get(cluster.nodes[0].http, "/twin").await.cookie().unwrap(), "SERVERID=0.".into()] {
        assert!(everywhere(&cluster, &ignored).await.1.is_some_and(|new| new != ignored));
    }

    drop(backends.remove(0));
    let (moved_to, new) = everywhere(&cluster, &cookie).await;
    assert_eq!(everywhere(&cluster, &new.unwrap()).await, (moved_to, None));
}

#[tokio::test]
async fn a_cap_holds_for_a_burst_on_all_nodes_and_one_node_alone_gets_most_of_it() {
    let (backend, puppet) = puppet().await;
    let cluster = sharing(
        &Setup { upstream: &format!("target \"{}\" max-requests=30", backend.address), ..PLAIN }.config(&[""; 0]),
    )
    .await;
    let settle = async |most: usize| {
        let is_settled = async || {
            let mut in_flight = 0.0;
            for node in &cluster.nodes {
                in_flight += node.metric("covey_requests_in_flight").await.unwrap();
            }
            (in_flight as usize <= most).then_some(())
        };
        eventually("those who waited are refused", is_settled).await;
    };

    let burst = futures_util::future::join_all(cluster.nodes.iter().map(|node| open(node, 40))).await;
    eventually("the burst arrives", async || (backend.requests() >= 24).then_some(())).await;
    settle(33).await;
    let at_once = backend.requests();
    assert!(at_once <= 33, "{at_once}");
    drop(burst);
    settle(0).await;

    // A request waits only a second for room, and the others' demand takes about as long to fade. So more keep coming.
    let mut alone = Vec::new();
    let has_most = async || {
        alone.extend(open(&cluster.nodes[0], 1).await);
        (backend.requests() - at_once >= 24).then_some(())
    };
    eventually("one node has most of the cap", has_most).await;
    settle(30).await;
    drop(puppet);
}

const RATE: f64 = 300.0;
const BURST: f64 = 90.0;

/// The seconds at which requests were answered, and how many were admitted. A request that is overdue is left out.
async fn offer(node: &Node, path: &str, per_second: u32, start: Instant) -> (Vec<f64>, u32) {
    let mut client = Client::h1(node.http).await;
    let mut turns = interval(Duration::from_secs(1) / per_second);
    turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let (mut times, mut admitted) = (Vec::new(), 0);
    while turns.tick().await < start + Duration::from_secs(10) {
        admitted += u32::from(client.get(path).await.status == 200);
        times.push(start.elapsed().as_secs_f64());
    }
    (times, admitted)
}

/// What one token bucket would have admitted, beyond its first burst.
fn admitted_by_one_gateway(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    let (mut tokens, mut last, mut admitted) = (BURST, 0.0, 0.0);
    for time in times {
        tokens = BURST.min(tokens + RATE * (time - last));
        last = time;
        if tokens >= 1.0 {
            (tokens, admitted) = (tokens - 1.0, admitted + 1.0);
        }
    }
    admitted - BURST
}

/// Twice the limit is offered, which makes one gateway admit 3,000. A machine that stalls offers less, and less is due.
#[tokio::test(flavor = "multi_thread")]
async fn a_rate_limit_holds_for_the_sum_whether_traffic_is_even_or_not() {
    let limit = format!("rate-limit {{ requests-per-second {RATE}; burst {BURST}; key path }}");
    let config = format!(
        "listeners {{ listener http {{ address \"127.0.0.1:1\" }} }}
        routes {{ route r {{ builtin-handler health; policies {{ {limit} }} }} }}"
    );
    let cluster = sharing(&config).await;
    for (path, split) in [("/even", [200, 200, 200]), ("/uneven", [540, 30, 30])] {
        let start = Instant::now();
        let offers = cluster.nodes.iter().zip(split).map(|(node, per_second)| offer(node, path, per_second, start));
        let (times, admitted): (Vec<_>, Vec<_>) = futures_util::future::join_all(offers).await.into_iter().unzip();
        let admitted = f64::from(admitted.iter().sum::<u32>());
        let (due, most) = (admitted_by_one_gateway(times.concat()), RATE * start.elapsed().as_secs_f64());
        eprintln!("{path}: {admitted} admitted, {due} due");
        assert!((0.9 * due..=1.1 * most).contains(&admitted));
    }
}

#[tokio::test]
async fn with_gossip_cut_every_node_serves_and_none_takes_more_than_it_had() {
    let (backend, mut cluster) = (Backend::named("app").await, Cluster::prepare(COVEY, 3).await);
    let relays = cluster.start_behind_relays().await;
    let upstream = format!("target \"{}\" max-requests=30; load-balancing least_connections", backend.address);
    let setup = Setup { upstream: &upstream, route: "policies { rate-limit { requests-per-second 100000 } }", ..PLAIN };
    cluster.nodes[cluster.leader().await].apply(&setup.config(&[""; 0])).await;
    hear_each_other(&cluster, 2).await;
    let allowed = format!("covey_target_requests_allowed{{upstream=\"app\",target=\"{}\"}}", backend.address);
    let traffic = Traffic::start(cluster.nodes.iter().map(|node| node.http), |_| true).await;

    for (is_cut, peers) in [(true, 0), (false, 2)] {
        relays.iter().for_each(|relay| relay.cut_gossip(is_cut));
        hear_each_other(&cluster, peers).await;
        traffic.flows().await;
        for node in &cluster.nodes {
            // One that loses its peers one after the other is, in between, half of a majority.
            assert!(node.metric(&allowed).await.unwrap() <= 15.0);
        }
    }
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn a_drained_target_finishes_its_requests_and_gets_no_more_on_any_node() {
    let ((old, mut puppet), new) = (puppet().await, Backend::named("new").await);
    let config = PLAIN.config(&[old.address, new.address]);
    let mut cluster = sharing(&config).await;
    let mut client = Raw::open(cluster.nodes[0].http, GET).await;
    let held = puppet.request().await;
    let address = old.address.to_string();

    assert_contains(
        &cluster.nodes[1].cli(&["target", "drain", "app", &address]).await.stdout,
        &["revision 2, served by n0, n1, n2"],
    );
    assert_contains(&cluster.nodes[2].try_apply(&config).await.stdout, &["no change"]);
    cluster.nodes[2].kill();
    cluster.nodes[2].start();
    cluster.nodes[2].ready().await;
    for node in &cluster.nodes {
        assert_eq!(outcomes(node, 6).await, [("200 new".into(), 6)].into());
        assert_eq!(target_reaches(node, 0, "connections", 1).await["state"], "draining");
    }
    drop((held, puppet));
    assert_contains(&client.message().await, &["released"]);

    assert_eq!(cluster.nodes[0].cli(&["target", "enable", "app", &address]).await.code, 0);
    assert_eq!(outcomes(&cluster.nodes[2], 6).await["200 released"], 3);
    for (upstream, address, message) in
        [("ap", address, "no upstream named \"ap\""), ("app", free_address().to_string(), "it has 127.0.0.1:")]
    {
        let refused = cluster.nodes[0].cli(&["target", "drain", upstream, &address, "--json"]).await;
        assert_contains(
            serde_json::from_str::<Value>(&refused.stdout).unwrap()["message"].as_str().unwrap(),
            &[message],
        );
        assert_eq!(refused.code, 1);
    }
}

#[tokio::test]
async fn with_sharing_off_each_node_has_the_whole_cap() {
    let address = free_address();
    let setup = Setup {
        top: "system { share-state #false }",
        upstream: &format!("target \"{address}\" max-requests=30"),
        ..PLAIN
    };
    for node in &Cluster::serving(COVEY, &setup.config(&[""; 0])).await.nodes {
        node.metric_reaches(&format!("covey_target_requests_allowed{{upstream=\"app\",target=\"{address}\"}}"), 30.0)
            .await;
    }
}
