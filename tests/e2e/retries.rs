//! When a request is sent again, where to, and when it must not be.

use std::time::{Duration, Instant};

use covey_testkit::{Backend, Client, RawServer, free_address, full, get, request};
use http::Response;

use crate::setup::{LOGGED, PLAIN, Setup};
use crate::timeouts::black_hole;

const ON_5XX: Setup<'_> = Setup { route: r#"retry-policy { retry-on "5xx"; backoff-ms 1 }"#, top: LOGGED, ..PLAIN };

async fn failing(status: u16) -> Backend {
    Backend::answering(move |_| Response::builder().status(status).body(full("failing")).unwrap()).await
}

#[tokio::test]
async fn a_request_that_reached_nobody_is_delivered_elsewhere_whole_and_once() {
    let (backend, (hole, _open)) = (Backend::named("app").await, black_hole());
    let node = Setup { upstream: "timeouts { connect-secs 0.5 }", ..PLAIN }
        .start(&[free_address(), hole, backend.address])
        .await;
    let sizes = [2, 1 << 20, 2, 1 << 20];
    for size in sizes {
        assert_eq!(
            Client::h1(node.http).await.fetch(request("POST /", &[], full(vec![1; size]))).await.outcome(),
            "200 app"
        );
    }
    assert_eq!(backend.seen().iter().map(|seen| seen.body.len()).collect::<Vec<_>>(), sizes);
}

#[tokio::test]
async fn a_post_that_a_target_has_read_is_not_replayed_unless_the_route_says_so() {
    for (route, expected) in [
        ("", "502 upstream_closed"),
        ("retry-policy { backoff-ms 1 }", "502 upstream_closed"),
        ("retry-policy { backoff-ms 1; retry-non-idempotent #true }", "200 spare"),
    ] {
        let (rude, spare) = (RawServer::start().await, Backend::named("spare").await);
        let node = Setup { route, ..PLAIN }.start(&[rude.address, spare.address]).await;
        let mut client = Client::h1(node.http).await;
        let (reply, _) = tokio::join!(client.fetch(request("POST /", &[], full("order"))), async {
            rude.accept().await.message().await
        });
        assert_eq!(reply.outcome(), expected);
        assert!(spare.seen().iter().map(|seen| &seen.body).eq((reply.status == 200).then_some("order")));
    }
}

#[tokio::test]
async fn each_attempt_goes_to_another_target_and_the_last_answer_is_passed_on() {
    let backends = [failing(500).await, failing(503).await, Backend::named("well").await];
    let node = ON_5XX.start(&backends.each_ref().map(|backend| backend.address)).await;
    assert_eq!(Client::h1(node.http).await.fetch(request("PUT /", &[], full("kept"))).await.outcome(), "200 well");
    assert!(backends.iter().all(|backend| backend.requests() == 1 && backend.last().body == "kept"));
    node.logs(r#""upstream_attempts":3"#).await;
    assert_eq!(node.metric(r#"covey_upstream_retries_total{upstream="app"}"#).await, Some(2.0));

    let route = r#"retry-policy { max-attempts 6; retry-on "5xx"; backoff-ms 1 }"#;
    let node = Setup { route, ..PLAIN }.start(&[backends[0].address, backends[1].address]).await;
    assert_eq!(get(node.http, "/").await.outcome(), "503 failing");
    assert_eq!((backends[0].requests(), backends[1].requests()), (4, 4));
}

#[tokio::test]
async fn only_what_the_policy_lists_and_what_can_be_replayed_is_retried() {
    let codes = Setup { route: "retry-policy { retryable-status-codes 429 503; backoff-ms 1 }", ..PLAIN };
    for (setup, status, line, size, attempts) in [
        (PLAIN, 503, "GET /", 0, 1),
        (ON_5XX, 404, "GET /", 0, 1),
        (ON_5XX, 503, "POST /", 1, 1),
        (ON_5XX, 503, "PUT /", 64 << 10, 3),
        (ON_5XX, 503, "PUT /", (64 << 10) + 1, 1),
        (codes, 429, "GET /", 0, 3),
        (codes, 500, "GET /", 0, 1),
    ] {
        let backend = failing(status).await;
        let node = setup.start(&[backend.address]).await;
        assert_eq!(Client::h1(node.http).await.fetch(request(line, &[], full(vec![1; size]))).await.status, status);
        assert_eq!(
            backend.seen().iter().map(|seen| seen.body.len()).collect::<Vec<_>>(),
            vec![size; attempts],
            "{status} {line}"
        );
    }
}

#[tokio::test]
async fn attempts_are_spaced_by_a_growing_pause() {
    let route = r#"retry-policy { max-attempts 4; retry-on "connection_error"; backoff-ms 80 }"#;
    let node = Setup { route, top: LOGGED, upstream: "passive-health { enabled #false }", ..PLAIN }
        .start(&[free_address()])
        .await;
    let started = Instant::now();
    assert_eq!(get(node.http, "/").await.outcome(), "502 upstream_unreachable");
    assert!(started.elapsed() >= Duration::from_millis((80 + 160 + 320) * 3 / 4));
    node.logs(r#""upstream_attempts":4"#).await;
}

#[tokio::test]
async fn an_attempt_that_takes_too_long_makes_way_for_the_next() {
    let (silent, backend) = (RawServer::start().await, Backend::named("prompt").await);
    let route = r#"retry-policy { retry-on "timeout"; per-attempt-timeout "500ms"; backoff-ms 1 }"#;
    let node = Setup { route, ..PLAIN }.start(&[silent.address, backend.address]).await;
    assert_eq!(get(node.http, "/").await.outcome(), "200 prompt");
    assert_eq!(
        node.metric(r#"covey_upstream_failures_total{upstream="app",reason="upstream_read_timeout"}"#).await,
        Some(1.0)
    );
}

#[tokio::test]
async fn the_budget_keeps_retries_from_multiplying_an_outage() {
    for (upstream, most) in [("", 300 + 150), ("retry-budget { percent 5; min-per-second 0 }", 300 + 15)] {
        let backend = failing(503).await;
        let node = Setup { upstream, ..ON_5XX }.start(&[backend.address]).await;
        let (mut client, started) = (Client::h1(node.http).await, Instant::now());
        for _ in 0..300 {
            assert_eq!(client.get("/").await.outcome(), "503 failing");
        }
        // The default also allows ten a second, however long this took.
        let by_time = if upstream.is_empty() { 10 * started.elapsed().as_secs() as usize } else { 0 };
        assert!((301..=most + by_time).contains(&backend.requests()), "{} attempts", backend.requests());
    }
}
