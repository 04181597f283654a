//! What a node refuses, and that it recovers.

use covey_testkit::{Backend, Client, Node, Raw, channel, eventually, full, get, request};

use crate::setup::{COVEY, GET, PLAIN, Setup, assert_contains, puppet};

/// The outcome of a request whose fields, with `Host: a`, are `count` in number and `size` bytes in all.
async fn with_fields(node: &Node, h2: bool, count: usize, size: usize) -> String {
    let names: Vec<_> = (1..count).map(|index| format!("{index:03}")).collect();
    let filler = "v".repeat(size - "Hosta".len() - 3 * names.len());
    let mut fields: Vec<_> = names.iter().map(|name| (name.as_str(), "")).collect();
    fields[0].1 = &filler;
    fields.push(("host", "a"));
    Client::plain(node.http, h2).await.get_with("/", &fields).await.outcome()
}

#[tokio::test]
async fn header_limits_hold_to_the_field_and_the_byte() {
    let backend = Backend::named("app").await;
    for (top, count, size) in [("", 100, 8192), ("limits { max-header-count 7; max-header-size-bytes 300 }", 7, 300)] {
        let node = Setup { listener: "protocol h2c", top, ..PLAIN }.start(&[backend.address]).await;
        for h2 in [false, true] {
            assert_eq!(with_fields(&node, h2, count, size).await, "200 app");
            assert_eq!(with_fields(&node, h2, count + 1, size).await, "400 too_many_headers");
            assert_eq!(with_fields(&node, h2, 2, size + 1).await, "431 headers_too_large");
            let long = format!("/{}", "a".repeat(size));
            assert_eq!(Client::plain(node.http, h2).await.get(&long).await.outcome(), "414 uri_too_long");
        }
        assert_eq!(with_fields(&node, false, 300, 1000).await, "400 too_many_headers");
        let endless = Raw::open(node.http, format!("GET / HTTP/1.1\r\nX: {}", "a".repeat(100_000))).await.rest().await;
        assert_contains(&endless, &["431 ", "Connection: close"]);
    }
}

#[tokio::test]
async fn a_body_over_the_limit_gets_413_whether_it_says_so_or_not() {
    let backend = Backend::named("app").await;
    for (top, route, limit) in [
        ("", "", 10 << 20),
        ("limits { max-body-size-bytes 1000 }", "", 1000),
        ("limits { max-body-size 1000 }", "policies { max-body-size \"2KB\" }", 2048),
    ] {
        let node = Setup { listener: "protocol h2c", top, route, ..PLAIN }.start(&[backend.address]).await;
        let declared =
            format!("POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n", limit + 1);
        let requests = backend.requests();
        assert!(Raw::open(node.http, declared).await.rest().await.starts_with("HTTP/1.1 413 "));
        assert_eq!(backend.requests(), requests);

        for (h2, extra, expected) in [
            (false, 0, "200 app"),
            (false, 1, "413 body_too_large"),
            (true, 0, "200 app"),
            (true, 1, "413 body_too_large"),
        ] {
            let (feeder, body) = channel();
            tokio::spawn(async move { feeder.data(vec![0; limit - 1]).await && feeder.data(vec![0; 1 + extra]).await });
            assert_eq!(
                Client::plain(node.http, h2).await.fetch(request("POST /", &[], body)).await.outcome(),
                expected
            );
            assert_eq!(backend.last().body.len(), limit);
        }
    }
}

#[tokio::test]
async fn connections_over_a_limit_are_turned_away_until_there_is_room() {
    let backend = Backend::named("app").await;
    for (top, reason) in [
        ("system { max-connections 2 }", "max_connections"),
        ("limits { max-total-connections 2 }", "max_connections"),
        ("limits { max-connections-per-client 2 }", "max_connections_per_client"),
    ] {
        let node = Setup { top, ..PLAIN }.start(&[backend.address]).await;
        let mut held = vec![Client::h1(node.http).await, Client::h1(node.http).await];
        assert_contains(&Raw::connect(node.http).await.message().await, &["503 ", "Retry-After: 1", "overloaded\"}\n"]);
        assert_eq!(node.metric(&format!("covey_connections_refused_total{{reason=\"{reason}\"}}")).await, Some(1.0));
        assert_eq!(held[0].get("/").await.status, 200);

        held.pop();
        node.metric_reaches("covey_connections", 1.0).await;
        assert_eq!(get(node.http, "/").await.status, 200);
    }
}

#[tokio::test]
async fn requests_over_the_in_flight_limit_get_503() {
    let (backend, mut puppet) = puppet().await;
    let node = Setup { top: "limits { max-in-flight-requests 1 }", ..PLAIN }.start(&[backend.address]).await;
    for _ in 0..2 {
        let (mut first, held) = (Raw::open(node.http, GET).await, puppet.request().await);
        assert_eq!(get(node.http, "/").await.outcome(), "503 overloaded");
        drop(held);
        assert_contains(&first.message().await, &["200 OK"]);
        node.metric_reaches("covey_requests_in_flight", 0.0).await;
    }
}

#[tokio::test]
async fn keep_alive_can_be_limited_or_turned_off() {
    let backend = Backend::named("app").await;
    for (listener, served) in [("keepalive-max-requests 3", 3), ("keepalive-timeout-secs 0", 1)] {
        let node = Setup { listener, ..PLAIN }.start(&[backend.address]).await;
        let answers = Raw::open(node.http, GET.repeat(5)).await.rest().await;
        assert_eq!((answers.matches("200 OK").count(), answers.matches("Connection: close").count()), (served, 1));
    }
}

async fn with_few_descriptors(config: &str) -> Node {
    let mut node = Node::new(COVEY, "solo");
    node.wrapper = vec!["prlimit".into(), "--nofile=200:200".into()];
    node.serve_alone(config).await
}

#[tokio::test]
async fn a_flood_of_connections_leaves_descriptors_for_those_being_served_and_for_the_admin_api() {
    let backend = Backend::named("app").await;
    let node =
        with_few_descriptors(&Setup { top: "system { worker-threads 2 }", ..PLAIN }.config(&[backend.address])).await;
    let (mut early, mut flood) = (Client::h1(node.http).await, Vec::new());
    for _ in 0..300 {
        flood.push(Raw::connect(node.http).await);
    }
    assert_contains(&flood[299].rest().await, &["503 "]);
    assert_eq!(early.get("/").await.status, 200);
    assert!(node.metric(r#"covey_connections_refused_total{reason="file_descriptors"}"#).await.unwrap() > 100.0);

    drop(flood);
    node.metric_reaches("covey_connections", 1.0).await;
    assert_eq!(get(node.http, "/").await.status, 200);
}

#[tokio::test]
async fn with_no_descriptor_left_a_node_sheds_load_and_then_recovers() {
    let (backend, mut puppet) = puppet().await;
    let setup = Setup {
        top: "system { worker-threads 2 }",
        upstream: "connection-pool { max-connections 1000; max-idle 0 }",
        ..PLAIN
    };
    let node = with_few_descriptors(&setup.config(&[backend.address])).await;
    let mut clients = Vec::new();
    for _ in 0..120 {
        clients.push(Raw::connect(node.http).await);
    }
    node.metric_reaches("covey_connections", 120.0).await;

    // Each request takes a second descriptor, for its upstream, until there is none.
    let mut held = Vec::new();
    for client in &mut clients {
        client.send(GET).await;
        tokio::select! {
            request = puppet.request() => held.push(request),
            refusal = client.message() => assert_contains(&refusal, &["503 ", "\"overloaded\""]),
        }
    }
    assert!((1..120).contains(&held.len()));
    assert_contains(&Raw::connect(node.http).await.rest().await, &["503 "]);

    drop((held, clients, puppet));
    let serves = async || Client::try_h1(node.http).await?.try_get("/").await.ok().filter(|reply| reply.status == 200);
    eventually("the node serves again", serves).await;
    assert_eq!(Client::h1(node.http).await.fetch(request("POST /", &[], full("x"))).await.status, 200);
}
