//! The duties of the exchange loop, in every pairing of protocols where the duty applies.

use std::time::Duration;

use covey_testkit::{Backend, Client, Feeder, Raw, RawServer, Reply, channel, full, get, in_time, request};
use http::{Response, Version};
use http_body_util::BodyExt;

use crate::setup::{GET, LOGGED, OK, PLAIN, Pairing, Setup, assert_contains, next_data, puppet};

#[tokio::test]
async fn a_request_and_its_response_arrive_whole() {
    let content: Vec<u8> = (0..3_000_000_u32).map(|index| (index % 251) as u8).collect();
    for pairing in Pairing::all() {
        let backend =
            Backend::answering(|seen| Response::builder().status(201).body(full(seen.body.clone())).unwrap()).await;
        let (_node, mut client) = pairing.start(&backend).await;
        for length in [0, 1, content.len()] {
            let reply =
                client.fetch(request("POST /a?b", &[("host", "shop.test")], full(content[..length].to_vec()))).await;
            assert!(reply.status == 201 && reply.body == content[..length]);
        }
        let seen = backend.last();
        let host = seen.head.uri.authority().map(|authority| authority.to_string()).or(seen.header("host"));
        assert_eq!((seen.target(), host.unwrap().as_str()), ("/a?b", "shop.test"));
        assert_eq!((seen.head.version == Version::HTTP_2, backend.connections_accepted()), (pairing.upstream_h2, 1));
    }
}

#[tokio::test]
async fn both_bodies_stream_at_once_and_keep_their_trailers() {
    for pairing in Pairing::all() {
        let (backend, mut puppet) = puppet().await;
        let (_node, mut client) = pairing.start(&backend).await;
        let ((upload, up), (download, down)) = (channel(), channel());
        let response = client.send(request("POST /", &[("te", "trailers"), ("trailer", "x-sum")], up)).await;
        let (received, answer) = puppet.request().await;
        answer.send(Response::builder().header("trailer", "x-verdict").body(down).unwrap()).unwrap();
        let (mut received, mut response) = (received.into_body(), response.await.unwrap());

        for word in ["one", "two", "three"] {
            upload.data(word).await;
            download.data(next_data(&mut received).await.to_uppercase()).await;
            assert_eq!(next_data(response.body_mut()).await, word.to_uppercase());
        }
        upload.trailer("x-sum", "6").await;
        assert_eq!(received.collect().await.unwrap().trailers().unwrap()["x-sum"], "6");
        download.trailer("x-verdict", "fine").await;
        assert_eq!(Reply::read(response).await.unwrap().trailers["x-verdict"], "fine");
    }
}

/// How many MiB `feeder` takes before it stalls.
async fn capacity(feeder: &Feeder) -> usize {
    let (block, mut taken) = (bytes::Bytes::from(vec![0; 1 << 20]), 0);
    while taken < 256 && tokio::time::timeout(Duration::from_millis(300), feeder.data(block.clone())).await == Ok(true)
    {
        taken += 1;
    }
    taken
}

#[tokio::test]
async fn a_side_that_does_not_read_holds_back_the_side_that_writes() {
    for pairing in Pairing::all() {
        let (backend, mut puppet) = puppet().await;
        let (_node, mut client) = pairing.start(&backend).await;
        let ((upload, up), (download, down)) = (channel(), channel());
        let response = client.send(request("POST /", &[], up)).await;
        let (_unread, answer) = puppet.request().await;
        answer.send(Response::new(down)).unwrap();
        let _unread = response.await.unwrap();
        let taken = tokio::join!(capacity(&upload), capacity(&download));
        assert!(taken.0 < 100 && taken.1 < 100, "{taken:?} MiB went into buffers");
    }
}

#[tokio::test]
async fn an_early_response_ends_the_upload() {
    for pairing in Pairing::all() {
        let (backend, mut puppet) = puppet().await;
        let (node, mut client) = pairing.start(&backend).await;
        let (upload, body) = channel();
        let response = client.send(request("POST /", &[], body)).await;
        let (unread, answer) = puppet.request().await;
        upload.data("the start").await;
        answer.send(Response::builder().status(413).body(full("enough")).unwrap()).unwrap();

        assert_eq!(Reply::read(response.await.unwrap()).await.unwrap().outcome(), "413 enough");
        let at_the_backend = in_time("the upload ends", unread.into_body().collect()).await;
        assert!(at_the_backend.is_err() || pairing.upstream_h2, "the upload looked complete");
        node.metric_reaches("covey_requests_in_flight", 0.0).await;
    }
}

#[tokio::test]
async fn a_client_that_writes_everything_before_it_reads_still_gets_an_early_response() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n\r\n").await;
    let (mut upstream, _) = backend.request().await;
    upstream.send("HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n").await;
    assert!(client.send(vec![0; 9_000_000]).await);
    assert_contains(&client.rest().await, &["401 Unauthorized", "Connection: close"]);
}

#[tokio::test]
async fn expect_continue_and_other_interim_responses_pass_through() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client =
        Raw::open(node.http, "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n").await;
    let (mut upstream, head) = backend.request().await;
    assert_contains(&head, &["Expect: 100-continue\r\n"]);
    upstream.send("HTTP/1.1 100 Continue\r\n\r\n").await;
    assert_eq!(client.head().await, "HTTP/1.1 100 Continue\r\n\r\n");
    client.send("body").await;
    upstream.until("body").await;
    upstream.send(format!("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\nServer: x\r\n\r\n{OK}")).await;
    assert_eq!(client.head().await, "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n");
    assert_contains(&client.message().await, &["200 OK"]);

    client.send("GET / HTTP/1.0\r\n\r\n").await;
    upstream.head().await;
    upstream.send(format!("HTTP/1.1 103 Early Hints\r\n\r\n{OK}")).await;
    assert!(client.rest().await.starts_with("HTTP/1.1 200 OK"), "HTTP/1.0 has no interim responses");
}

#[tokio::test]
async fn head_204_and_304_have_no_body_whatever_their_fields_say() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, GET).await;
    let (mut upstream, _) = backend.request().await;
    upstream.send(OK).await;
    client.message().await;

    for (method, response, framing) in [
        ("HEAD", "200 OK\r\nContent-Length: 500", Some("Content-Length: 500")),
        ("HEAD", "200 OK\r\nTransfer-Encoding: chunked", None),
        ("GET", "304 Not Modified\r\nContent-Length: 500", Some("Content-Length: 500")),
        ("GET", "204 No Content\r\nContent-Length: 0", None),
        ("GET", "204 Nothing Here", None),
    ] {
        client.send(GET.replace("GET", method)).await;
        upstream.head().await;
        upstream.send(format!("HTTP/1.1 {response}\r\n\r\n")).await;
        let head = client.head().await;
        assert!(head.starts_with(&format!("HTTP/1.1 {}", response.lines().next().unwrap())), "{head}");
        assert_eq!(
            head.lines().find(|line| line.starts_with("Content-Length") || line.starts_with("Transfer")),
            framing
        );
    }
    client.send("HEAD /.. HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").await;
    drop(backend);
    drop(upstream);
    assert!(client.rest().await.ends_with("\r\n\r\n"), "the gateway's own error had a body");
}

#[tokio::test]
async fn a_response_to_head_keeps_its_length() {
    for pairing in Pairing::all() {
        let backend =
            Backend::answering(|_| Response::builder().header("content-length", 500).body(full("")).unwrap()).await;
        let (_node, mut client) = pairing.start(&backend).await;
        let reply = client.fetch(request("HEAD /", &[], full(""))).await;
        assert_eq!((reply.outcome(), reply.header("content-length")), ("200 ".into(), Some("500".into())));
    }
}

#[tokio::test]
async fn hop_by_hop_fields_stop_here_in_both_directions() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let hop = "Connection: keep-alive, X-Hop, Upgrade\r\nx-hop: 1\r\nKeep-Alive: timeout=5\r\nProxy-Connection: close\r\n\
        Upgrade: h2c\r\nTE: gzip\r\nProxy-Authorization: a\r\nProxy-Authenticate: b\r\nx-eND: 1\r\n";
    let mut client = Raw::open(node.http, format!("GET / HTTP/1.1\r\nHost: a\r\n{hop}\r\n")).await;
    let (mut upstream, request) = backend.request().await;
    upstream.send(format!("HTTP/1.1 200 OK\r\n{hop}Content-Length: 0\r\n\r\n")).await;

    for head in [request, client.head().await] {
        let names: Vec<_> = head.lines().filter_map(|line| Some(line.split_once(':')?.0)).collect();
        assert_eq!(
            names.iter().filter(|name| hop.contains(&format!("{name}:"))).collect::<Vec<_>>(),
            [&"x-eND"],
            "{head}"
        );
    }
}

#[tokio::test]
async fn framing_is_made_anew_for_each_hop() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let odd = "POST / HTTP/1.1\r\nHost: a\r\ntransfer-encoding: Chunked\r\n\r\n00003;a=b\r\nabc\r\n0\r\nX-Forwarded-For: forged\r\n\r\n";
    let mut client = Raw::open(node.http, odd).await;
    let (mut upstream, head) = backend.request().await;
    assert!(head.ends_with("\r\nTransfer-Encoding: chunked\r\n\r\n") && !head.contains("Chunked"), "{head}");
    assert_eq!(upstream.until("0\r\n\r\n").await, "3\r\nabc\r\n0\r\n\r\n");

    upstream.send("HTTP/1.0 200 OK\r\n\r\nuntil the close").await;
    drop(upstream);
    assert_contains(&client.head().await, &["Transfer-Encoding: chunked"]);
    assert_eq!(client.until("0\r\n\r\n").await, "f\r\nuntil the close\r\n0\r\n\r\n");

    client.send("POST / HTTP/1.1\r\nHost: a\r\nConnection: content-length\r\nContent-Length: 002\r\n\r\nab").await;
    assert!(backend.accept().await.message().await.ends_with("\r\nContent-Length: 2\r\n\r\nab"));
}

#[tokio::test]
async fn an_http_1_0_client_gets_no_chunks_and_keeps_its_connection_only_by_asking() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").await;
    let (mut upstream, head) = backend.request().await;
    assert_contains(&head, &["GET / HTTP/1.1\r\n", &format!("Host: {}\r\n", backend.address)]);
    upstream.send(OK).await;
    assert_contains(&client.message().await, &["Connection: keep-alive"]);

    client.send("GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").await;
    upstream.head().await;
    upstream.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n").await;
    assert!(client.rest().await.ends_with("Connection: close\r\n\r\nabc"));
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order() {
    let backend = Backend::answering(|seen| Response::new(full([seen.target().as_bytes(), &seen.body].concat()))).await;
    let node = PLAIN.start(&[backend.address]).await;
    let requests = "POST /1 HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na\r\n\
        POST /2 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n0\r\n\r\nGET /3 HTTP/1.1\r\nHost: a\r\n\r\n";
    let mut client = Raw::open(node.http, requests).await;
    for body in ["/1a", "/2b", "/3"] {
        assert!(client.message().await.ends_with(body));
    }
}

#[tokio::test]
async fn a_client_that_leaves_cancels_the_request_and_frees_its_place() {
    for pairing in Pairing::all() {
        let (backend, mut puppet) = puppet().await;
        let (node, mut client) = pairing.start(&backend).await;
        let response = client.send(request("GET /before", &[], full(""))).await;
        let (_, mut answer) = puppet.request().await;
        drop((response, client));
        in_time("the backend sees the request cancelled", answer.closed()).await;
        node.logs(r#""status":499"#).await;

        let mut client = Client::plain(node.http, pairing.client_h2).await;
        let response = client.send(request("GET /during", &[], full(""))).await;
        let (download, body) = channel();
        puppet.request().await.1.send(Response::new(body)).unwrap();
        drop((response.await.unwrap(), client));
        let refused = async {
            while download.data("more").await {
                tokio::time::sleep(Duration::from_millis(10)).await
            }
        };
        in_time("the backend sees the response refused", refused).await;
        node.metric_reaches(r#"covey_request_failures_total{route="main",reason="client_closed"}"#, 2.0).await;
        node.metric_reaches("covey_requests_in_flight", 0.0).await;
    }
}

#[tokio::test]
async fn a_body_that_is_cut_short_never_looks_complete() {
    for pairing in Pairing::all() {
        let (backend, mut puppet) = puppet().await;
        let (node, _) = pairing.start(&backend).await;
        for length in [&[][..], &[("content-length", "100")]] {
            let mut client = Client::plain(node.http, pairing.client_h2).await;
            let response = client.send(request("GET /", &[], full(""))).await;
            let (download, body) = channel();
            let head = length.iter().fold(Response::builder(), |head, (name, value)| head.header(*name, *value));
            puppet.request().await.1.send(head.body(body).unwrap()).unwrap();
            download.data("half").await;
            let mut response = response.await.unwrap();
            next_data(response.body_mut()).await;
            download.fail().await;
            assert!(Reply::read(response).await.is_err());

            let mut client = Client::plain(node.http, pairing.client_h2).await;
            let (upload, body) = channel();
            let _response = client.send(request("POST /", length, body)).await;
            upload.data("half").await;
            let (mut received, _answer) = puppet.request().await;
            next_data(received.body_mut()).await;
            upload.fail().await;
            assert!(in_time("the upload ends", received.into_body().collect()).await.is_err());
        }
    }
}

#[tokio::test]
async fn an_http_1_0_client_learns_of_a_cut_body_by_a_reset() {
    let backend = RawServer::start().await;
    let node = Setup { top: LOGGED, ..PLAIN }.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, "GET / HTTP/1.0\r\n\r\n").await;
    let (mut upstream, _) = backend.request().await;
    upstream.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
    client.until("half").await;
    drop(upstream);
    let error = tokio::io::AsyncReadExt::read(&mut client.tcp, &mut [0]).await.unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    node.logs(r#""reason":"upstream_closed""#).await;
}

#[tokio::test]
async fn a_connection_with_anything_unread_is_never_used_again() {
    let backend = RawServer::start().await;
    let node = PLAIN.start(&[backend.address]).await;
    let poison = OK.replace("ok", "no");
    for (request, response) in [
        (GET, format!("{OK}{poison}")),
        ("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n", OK.to_owned()),
        (GET, "HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n".into()),
        (GET, OK.replace("OK", "OK\r\nConnection: x\r\nConnection: Close")),
        (GET, OK.replace("1.1", "1.0")),
        ("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n", OK.to_owned()),
    ] {
        let mut client = Raw::open(node.http, request).await;
        let (mut upstream, _) = backend.request().await;
        upstream.send(&response).await;
        assert!(client.head().await.starts_with("HTTP/1.1 20"));
        assert_eq!(upstream.rest().await, "", "after {response:?}");
    }

    // Bytes that come while the connection is idle.
    let first = tokio::spawn(get(node.http, "/"));
    let (mut upstream, _) = backend.request().await;
    upstream.send(OK).await;
    first.await.unwrap();
    upstream.send(poison).await;
    assert_eq!(upstream.rest().await, "");
}
