//! Connections to upstreams: how many, for how long, and who waits for one.

use covey_testkit::{Backend, Client, Raw, RawServer, eventually, full, get, request};
use futures_util::future::join_all;

use crate::setup::{GET, OK, PLAIN, Setup, assert_contains, puppet};

async fn open_connections_reach(backend: &Backend, count: usize) {
    eventually(&format!("{count} connections are open"), async || (backend.connections_open() == count).then_some(()))
        .await;
}

#[tokio::test]
async fn at_the_limit_requests_queue_in_order_and_then_get_503() {
    let (backend, mut puppet) = puppet().await;
    let node = Setup { upstream: "connection-pool { max-connections 1; max-queued 3 }", ..PLAIN }
        .start(&[backend.address])
        .await;
    let mut clients = Vec::new();
    for number in 1..=4 {
        clients.push(Raw::open(node.http, GET.replacen('/', &format!("/{number}"), 1)).await);
        node.metric_reaches("covey_requests_in_flight", number.into()).await;
    }
    assert_eq!(get(node.http, "/").await.outcome(), "503 upstream_busy");

    // One that leaves the queue gives up its place.
    clients.remove(2);
    node.metric_reaches("covey_requests_in_flight", 3.0).await;
    for (client, path) in clients.iter_mut().zip(["/1", "/2", "/4"]) {
        assert_eq!(puppet.request().await.0.uri(), path);
        assert_contains(&client.message().await, &["200 OK"]);
    }
    assert_eq!(backend.connections_accepted(), 1);
}

#[tokio::test]
async fn a_request_waits_in_the_queue_only_so_long() {
    let (backend, mut puppet) = puppet().await;
    let node = Setup { upstream: "connection-pool { max-connections 1; queue-timeout-secs 0.2 }", ..PLAIN }
        .start(&[backend.address])
        .await;
    let (_first, _held) = (Raw::open(node.http, GET).await, puppet.request().await);
    assert_eq!(get(node.http, "/").await.outcome(), "503 upstream_queue_timeout");
}

#[tokio::test]
async fn a_higher_limit_relieves_those_already_waiting() {
    let (backend, mut puppet) = puppet().await;
    let node = Setup { upstream: "connection-pool { max-connections 1; queue-timeout-secs 600 }", ..PLAIN }
        .start(&[backend.address])
        .await;
    let _busy = (Raw::open(node.http, GET).await, puppet.request().await, Raw::open(node.http, GET).await);
    node.metric_reaches("covey_requests_in_flight", 2.0).await;
    node.apply(&PLAIN.config(&[backend.address])).await;
    puppet.request().await;
}

#[tokio::test]
async fn the_limit_is_for_the_node_and_workers_share_it_without_losing_a_request() {
    for upstream in ["", "h2c #true; http-version { max-h2-streams 2 }"] {
        let backend = Backend::named("app").await;
        let upstream = format!("connection-pool {{ max-connections 3 }}; {upstream}");
        let node =
            Setup { upstream: &upstream, top: "system { worker-threads 4 }", ..PLAIN }.start(&[backend.address]).await;
        let hammer = async |_| {
            let mut client = Client::h1(node.http).await;
            for _ in 0..50 {
                assert_eq!(client.fetch(request("POST /", &[], full("x"))).await.outcome(), "200 app");
            }
        };
        join_all((0..24).map(hammer)).await;
        assert!(backend.connections_accepted() <= 3);
    }
}

#[tokio::test]
async fn idle_connections_above_the_limit_close_and_the_rest_time_out() {
    let (backend, mut puppet) = puppet().await;
    let node = Setup { upstream: "connection-pool { max-idle 2 }", ..PLAIN }.start(&[backend.address]).await;
    let burst = tokio::spawn(join_all([node.http; 6].map(|http| get(http, "/"))));
    let mut held = Vec::new();
    for _ in 0..6 {
        held.push(puppet.request().await);
    }
    drop(held);
    burst.await.unwrap();
    open_connections_reach(&backend, 2).await;
    assert_eq!(node.metric(r#"covey_upstream_connections{upstream="app"}"#).await, Some(2.0));

    node.apply(&Setup { upstream: "connection-pool { idle-timeout-secs 0.2 }", ..PLAIN }.config(&[backend.address]))
        .await;
    open_connections_reach(&backend, 0).await;
}

#[tokio::test]
async fn a_connection_is_retired_at_its_lifetime_however_busy_it_is() {
    for version in ["h2c #false", "h2c #true"] {
        let backend = Backend::named("app").await;
        let upstream = format!("{version}; connection-pool {{ max-lifetime-secs 0.2 }}");
        let node = Setup { upstream: &upstream, ..PLAIN }.start(&[backend.address]).await;
        let mut client = Client::h1(node.http).await;
        let renewed_twice = async || {
            assert_eq!(client.fetch(request("POST /", &[], full("x"))).await.status, 200);
            (backend.connections_accepted() >= 3).then_some(())
        };
        eventually("the connection is replaced", renewed_twice).await;
        open_connections_reach(&backend, 0).await;
    }
}

#[tokio::test]
async fn a_pooled_connection_that_the_backend_closed_is_noticed_before_or_retried_after() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client = Raw::connect(node.http).await;
    let warm = async |client: &mut Raw, request: &str| {
        client.send(request).await;
        let mut upstream = backend.accept().await;
        let received = upstream.message().await;
        upstream.send(OK).await;
        assert_contains(&client.message().await, &["200 OK"]);
        (upstream, received)
    };
    let [post, put] =
        ["POST", "PUT"].map(|method| format!("{method} / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody"));

    drop(warm(&mut client, GET).await);
    node.metric_reaches(r#"covey_upstream_connections{upstream="app"}"#, 0.0).await;
    let (mut upstream, _) = warm(&mut client, &post).await;

    // It closes as the next request arrives. One that may be repeated is, body and all.
    client.send(&put).await;
    upstream.message().await;
    drop(upstream);
    let (mut upstream, repeated) = warm(&mut client, "").await;
    assert!(repeated.starts_with("PUT") && repeated.ends_with("body"));

    client.send(&post).await;
    upstream.message().await;
    drop(upstream);
    assert_contains(&client.message().await, &["502 ", "upstream_closed"]);
}

#[tokio::test]
async fn a_name_that_does_not_resolve_fails_only_its_own_share() {
    let backend = Backend::named("app").await;
    // The system's resolver refuses a name that starts with a hyphen, so no query leaves the machine.
    let unresolvable = "-absent.invalid:1".to_owned();
    let node = PLAIN.start(&[unresolvable, format!("localhost:{}", backend.address.port())]).await;
    for _ in 0..4 {
        assert_eq!(get(node.http, "/").await.outcome(), "200 app");
    }
    node.logs("cannot resolve a target").await;
}
