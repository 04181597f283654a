//! The access log, the metrics and the built-in handlers.

use std::fs::{self, File};
use std::process::Command;

use covey_testkit::{Backend, Client, Node, Raw, RawServer, eventually, free_address, full, get, request, run};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::setup::{COVEY, PLAIN, Setup, assert_contains, serve};

fn logging_to(options: &str) -> String {
    format!("observability {{ logging {{ access-log {{ {options} }} }} }}")
}

async fn lines(node: &Node, file: &str, count: usize) -> Vec<String> {
    let read = async || Some(fs::read_to_string(node.path(file)).ok()?.lines().map(String::from).collect::<Vec<_>>());
    eventually(&format!("{file} has {count} lines"), async || read().await.filter(|lines| lines.len() == count)).await
}

const HOSTILE: &[u8] = b"GET /a\"%0A?q=\\\" HTTP/1.1\r\nHost: shop.test\r\nX-Request-Id: t-1\r\nReferer: \"},{\"\r\n\
    User-Agent: \xff\xe2\x80\xa8\t\"x\r\nConnection: close\r\n\r\n";

async fn send_hostile_request(node: &Node, backend: &RawServer) {
    let mut client = Raw::open(node.http, HOSTILE).await;
    let (mut upstream, head) = backend.request().await;
    assert!(head.starts_with(r#"GET /a"%0A?q=\" HTTP/1.1"#));
    upstream.send("HTTP/1.0 200 OK\r\nContent-Length: 3\r\n\r\napp").await;
    client.rest().await;
}

#[tokio::test]
async fn a_json_line_says_what_was_asked_who_answered_and_why_it_ended() {
    let backend = RawServer::start().await;
    let node = Setup { top: &logging_to("file \"access.log\""), route: "matches { method GET }", ..PLAIN }
        .start(&[backend.address])
        .await;
    send_hostile_request(&node, &backend).await;
    let line = lines(&node, "access.log", 1).await.remove(0);
    assert!(line.is_ascii());
    let mut entry: Value = serde_json::from_str(&line).unwrap();
    let (timestamp, duration) = (entry["timestamp"].take(), entry["duration_ms"].take());
    assert!(timestamp.as_str().unwrap().len() == "2026-01-31T23:59:59.999Z".len() && duration.as_f64().unwrap() > 0.0);
    let expected = json!({
        "timestamp": null, "duration_ms": null, "trace_id": "t-1", "instance_id": "solo", "client_ip": "127.0.0.1",
        "method": "GET", "path": "/a\"%0A", "query": "q=\\\"", "host": "shop.test", "protocol": "HTTP/1.1", "status": 200,
        "body_bytes": 3, "request_bytes": 0, "route_id": "main", "upstream": "app", "target": backend.address.to_string(),
        "upstream_attempts": 1, "user_agent": "\u{fffd}\u{2028}\t\"x", "referer": "\"},{\"", "reason": "completed",
    });
    assert_eq!(entry, expected);

    drop(backend);
    for (number, (request, status, reason)) in [
        ("PUT / HTTP/1.0\r\n\r\n", 404, "no_route"),
        ("nonsense\r\n", 400, "bad_request"),
        ("GET / HTTP/1.0\r\n\r\n", 502, "upstream_unreachable"),
    ]
    .into_iter()
    .enumerate()
    {
        Raw::open(node.http, request).await.rest().await;
        let entry: Value = serde_json::from_str(&lines(&node, "access.log", number + 2).await[number + 1]).unwrap();
        assert_eq!(json!([entry["status"], entry["reason"]]), json!([status, reason]));
    }
}

#[tokio::test]
async fn the_combined_format_escapes_what_a_client_sent() {
    let backend = RawServer::start().await;
    for (options, ending) in [("", "t-1 completed"), ("include-trace-id #false; buffer-size 0", "- completed")] {
        let top = logging_to(&format!("file \"access.log\"; format \"combined\"; {options}"));
        let node = Setup { top: &top, ..PLAIN }.start(&[backend.address]).await;
        send_hostile_request(&node, &backend).await;
        let line = lines(&node, "access.log", 1).await.remove(0);
        let (start, rest) = line.split_once(" +0000] ").unwrap();
        assert!(start.starts_with("127.0.0.1 - - [") && start.len() == "127.0.0.1 - - [31/Jan/2026:23:59:59".len());
        assert_eq!(
            rest,
            format!(
                r#""GET /a\x22%0A?q=\x5C\x22 HTTP/1.1" 200 3 "\x22}},{{\x22" "\xFF\xE2\x80\xA8\x09\x22x" {ending}"#
            )
        );
    }
}

#[tokio::test]
async fn the_log_is_reopened_on_a_signal_and_can_be_turned_off() {
    let backend = Backend::named("app").await;
    let mut node = Setup { top: &logging_to("file \"access.log\""), ..PLAIN }.start(&[backend.address]).await;
    for (signal, rotated) in [(Signal::SIGUSR1, "access.log.1"), (Signal::SIGHUP, "access.log.2")] {
        get(node.http, "/").await;
        lines(&node, "access.log", 1).await;
        fs::rename(node.path("access.log"), node.path(rotated)).unwrap();
        node.process().signal(signal);
        lines(&node, "access.log", 0).await;
    }
    node.apply(&Setup { top: &logging_to("file \"access.log\"; enabled #false"), ..PLAIN }.config(&[backend.address]))
        .await;
    get(node.http, "/").await;
    node.process().signal(Signal::SIGTERM);
    node.process().exited().await;
    assert_eq!(fs::read_to_string(node.path("access.log")).unwrap(), "");
}

#[tokio::test]
async fn a_log_that_is_stuck_or_full_loses_lines_and_no_requests() {
    for file in ["pipe", "/dev/full"] {
        let node = Node::new(COVEY, "solo");
        nix::unistd::mkfifo(&node.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
        let config =
            Setup { top: &logging_to(&format!("file {file:?}")), route: "matches { path \"/none\" }", ..PLAIN }
                .config(&["a:1"]);
        let mut node = node.serve_alone(&config.replace("a:1", &free_address().to_string())).await;
        let (mut client, agent) = (Client::h1(node.http).await, "a".repeat(8000));
        for _ in 0..1500 {
            assert_eq!(client.get_with("/", &[("user-agent", &agent)]).await.status, 404);
        }
        assert!(node.metric("covey_access_log_dropped_total").await.unwrap() > 0.0);
        node.process().signal(Signal::SIGTERM);
        assert!(node.process().exited().await.success());
    }
}

#[tokio::test]
async fn metrics_count_what_happened_have_bounded_labels_and_pass_promtool() {
    let backend = Backend::named("app").await;
    let config = Setup { route: "matches { path-prefix \"/a\" }", ..PLAIN }.config(&[backend.address]);
    let node = serve(&config.replace("\"main\"", r#""m\"\\é""#)).await;
    for line in ["GET /a1", "GET /a2", "POST /a3", "BREW /a4", "STEEP /a5", "GET /nowhere"] {
        Client::h1(node.http).await.fetch(request(line, &[("x-request-id", "unique")], full(""))).await;
    }
    node.metric_reaches("covey_requests_in_flight", 0.0).await;
    let text = get(node.admin, "/-/metrics").await.text();
    assert_contains(
        &text,
        &[
            r#"covey_requests_total{route="m\"\\é",method="GET",status="200"} 2"#,
            r#"covey_requests_total{route="m\"\\é",method="OTHER",status="200"} 2"#,
            r#"covey_requests_total{route="",method="GET",status="404"} 1"#,
            r#"covey_request_duration_seconds_bucket{route="m\"\\é",le="60"} 5"#,
            r#"covey_upstream_requests_total{upstream="app",status="200"} 5"#,
            r#"covey_upstream_latency_seconds_count{upstream="app"} 5"#,
            r#"covey_upstream_latency_seconds_bucket{upstream="app",le="0.05"}"#,
            "covey_config_revision 1",
        ],
    );
    assert!(!["BREW", "unique", "nowhere"].iter().any(|sent| text.contains(sent)));
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(File::open(node.write("metrics", &text)).unwrap());
    let verdict = run(promtool).await;
    assert_eq!((verdict.code, &*verdict.stderr), (0, ""));

    node.apply(&format!("observability {{ metrics {{ prefix \"sentinel\" }} }}\n{config}")).await;
    get(node.http, "/a").await;
    node.metric_reaches(r#"sentinel_requests_total{route="main",method="GET",status="200"}"#, 1.0).await;
}

#[tokio::test]
async fn routes_can_serve_the_built_in_pages() {
    let route = |name| {
        format!("route {name} {{ matches {{ path \"/-/{name}\" }}; service-type builtin; builtin-handler {name} }}\n")
    };
    let routes = ["health", "ready", "metrics", "version", "not-found"].map(route).concat();
    let node =
        serve(&format!("listeners {{ listener http {{ address \"127.0.0.1:1\" }} }}\nroutes {{ {routes} }}")).await;
    for address in [node.http, node.admin] {
        assert_eq!(get(address, "/-/health").await.json(), json!({ "status": "healthy" }));
        assert_eq!(get(address, "/-/ready").await.json(), json!({ "status": "ready" }));
        assert_eq!(get(address, "/-/version").await.json()["version"], env!("CARGO_PKG_VERSION"));
        assert_contains(
            &get(address, "/-/metrics").await.text(),
            &[r#"covey_requests_total{route="health""#, "covey_cluster_members 1"],
        );
        assert_eq!(get(address, "/-/not-found").await.outcome(), "404 not_found");
    }
}
