//! Static files.

use std::os::unix::fs::symlink;

use covey_testkit::{Client, Node, Raw, full, get, request};
use serde_json::json;

use crate::setup::{COVEY, assert_contains};

/// Serves the folder `site` under `/s/`, and has a secret beside it.
async fn site(options: &str) -> Node {
    let node = Node::new(COVEY, "solo");
    for name in [
        "index.html",
        "app.js",
        "docs/index.html",
        "docs/start.txt",
        "empty/.keep",
        "é 1.PNG",
        "notes.bak",
        ".env",
        "data.x1",
    ] {
        node.write(&format!("site/s/{name}"), name);
    }
    node.write("site/s/hundred.txt", "0123456789".repeat(10));
    node.write("site/app.js", "above the prefix");
    node.write("secret.txt", "secret");
    node.write("site-secret/secret.txt", "secret");
    let route = format!("matches {{ path-prefix \"/s/\" }}; static-files {{ root \"site\"; {options} }}");
    node.serve_alone(&format!("listeners {{ listener http {{ address \"127.0.0.1:1\"; protocol h2c }} }}; routes {{ route files {{ {route} }} }}")).await
}

#[tokio::test]
async fn files_come_with_their_types_and_folders_with_their_index() {
    let node = site("").await;
    for (path, content, content_type) in [
        ("/s/", "index.html", "text/html; charset=utf-8"),
        ("/s//docs/?q", "docs/index.html", "text/html; charset=utf-8"),
        ("/s/app.js", "app.js", "text/javascript; charset=utf-8"),
        ("/s/%C3%A9%201.PNG", "é 1.PNG", "image/png"),
        ("/s/data.x1", "data.x1", "application/octet-stream"),
    ] {
        let reply = get(node.http, path).await;
        assert_eq!((reply.text(), reply.header("content-type").unwrap()), (content.into(), content_type.into()));
        assert_eq!(reply.header("cache-control").unwrap(), "public, max-age=3600");
    }
    for path in ["/s/absent", "/s/empty/", "/s/app.js/", "/s/app.js/x"] {
        assert_eq!(get(node.http, path).await.outcome(), "404 not_found", "{path}");
    }
    let moved = get(node.http, "//s/docs?q").await;
    assert_eq!((moved.status, moved.header("location").unwrap()), (301, "/s/docs/?q".into()));
    let refused = Client::h1(node.http).await.fetch(request("DELETE /s/app.js", &[], full(""))).await;
    assert_eq!((refused.status, refused.header("allow").unwrap()), (405, "GET, HEAD".into()));
}

#[tokio::test]
async fn every_option_changes_what_is_served() {
    let node =
        site(r#"index "start.txt"; fallback "s/index.html"; cache-control "private"; mime-types { x1 "text/x-one" }"#)
            .await;
    let shown = async |node: &Node, path| {
        let reply = get(node.http, path).await;
        json!([reply.outcome(), reply.header("content-type"), reply.header("cache-control")])
    };
    assert_eq!(shown(&node, "/s/docs/").await, json!(["200 docs/start.txt", "text/plain; charset=utf-8", "private"]));
    assert_eq!(shown(&node, "/s/orders/7").await, json!(["200 index.html", "text/html; charset=utf-8", "no-cache"]));
    assert_eq!(shown(&node, "/s/data.x1").await[1], "text/x-one");
    assert_eq!(shown(&site("strip-prefix #true").await, "/s/app.js").await[0], "200 above the prefix");

    let node = site(r#"allowed-extensions "html" ".png""#).await;
    symlink("notes.bak", node.path("site/s/alias.html")).unwrap();
    for (path, status) in [("/s/", 200), ("/s/%C3%A9%201.PNG", 200), ("/s/notes.bak", 403), ("/s/alias.html", 403)] {
        assert_eq!(get(node.http, path).await.status, status, "{path}");
    }
}

#[tokio::test]
async fn nothing_outside_the_root_or_hidden_inside_it_is_served() {
    let node = site("strip-prefix #false").await;
    symlink(node.path("secret.txt"), node.path("site/s/out.txt")).unwrap();
    symlink("../../site-secret", node.path("site/s/out")).unwrap();
    symlink("loop", node.path("site/s/loop")).unwrap();
    symlink("docs/start.txt", node.path("site/s/in.txt")).unwrap();
    nix::unistd::mkfifo(&node.path("site/s/pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();

    let long = format!("/s/{}", "a".repeat(5000));
    for path in [
        "/s/../../secret.txt",
        "/s/%2e%2e/%2e%2e/secret.txt",
        "/s/..%2f..%2fsecret.txt",
        "/s/..%5c..%5csecret.txt",
        "/s/%252e%252e/%252e%252e/secret.txt",
        "/s/app.js%00.html",
        "/s/out.txt",
        "/s/out/secret.txt",
        "/s/.env",
        "/s/%2eenv",
        "/s/loop",
        "/s/pipe",
        &long,
    ] {
        let answer = Raw::open(node.http, format!("GET {path} HTTP/1.0\r\n\r\n")).await.rest().await;
        assert!(matches!(&answer[9..12], "403" | "404"), "{path} gave {answer}");
    }
    assert_eq!(get(node.http, "/s/in.txt").await.text(), "docs/start.txt");
}

#[tokio::test]
async fn conditional_requests_are_answered_without_the_file() {
    let node = site("").await;
    let mut client = Client::h1(node.http).await;
    let first = client.get("/s/hundred.txt").await;
    let [etag, date] = ["etag", "last-modified"].map(|name| first.header(name).unwrap());
    let (weak, past) = (format!("\"x\", W/{etag}"), "Sat, 01 Jan 2000 00:00:00 GMT");
    for (conditions, status, length) in [
        (&[("if-none-match", &*etag)][..], 304, Some(0)),
        (&[("if-none-match", &weak)], 304, Some(0)),
        (&[("if-modified-since", &date)], 304, Some(0)),
        (&[("if-modified-since", past)], 200, Some(100)),
        (&[("if-none-match", "\"x\""), ("if-modified-since", &date)], 200, Some(100)),
        (&[("if-match", &etag)], 200, Some(100)),
        (&[("if-match", &weak)], 412, None),
        (&[("if-unmodified-since", past)], 412, None),
        (&[("if-range", &etag), ("range", "bytes=0-1")], 206, Some(2)),
        (&[("if-range", "\"x\""), ("range", "bytes=0-1")], 200, Some(100)),
    ] {
        let reply = client.get_with("/s/hundred.txt", conditions).await;
        assert_eq!((reply.status, length.map(|_| reply.body.len())), (status, length), "{conditions:?}");
    }
    node.write("site/s/hundred.txt", "changed");
    assert_eq!(client.get_with("/s/hundred.txt", &[("if-none-match", &etag)]).await.outcome(), "200 changed");
}

#[tokio::test]
async fn ranges_and_head_are_exact() {
    let node = site("").await;
    let mut client = Client::h1(node.http).await;
    for (range, outcome, content_range) in [
        ("bytes=0-1", "206 01", "bytes 0-1/100"),
        ("bytes=-10", "206 0123456789", "bytes 90-99/100"),
        ("bytes=200-", "416 ", "bytes */100"),
    ] {
        let reply = client.get_with("/s/hundred.txt", &[("range", range), ("accept-encoding", "gzip")]).await;
        assert_eq!((reply.outcome(), reply.header("content-range").unwrap()), (outcome.into(), content_range.into()));
    }
    let head = Raw::open(node.http, "HEAD /s/hundred.txt HTTP/1.0\r\n\r\n").await.rest().await;
    assert_contains(&head, &["200 OK", "Accept-Ranges: bytes", "X-Content-Type-Options: nosniff"]);
    assert!(head.ends_with("Content-Length: 100\r\n\r\n"));
}

#[tokio::test]
async fn a_large_file_is_streamed() {
    let mut node = site("").await;
    let content: Vec<u8> = (0..96 << 20).map(|index: u32| (index >> 11) as u8).collect();
    node.write("site/s/large.bin", &content);
    let before = node.process().peak_memory();
    for h2 in [false, true] {
        assert!(Client::plain(node.http, h2).await.get("/s/large.bin").await.body == content);
    }
    let growth = node.process().peak_memory().saturating_sub(before);
    assert!(growth < 48 << 10, "peak memory grew by {growth} KiB");
}

#[tokio::test]
async fn an_escape_does_not_get_a_file_past_the_route_that_hides_it() {
    let node = site("").await;
    ["site/s/@private/a.txt", "site/s/a+b.txt"].iter().for_each(|name| drop(node.write(name, "content")));
    let hidden = "routes { route hidden { matches { path-prefix \"/s/@private/\" }; builtin-handler not-found } }";
    node.apply(&(node.cli(&["config"]).await.stdout + hidden)).await;
    for (path, status) in [("/s/@private/a.txt", 404), ("/s/%40private/a.txt", 404), ("/s/a%2Bb.txt", 200)] {
        assert_eq!(get(node.http, path).await.status, status, "{path}");
    }
}
