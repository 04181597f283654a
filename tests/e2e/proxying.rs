//! The plain way of a request: routing, what the upstream is told, and what the client gets.

use bytes::Bytes;
use covey_testkit::{Backend, Client, Raw, RawServer, channel, free_address, full, get, request};
use http::Response;
use http_body_util::BodyExt;
use serde_json::json;

use crate::setup::{PLAIN, Setup, assert_contains, serve};

#[tokio::test]
async fn requests_go_to_the_best_route_and_targets_take_turns_by_weight() {
    let [api, light, heavy] =
        [Backend::named("api").await, Backend::named("light").await, Backend::named("heavy").await];
    let node = serve(&format!(
        r#"listeners {{ listener "http" {{ address "127.0.0.1:1" }} }}
        routes {{
            route "site" {{ matches {{ host "a.test" }}; upstream "site" }}
            route "api" {{ matches {{ path-prefix "/api/"; method "GET" }}; upstream "api" }}
            route "pinned" {{ priority "high"; matches {{ path "/api/old" }}; upstream "site" }}
        }}
        upstreams {{
            upstream "api" {{ target "localhost:{}" }}
            upstream "site" {{ target "{}"; target "{}" weight=2 }}
        }}"#,
        api.address.port(),
        light.address,
        heavy.address
    ))
    .await;
    let mut client = Client::h1(node.http).await;

    assert_eq!(client.get_with("/api/x?y", &[("host", "a.test")]).await.text(), "api");
    assert_ne!(client.get("/api/old").await.text(), "api");
    assert_eq!(client.fetch(request("POST /api/x", &[], full("unread"))).await.outcome(), "404 no_route");
    for _ in 0..29 {
        client.get_with("/", &[("host", "A.test:80")]).await;
    }
    assert_eq!((light.requests(), heavy.requests(), heavy.connections_accepted()), (10, 20, 1));
    assert_eq!(heavy.last().header("host").unwrap(), "A.test:80");
}

#[tokio::test]
async fn a_path_is_forwarded_as_sent_except_for_dot_segments() {
    let backend = Backend::named("app").await;
    let node = Setup { route: "matches { path-prefix \"/b/\" }", ..PLAIN }.start(&[backend.address]).await;
    for (sent, forwarded) in [
        ("/b/a%2Fb//c?d=/../%zz", "/b/a%2Fb//c?d=/../%zz"),
        ("/b/{x}|é?y=[1]", "/b/{x}|é?y=[1]"),
        ("/a/../b/x", "/b/x"),
        ("/a/%2e%2E/b/x?", "/b/x?"),
        ("http://a/b/x?y", "/b/x?y"),
    ] {
        let response = Raw::open(node.http, format!("GET {sent} HTTP/1.1\r\nHost: a\r\n\r\n")).await.head().await;
        assert_eq!((&response[..12], backend.last().target()), ("HTTP/1.1 200", forwarded));
    }
    assert_eq!(get(node.http, "/b/../a/x").await.outcome(), "404 no_route");
}

#[tokio::test]
async fn the_upstream_is_told_where_a_request_came_from_and_not_what_the_client_claims() {
    let backend = Backend::named("app").await;
    let node = PLAIN.start(&[backend.address]).await;
    let forged = [
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "x-forwarded-by",
        "x-forwarded-port",
        "x_forwarded_for",
        "forwarded",
        "x-real-ip",
    ];
    let mut headers = forged.map(|name| (name, "forged")).to_vec();
    headers.extend([
        ("host", "shop.test"),
        ("connection", "x-forwarded-for, x-correlation-id"),
        ("accept", "a"),
        ("accept", "b"),
    ]);
    let reply = Client::h1(node.http).await.get_with("/", &headers).await;

    let seen = backend.last();
    let told = forged.map(|name| seen.header(name));
    assert_eq!(json!(told), json!(["127.0.0.1", "http", "shop.test", "Covey", null, null, null, null]));
    assert_eq!(seen.header("x-correlation-id").unwrap(), reply.header("x-correlation-id").unwrap());
    assert_eq!(seen.header("accept").unwrap(), "a | b");
}

#[tokio::test]
async fn a_trusted_proxy_is_believed() {
    let backend = Backend::named("app").await;
    let setup = Setup {
        listener: r#"trusted-proxies "127.0.0.0/8" "10.0.0.1""#,
        top: "observability { logging { access-log } }",
        ..PLAIN
    };
    let node = setup.start(&[backend.address]).await;
    let claims =
        [("x-forwarded-for", "6.6.6.6, 192.0.2.7"), ("x-forwarded-for", "10.0.0.1"), ("x-forwarded-proto", "https")];
    Client::h1(node.http).await.get_with("/", &claims).await;

    assert_eq!(backend.last().header("x-forwarded-for").unwrap(), "6.6.6.6, 192.0.2.7, 10.0.0.1, 127.0.0.1");
    assert_eq!(backend.last().header("x-forwarded-proto").unwrap(), "https");
    node.logs(r#""client_ip":"192.0.2.7""#).await;
}

#[tokio::test]
async fn a_sane_trace_id_is_kept_and_any_other_replaced() {
    let backend = Backend::named("app").await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client = Client::h1(node.http).await;
    let long = "a".repeat(129);
    let mut id_for = async |headers: &[(&str, &str)]| {
        let id = client.get_with("/", headers).await.header("x-correlation-id").unwrap();
        assert_eq!(backend.last().header("x-correlation-id").unwrap(), id);
        id
    };

    assert_eq!(id_for(&[("x-correlation-id", "c-2"), ("x-request-id", "r-1")]).await, "r-1");
    assert_eq!(id_for(&[("x-correlation-id", "c-2"), ("x-request-id", "a b")]).await, "c-2");
    assert_eq!(backend.last().header("x-request-id"), None);
    let mut made = vec![id_for(&[]).await];
    for insane in ["", "\"},{\"", "é", &long] {
        made.push(id_for(&[("x-request-id", insane)]).await);
    }
    assert!(made.iter().all(|id| id.len() == 36 && &id[13..15] == "-4") && made[0] != made[1], "{made:?}");

    node.apply(&Setup { top: "system { trace-id-format \"uuidv7\" }", ..PLAIN }.config(&[backend.address])).await;
    assert_eq!(&id_for(&[]).await[13..15], "-7");
}

#[tokio::test]
async fn responses_gain_security_headers_and_lose_those_that_name_software() {
    let headers = [
        ("server", "x"),
        ("x-powered-by", "y"),
        ("x-frame-options", "SAMEORIGIN"),
        ("set-cookie", "a"),
        ("set-cookie", "b"),
    ];
    let respond = move |_: &_| {
        headers
            .iter()
            .fold(Response::builder(), |built, (name, value)| built.header(*name, *value))
            .body(full(""))
            .unwrap()
    };
    let backend = Backend::answering(respond).await;
    let node = PLAIN.start(&[backend.address]).await;
    let names = [
        "server",
        "x-powered-by",
        "set-cookie",
        "x-frame-options",
        "x-content-type-options",
        "x-xss-protection",
        "referrer-policy",
    ];

    let reply = get(node.http, "/").await;
    let expected =
        json!([null, null, "a | b", "SAMEORIGIN", "nosniff", "1; mode=block", "strict-origin-when-cross-origin"]);
    assert_eq!(json!(names.map(|name| reply.header(name))), expected);

    node.apply(&Setup { route: "policies { security-headers #false }", ..PLAIN }.config(&[backend.address])).await;
    let reply = get(node.http, "/").await;
    assert_eq!(
        json!(names.map(|name| reply.header(name))),
        json!([null, null, "a | b", "SAMEORIGIN", null, null, null])
    );
}

#[tokio::test]
async fn a_route_edits_headers_in_both_directions() {
    let backend = Backend::answering(|_| Response::builder().header("x-old", "1").body(full("")).unwrap()).await;
    let route = r#"policies {
        request-headers { set { Host "inner.test"; X-Env "prod" }; add { Accept "b" }; remove "Cookie" "X-Forwarded-By" }
        response-headers { rename { X-Old "X-New" }; set { Server "edge" }; remove "X-Frame-Options" }
    }"#;
    let node = Setup { route, ..PLAIN }.start(&[backend.address]).await;
    let sent = [("host", "outer.test"), ("x-env", "forged"), ("accept", "a"), ("cookie", "c")];
    let reply = Client::h1(node.http).await.get_with("/", &sent).await;

    let seen = ["host", "x-forwarded-host", "x-env", "accept", "cookie", "x-forwarded-by"]
        .map(|name| backend.last().header(name));
    assert_eq!(json!(seen), json!(["inner.test", "outer.test", "prod", "a | b", null, null]));
    assert_eq!(
        json!(["x-old", "x-new", "server", "x-frame-options"].map(|name| reply.header(name))),
        json!([null, "1", "edge", null])
    );
}

#[tokio::test]
async fn the_gateways_own_errors_are_json_with_the_path_and_the_trace_id() {
    let (silent, closed) = (RawServer::start().await, free_address());
    let node = serve(&format!(
        r#"listeners {{ listener "http" {{ address "127.0.0.1:1" }} }}
        routes {{
            route "closed" {{ matches {{ path "/closed" }}; upstream "closed" }}
            route "silent" {{ matches {{ path "/silent" }}; upstream "silent" }}
            route "full" {{ matches {{ path "/full" }}; upstream "full" }}
        }}
        upstreams {{
            upstream "closed" {{ target "{closed}" }}
            upstream "silent" {{ target "{0}"; timeouts {{ read-secs 0.1 }} }}
            upstream "full" {{ target "{0}"; connection-pool {{ max-connections 1; max-queued 0 }} }}
        }}"#,
        silent.address
    ))
    .await;
    let _holder = Raw::open(node.http, "GET /full HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let _held = silent.request().await;

    let mut client = Client::h1(node.http).await;
    for (path, status, error, message) in [
        ("/no\"where", 404, "no_route", "No route matched"),
        ("/closed", 502, "upstream_unreachable", "Could not connect to the upstream"),
        ("/full", 503, "upstream_busy", "All connections to the upstream are in use"),
        ("/silent", 504, "upstream_read_timeout", "The upstream did not answer in time"),
    ] {
        let reply = client.get_with(path, &[("x-request-id", "t-1")]).await;
        assert_eq!(
            (reply.status, reply.json()),
            (status, json!({ "error": error, "message": message, "path": path, "trace_id": "t-1" }))
        );
        let headers = ["content-type", "x-correlation-id", "x-frame-options"].map(|name| reply.header(name).unwrap());
        assert_eq!(headers, ["application/json", "t-1", "DENY"]);
    }
    node.logs("a request failed").await;
    assert_contains(&node.log(), &[&closed.to_string(), "Connection refused"]);
}

/// Each reader starts late, so that a gateway without back-pressure would have to hold what is sent meanwhile.
#[tokio::test(flavor = "multi_thread")]
async fn a_gibibyte_passes_each_way_with_flat_memory() {
    const MIB: usize = 1 << 20;
    fn pattern() -> Bytes {
        (0..MIB).map(|index| (index % 251) as u8).collect()
    }
    fn stream(mebibytes: usize) -> covey_testkit::Body {
        let ((feeder, body), block) = (channel(), pattern());
        tokio::spawn(async move {
            for _ in 0..mebibytes {
                feeder.data(block.clone()).await;
            }
        });
        body
    }
    async fn check(mut body: hyper::body::Incoming) -> usize {
        let (twice, mut length) = (pattern().repeat(2), 0);
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        while let Some(frame) = body.frame().await {
            let data = frame.unwrap().into_data().unwrap();
            assert!(data == twice[length % MIB..][..data.len()], "the bytes differ after {length}");
            length += data.len();
        }
        length / MIB
    }
    let backend = Backend::streaming(async |request| Response::new(stream(check(request.into_body()).await))).await;
    let setup = Setup { top: "limits { max-body-size \"1GB\" }", upstream: "timeouts { request-secs 600 }", ..PLAIN };
    let mut node = setup.start(&[backend.address]).await;
    let mut client = Client::h1(node.http).await;
    let mut pass = async |mebibytes| {
        check(client.send(request("PUT /", &[], stream(mebibytes))).await.await.unwrap().into_body()).await
    };

    assert_eq!(pass(8).await, 8);
    let before = node.process().peak_memory();
    assert_eq!(pass(1024).await, 1024);
    let growth = node.process().peak_memory().saturating_sub(before);
    assert!(growth < 16 << 10, "peak memory grew by {growth} KiB");
}
