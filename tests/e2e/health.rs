//! Health checks, passive health and breakers, on one node.

use std::sync::atomic::Ordering::SeqCst;

use covey_testkit::{Authority, Backend, Raw, RawServer, eventually, free_address, get};
use tonic_health::ServingStatus;

use crate::setup::{GET, PLAIN, Setup, assert_contains, moody, outcomes, puppet, target, target_reaches};

fn checked(probe: &str) -> String {
    format!("health-check {{ {probe}; interval-secs 0.05 }}")
}

#[tokio::test]
async fn an_http_check_takes_a_target_out_and_back_by_its_thresholds() {
    let (backend, spare) = (RawServer::start().await, Backend::named("spare").await);
    let probe = r#"type http { path "/up?deep"; expected-status 200 204; host "inner.test" }; healthy-threshold 3; unhealthy-threshold 2; timeout-secs 25"#;
    let node = Setup { upstream: &checked(probe), ..PLAIN }.start(&[backend.address, spare.address]).await;
    let mut check = backend.request().await;
    assert_contains(&check.1, &["GET /up?deep HTTP/1.1", "Host: inner.test"]);
    for (status, is_healthy) in
        [(500, true), (204, true), (500, true), (302, false), (204, false), (200, false), (204, true)]
    {
        check.0.send(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n")).await;
        // The next check begins only when this one has been counted.
        check = backend.request().await;
        assert_eq!(target(&node, 0).await["healthy"], is_healthy, "after {status}");
        if !is_healthy {
            assert_eq!(target(&node, 0).await["reason"], "health check: it answers 302");
            assert_eq!(outcomes(&node, 4).await, [("200 spare".into(), 4)].into());
        }
    }
}

#[tokio::test]
async fn a_tcp_check_needs_a_listener_and_any_check_an_answer_in_time() {
    let (address, silent) = (free_address(), RawServer::start().await);
    let node = Setup { upstream: &checked("type tcp"), ..PLAIN }.start(&[address]).await;
    target_reaches(&node, 0, "reason", "health check: connections fail").await;
    assert_eq!(get(node.http, "/").await.outcome(), "503 no_healthy_upstream");
    node.logs(&format!("target {address} is down")).await;
    let _backend = Backend::named_at("app", address).await;
    node.logs(&format!("target {address} is no longer down")).await;
    assert_eq!(get(node.http, "/").await.outcome(), "200 app");

    node.apply(&Setup { upstream: &checked("type http; timeout-secs 0.05"), ..PLAIN }.config(&[silent.address])).await;
    target_reaches(&node, 0, "reason", "health check: it does not answer in time").await;
    node.apply(&PLAIN.config(&[silent.address])).await;
    assert_eq!(target(&node, 0).await["state"], "healthy");
}

#[tokio::test]
async fn a_grpc_check_asks_a_real_server_about_its_service() {
    let (server, reporter) = crate::grpc::start_server();
    let node = Setup { upstream: &checked("type grpc { service \"shop.Orders\" }"), ..PLAIN }.start(&[server]).await;
    target_reaches(&node, 0, "state", "unhealthy").await;
    for (status, is_healthy) in [(ServingStatus::Serving, true), (ServingStatus::NotServing, false)] {
        reporter.set_service_status("shop.Orders", status).await;
        target_reaches(&node, 0, "healthy", is_healthy).await;
    }
    node.apply(
        &Setup { upstream: &checked("type grpc { service \"grpc.health.v1.Health\" }"), ..PLAIN }.config(&[server]),
    )
    .await;
    target_reaches(&node, 0, "healthy", true).await;
}

#[tokio::test]
async fn checks_go_over_the_upstreams_tls_and_are_spread_in_time() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let secure = async |authority: &Authority, alpn| {
        Backend::named("app").await.with_tls(authority.issue("127.0.0.1").server(&[alpn]))
    };
    let backends = [secure(&authority, "h2").await, secure(&authority, "http/1.1").await, secure(&other, "h2").await];
    let upstream = format!("tls {{ ca-cert {:?} }}; {}", authority.cert, checked("type http"));
    let node = Setup { upstream: &upstream, ..PLAIN }.start(&backends.each_ref().map(|backend| backend.address)).await;
    target_reaches(&node, 2, "healthy", false).await;
    for (position, backend) in backends[..2].iter().enumerate() {
        eventually("it is checked often", async || (backend.seen().len() > 4).then_some(())).await;
        assert_eq!((backend.last().target(), &target(&node, position).await["healthy"]), ("/health", &true.into()));
    }

    // All at once, the first checks would arrive together.
    let backend = Backend::named("app").await;
    let many: String = (0..100)
        .map(|n| format!("upstream u{n} {{ target \"{}\"; health-check {{ interval-secs 60 }} }}\n", backend.address))
        .collect();
    node.apply(&Setup { top: &format!("upstreams {{ {many} }}"), ..PLAIN }.config(&[backend.address])).await;
    eventually("some are checked", async || (backend.connections_accepted() >= 3).then_some(())).await;
    assert!(backend.connections_accepted() < 80);
}

#[tokio::test]
async fn three_failed_connections_take_a_target_out_until_a_trial_succeeds() {
    let address = free_address();
    let node = PLAIN.start(&[address]).await;
    let seen = outcomes(&node, 8).await;
    assert!(seen["502 upstream_unreachable"] >= 3 && seen["503 no_healthy_upstream"] >= 1, "{seen:?}");
    assert_contains(
        &get(node.admin, "/-/metrics").await.text(),
        &[
            &format!("covey_target_healthy{{upstream=\"app\",target=\"{address}\"}} 0"),
            "reason=\"passive health: connections fail\"} 1",
        ],
    );
    let _backend = Backend::named_at("app", address).await;
    eventually("it is back", async || (get(node.http, "/").await.status == 200).then_some(())).await;

    for setting in ["enabled #false", "failure-threshold 9"] {
        let node =
            Setup { upstream: &format!("passive-health {{ {setting} }}"), ..PLAIN }.start(&[free_address()]).await;
        assert_eq!(outcomes(&node, 9).await, [("502 upstream_unreachable".into(), 9)].into());
    }
}

#[tokio::test]
async fn a_routes_breaker_is_its_own_and_outlives_a_revision() {
    let (backend, status) = moody("app").await;
    let top = "routes { route other { matches { path \"/other\" }; upstream app } }";
    let setup = Setup {
        route: "circuit-breaker { failure-threshold 2; failure-statuses 429; timeout-seconds 600 }",
        top,
        ..PLAIN
    };
    let node = setup.start(&[backend.address]).await;
    status.store(500, SeqCst);
    assert_eq!(outcomes(&node, 3).await, [("500 app".into(), 3)].into());
    status.store(429, SeqCst);
    assert_eq!(outcomes(&node, 5).await, [("429 app".into(), 2), ("503 no_healthy_upstream".into(), 3)].into());

    node.apply(&Setup { upstream: "timeouts { read-secs 9 }", ..setup }.config(&[backend.address])).await;
    assert_eq!((get(node.http, "/").await.status, get(node.http, "/other").await.status), (503, 429));
    assert_contains(
        &node.cli(&["upstreams"]).await.stdout,
        &["open", "circuit breaker of route \"main\": it answers 429"],
    );
}

#[tokio::test]
async fn overload_a_clients_faults_and_a_stale_connection_are_not_held_against_a_target() {
    let strict = "circuit-breaker { failure-threshold 1 }; passive-health { failure-threshold 1 }";
    let (backend, mut puppet) = puppet().await;
    let node = Setup { upstream: &format!("{strict}; connection-pool {{ max-connections 1; max-queued 0 }}"), ..PLAIN }
        .start(&[backend.address])
        .await;
    let (leaving, _held) = (Raw::open(node.http, GET).await, puppet.request().await);
    assert_eq!(get(node.http, "/").await.outcome(), "503 upstream_busy");
    drop(leaving);
    assert_eq!(target_reaches(&node, 0, "connections", 0).await["state"], "healthy");

    let backend = RawServer::start().await;
    let node = Setup { upstream: strict, ..PLAIN }.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, format!("{GET}POST / HTTP/1.1\r\nHost: a\r\n\r\n")).await;
    let (mut upstream, _) = backend.request().await;
    upstream.send(crate::setup::OK).await;
    upstream.head().await;
    drop(upstream);
    client.until("upstream_closed").await;
    assert_eq!(target(&node, 0).await["state"], "healthy");
}
