//! The built-in filters, other than those for credentials and rates.

use covey_testkit::{Backend, Client, Raw, channel, full, get, request};
use http::Response;
use serde_json::json;

use crate::setup::{PLAIN, Setup, assert_contains, filtered, puppet, serve, tool};

#[tokio::test]
async fn headers_are_edited_in_the_phase_that_is_named() {
    let backend =
        Backend::answering(|_| Response::builder().header("a", "1").header("c", "1").body(full("")).unwrap()).await;
    let edits = r#"rename { A B }; remove C; replace { B "2"; D "2" }; set-if-absent { B "3"; E "3" }; add { E "4" }; set { F "5" }"#;
    let edited = json!([null, "2", null, null, "3 | 4", "5"]);
    let untouched = json!(["1", null, "1", null, null, null]);
    for (phase, expected) in
        [("", [&edited, &untouched]), ("phase response", [&untouched, &edited]), ("phase both", [&edited, &edited])]
    {
        let node = serve(&filtered(&format!("type headers; {edits}; {phase}"), "", &backend)).await;
        let reply = Client::h1(node.http).await.get_with("/", &[("a", "1"), ("c", "1")]).await;
        let names = ["a", "b", "c", "d", "e", "f"];
        assert_eq!(
            [&json!(names.map(|name| backend.last().header(name))), &json!(names.map(|name| reply.header(name)))],
            expected
        );
    }
}

#[tokio::test]
async fn cors_honours_its_settings_and_answers_preflights_before_any_guard() {
    let backend =
        Backend::answering(|_| Response::builder().header("access-control-allow-origin", "*").body(full("")).unwrap())
            .await;
    let node = serve(&filtered("type cors", "", &backend)).await;
    let ask = async |line: &str, origin: &str| {
        let headers =
            [("origin", origin), ("access-control-request-method", "PUT"), ("access-control-request-headers", "x-a")];
        let reply = Client::h1(node.http).await.fetch(request(line, &headers, full(""))).await;
        let names =
            ["allow-origin", "allow-credentials", "allow-methods", "allow-headers", "max-age", "expose-headers"];
        json!([reply.status, reply.header("vary"), names.map(|name| reply.header(&format!("access-control-{name}")))])
    };
    assert_eq!(
        ask("OPTIONS /", "https://a.test").await,
        json!([
            204,
            "Access-Control-Request-Headers",
            ["*", null, "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS", "x-a", "86400", null]
        ])
    );

    let strict = r#"type cors; allowed-origins "https://A.test:443" "https://*.b.test"; allowed-origin-regex "http://c[0-9]"
        allowed-methods get; allowed-headers X-B; exposed-headers X-C; allow-credentials #true; max-age-secs 60"#;
    node.apply(&filtered(strict, "", &backend)).await;
    for origin in ["https://a.test", "https://x.b.test", "http://c1"] {
        assert_eq!(ask("GET /", origin).await, json!([200, "Origin", [origin, "true", null, null, null, "X-C"]]));
    }
    for origin in
        ["http://a.test", "https://a.test.evil", "https://aXtest", "https://xb.test", "http://c1.evil", "null"]
    {
        assert_eq!(
            ask("GET /", origin).await,
            json!([200, "Origin", [null, null, null, null, null, null]]),
            "{origin}"
        );
    }
    let top = format!(
        "filters {{ filter cors {{ {strict} }}; filter keys {{ type key-auth; consumer c {{ api-key k }} }} }}"
    );
    node.apply(&Setup { top: &top, route: "filters keys cors", ..PLAIN }.config(&[backend.address])).await;
    assert_eq!(
        ask("OPTIONS /", "http://c1").await,
        json!([204, "Origin", ["http://c1", "true", "GET", "X-B", "60", null]])
    );
    assert_eq!(ask("GET /", "http://c1").await, json!([401, "Origin", ["http://c1", "true", null, null, null, "X-C"]]));

    node.apply(&filtered("type cors; preflight-continue #true", "", &backend)).await;
    assert_eq!(ask("OPTIONS /", "http://c1").await, json!([200, null, ["*", null, null, null, null, null]]));
}

#[tokio::test]
async fn curl_reads_each_coding_and_what_must_stay_as_it_is_does() {
    let text = String::from_iter((0..30_000).map(|number| format!("line {number}\n")));
    let content = text.clone();
    let backend = Backend::answering(move |seen| {
        let mut response =
            Response::builder().header("etag", "\"1\"").status(if seen.target() == "/part" { 206 } else { 200 });
        response =
            response.header("content-type", seen.header("type").unwrap_or("application/ld+json; charset=utf-8".into()));
        response = match seen.target() {
            "/coded" => response.header("content-encoding", "identity"),
            "/fixed" => response.header("cache-control", "public, no-transform"),
            _ => response,
        };
        response
            .body(full(if seen.target() == "/small" { content[..1000].to_owned() } else { content.clone() }))
            .unwrap()
    })
    .await;
    let node = serve(&filtered("type compress; algorithms \"br, zstd\" gzip", "", &backend)).await;
    let fetch = async |path: &str, accepted: &str, more: &[(&str, &str)]| {
        Client::h1(node.http).await.get_with(path, &[&[("accept-encoding", accepted)], more].concat()).await
    };
    for (accepted, coding) in [("gzip", "gzip"), ("gzip, br", "br"), ("br;q=0.5, ZSTD", "zstd"), ("br;q=0, *", "zstd")]
    {
        let reply = fetch("/", accepted, &[]).await;
        assert_eq!(
            json!(["content-encoding", "vary", "etag"].map(|name| reply.header(name))),
            json!([coding, "Accept-Encoding", "W/\"1\""])
        );
        assert!(reply.body.len() < text.len() / 3);
        let header = format!("Accept-Encoding: {accepted}");
        assert!(
            tool("curl", &["-sS", "--noproxy", "*", "--compressed", "-H", &header, &format!("http://{}/", node.http)])
                .await
                == text
        );
    }
    for (path, accepted, kind) in
        [("/", "deflate", "text/html"), ("/", "gzip", "image/png"), ("/", "gzip", "text/event-stream")]
            .into_iter()
            .chain(["/small", "/part", "/coded", "/fixed"].map(|path| (path, "gzip", "text/html")))
    {
        assert!(fetch(path, accepted, &[("type", kind)]).await.body.starts_with(b"line 0"), "{path} {accepted} {kind}");
    }

    let usual = fetch("/", "gzip", &[]).await.body.len();
    node.apply(&filtered("type compress; level 1; min-size 10; content-types \"image/*\"", "", &backend)).await;
    assert!((usual + 1..text.len()).contains(&fetch("/", "br, gzip", &[("type", "image/png")]).await.body.len()));
    assert_eq!(fetch("/small", "br, gzip", &[("type", "image/png")]).await.header("content-encoding").unwrap(), "gzip");
    assert_eq!(fetch("/", "gzip", &[]).await.header("content-encoding"), None);
}

#[tokio::test]
async fn a_compressed_response_streams_and_one_cut_short_never_looks_whole() {
    use http_body_util::BodyExt;
    use std::io::Write;
    let (backend, mut puppet) = puppet().await;
    let node = serve(&filtered("type compress", "", &backend)).await;
    let (mut client, (feeder, body)) = (Client::h1(node.http).await, channel());
    let answer = async {
        puppet
            .request()
            .await
            .1
            .send(Response::builder().header("content-type", "text/plain").body(body).unwrap())
            .unwrap();
        feeder.data("the first piece").await;
    };
    let (response, _) = tokio::join!(client.send(request("GET /", &[("accept-encoding", "gzip")], full(""))), answer);
    let mut body = response.await.unwrap().into_body();
    let mut decoder = flate2::write::GzDecoder::new(Vec::new());
    while decoder.get_ref() != b"the first piece" {
        decoder
            .write_all(
                &covey_testkit::in_time("it is flushed", body.frame()).await.unwrap().unwrap().into_data().unwrap(),
            )
            .unwrap();
        decoder.flush().unwrap();
    }
    feeder.fail().await;
    assert!(body.collect().await.is_err());
}

#[tokio::test]
async fn a_redirect_or_a_rewrite_changes_the_parts_of_the_url_that_it_names() {
    let backend = Backend::named("app").await;
    let node = PLAIN.start(&[backend.address]).await;
    let with = async |filter: &str, path: &str| {
        node.apply(&filtered(filter, "matches { path-prefix \"/old\" }", &backend)).await;
        Client::h1(node.http).await.get_with(path, &[("host", "a.test:8080")]).await
    };
    for (settings, status, location) in [
        ("scheme https; status-code 308", 308, "https://a.test/old/x?q"),
        ("hostname b.test; port 81", 302, "http://b.test:81/old/x?q"),
        ("scheme https; port 443; replace-full-path \"/new\"", 302, "https://a.test/new?q"),
        ("replace-prefix-match \"/new/\"", 302, "http://a.test:8080/new/x?q"),
    ] {
        let reply = with(&format!("type redirect; {settings}"), "/old/x?q").await;
        assert_eq!((reply.status, reply.header("location").unwrap()), (status, location.into()));
    }
    assert_eq!(backend.requests(), 0);
    for (settings, sent, host, forwarded) in [
        ("hostname b.test", "/old/x?q", "b.test", "/old/x?q"),
        ("replace-full-path \"/new\"", "/old/x?q", "a.test:8080", "/new?q"),
        ("replace-prefix-match \"/v2\"", "/%6fld/a%2Fb%20c%2541?q", "a.test:8080", "/v2/a%2Fb%20c%2541?q"),
        ("replace-prefix-match \"/\"", "/old/x", "a.test:8080", "/x"),
        ("replace-prefix-match \"\"", "/old", "a.test:8080", "/"),
    ] {
        with(&format!("type url-rewrite; {settings}"), sent).await;
        assert_eq!((backend.last().header("host").unwrap(), backend.last().target()), (host.into(), forwarded));
    }
    assert_eq!(with("type url-rewrite; replace-prefix-match \"/\"", "/old../x").await.outcome(), "400 bad_request");
}

#[tokio::test]
async fn a_timeout_filter_takes_the_place_of_the_upstreams_limits() {
    let (backend, _puppet) = puppet().await;
    for (setting, outcome) in
        [("request-timeout-secs", "504 upstream_timeout"), ("upstream-timeout-secs", "504 upstream_read_timeout")]
    {
        let node =
            serve(&filtered(&format!("type timeout; {setting} 0.2"), "policies { timeout-secs 600 }", &backend)).await;
        assert_eq!(get(node.http, "/").await.outcome(), outcome);
    }
    let (silent, top) =
        (covey_testkit::RawServer::start().await, "filters { filter f { type timeout; connect-timeout-secs 0.2 } }");
    let upstream = "tls { insecure-skip-verify #true }; timeouts { connect-secs 600; request-secs 600 }";
    let node = Setup { top, route: "filters f", upstream, ..PLAIN }.start(&[silent.address]).await;
    assert_contains(&Raw::open(node.http, crate::setup::GET).await.message().await, &["upstream_connect_timeout"]);
}
