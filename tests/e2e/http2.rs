//! What is particular to HTTP/2, at the level of frames and with other people's clients.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use covey_testkit::{Authority, Backend, Client, Raw, RawServer, Reply, eventually, full, get, request};
use futures_util::FutureExt;
use h2::client::SendRequest;
use http::{Request, Response};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::setup::{OK, PLAIN, Setup, assert_contains, puppet, tool};

const H2C: Setup<'_> = Setup { listener: "protocol h2c", ..PLAIN };
const H2_BOTH_WAYS: Setup<'_> = Setup { upstream: "h2c #true", ..H2C };

async fn connect(address: SocketAddr) -> SendRequest<Bytes> {
    let (sender, connection) = h2::client::handshake(TcpStream::connect(address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender.ready().await.unwrap()
}

async fn accept(server: &RawServer) -> h2::server::Connection<TcpStream, Bytes> {
    h2::server::handshake(server.accept().await.tcp).await.unwrap()
}

#[tokio::test]
async fn an_authority_routes_like_a_host_and_split_cookies_are_joined() {
    let backend = RawServer::start().await;
    let node = Setup { route: "matches { host \"shop.test\" }", ..H2C }.start(&[backend.address]).await;
    let mut client = Client::plain(node.http, true).await;
    let _response = client
        .send(request("GET /", &[("host", "shop.test:81"), ("cookie", "a=1"), ("cookie", "b=2")], full("")))
        .await;
    let (_upstream, head) = backend.request().await;
    assert_contains(&head, &["\r\nHost: shop.test:81\r\n", "\r\nCookie: a=1; b=2\r\n"]);
    assert_eq!(client.get("/").await.outcome(), "404 no_route");
}

#[tokio::test]
async fn a_host_at_odds_with_the_authority_or_a_body_at_odds_with_its_length_is_refused() {
    let backend = Backend::named("app").await;
    let node = H2C.start(&[backend.address]).await;
    let mut sender = connect(node.http).await;
    let two_hosts = Request::get("http://a.test/").header("host", "b.test").body(()).unwrap();
    assert_eq!(sender.send_request(two_hosts, true).unwrap().0.await.unwrap().status(), 400);

    for length in [0, 3, 100] {
        let (response, mut body) = sender
            .send_request(Request::post("http://a/").header("content-length", length).body(()).unwrap(), false)
            .unwrap();
        body.send_data("GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n".into(), true).unwrap();
        assert!(response.await.map_or(true, |response| response.status() == 400));
    }
    assert!(backend.seen().iter().all(|seen| seen.target() == "/" && seen.body.len() <= 3), "{:?}", backend.seen());
}

#[tokio::test]
async fn a_grpc_error_stays_one_headers_frame() {
    let backend = RawServer::start().await;
    let node = H2_BOTH_WAYS.start(&[backend.address]).await;
    let call = Request::post("http://a/s/m").header("content-type", "application/grpc").body(()).unwrap();
    let mut sender = connect(node.http).await;
    let (response, _open) = sender.send_request(call, false).unwrap();

    let mut upstream = accept(&backend).await;
    let error =
        Response::builder().header("content-type", "application/grpc").header("grpc-status", 5).body(()).unwrap();
    upstream.accept().await.unwrap().unwrap().1.send_response(error, true).unwrap();
    tokio::spawn(async move { upstream.accept().await });
    let response = response.await.unwrap();
    assert!(response.body().is_end_stream() && response.headers()["grpc-status"] == "5", "{response:?}");
}

#[tokio::test]
async fn interim_responses_cross_between_the_versions() {
    let backend = RawServer::start().await;
    let node = H2C.start(&[backend.address]).await;
    let mut sender = connect(node.http).await;
    let (mut response, _) = sender.send_request(Request::get("http://a/").body(()).unwrap(), true).unwrap();
    let (mut upstream, _) = backend.request().await;
    upstream.send(format!("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n{OK}")).await;
    assert_eq!(poll_fn(|cx| response.poll_informational(cx)).await.unwrap().unwrap().headers()["link"], "</a>");
    assert_eq!(response.await.unwrap().status(), 200);

    node.apply(&H2_BOTH_WAYS.config(&[backend.address])).await;
    let mut client =
        Raw::open(node.http, "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n").await;
    let mut upstream = accept(&backend).await;
    let mut stream = upstream.accept().await.unwrap().unwrap();
    stream.1.send_informational(Response::builder().status(100).body(()).unwrap()).unwrap();
    tokio::spawn(async move { upstream.accept().await });
    assert_eq!(client.head().await, "HTTP/1.1 100 Continue\r\n\r\n");
}

#[tokio::test]
async fn a_post_that_the_upstream_refuses_unread_is_sent_again() {
    let backend = RawServer::start().await;
    let node = H2_BOTH_WAYS.start(&[backend.address]).await;
    let mut client = Client::h1(node.http).await;
    let response = client.send(request("POST /", &[], full("order"))).await;

    let mut upstream = accept(&backend).await;
    upstream.accept().await.unwrap().unwrap().1.send_reset(h2::Reason::REFUSED_STREAM);
    let (again, mut respond) = upstream.accept().await.unwrap().unwrap();
    tokio::spawn(async move { upstream.accept().await });
    assert_eq!(again.into_body().data().await.unwrap().unwrap(), "order");
    respond.send_response(Response::new(()), true).unwrap();
    assert_eq!(response.await.unwrap().status(), 200);
}

#[tokio::test]
async fn streams_share_upstream_connections_up_to_a_limit_and_clients_are_told_theirs() {
    let (backend, mut puppet) = puppet().await;
    let upstream = "http-version { min-version 2; max-h2-streams 4 }";
    let node = Setup { listener: "protocol h2c; max-concurrent-streams 12", upstream, ..PLAIN }
        .start(&[backend.address])
        .await;
    let mut sender = connect(node.http).await;
    let responses: Vec<_> =
        (0..12).map(|_| sender.send_request(Request::get("http://a/").body(()).unwrap(), true).unwrap().0).collect();
    let mut held = Vec::new();
    for _ in 0..12 {
        held.push(puppet.request().await);
    }
    assert_eq!(backend.connections_accepted(), 3);
    drop(held);
    for response in responses {
        assert_eq!(response.await.unwrap().status(), 200);
    }
    assert_eq!(sender.current_max_send_streams(), 12);
}

#[tokio::test]
async fn an_upstream_connection_that_goes_silent_is_given_up() {
    for (setting, outcome) in [
        ("http-version { h2-ping-interval 0.5 }", "502 upstream_closed"),
        ("timeouts { read-secs 0.5 }", "504 upstream_read_timeout"),
    ] {
        let backend = RawServer::start().await;
        let node = Setup { upstream: &format!("h2c #true; {setting}"), ..PLAIN }.start(&[backend.address]).await;
        let mut silent = Vec::new();
        for _ in 0..2 {
            let fall_silent = async {
                let mut upstream = accept(&backend).await;
                (upstream.accept().await, upstream)
            };
            let (reply, held) = tokio::join!(get(node.http, "/"), fall_silent);
            assert_eq!(reply.outcome(), outcome);
            silent.push(held);
        }
    }
}

#[tokio::test]
async fn a_burst_on_a_cold_pool_respects_the_targets_stream_limit_and_takes_no_queue_place() {
    for (streams, pool) in [(5, ""), (100, "connection-pool { max-connections 1; max-queued 0 }")] {
        let backend = RawServer::start().await;
        let node = Setup { upstream: &format!("h2c #true; {pool}"), ..H2C }.start(&[backend.address]).await;
        tokio::spawn(async move {
            loop {
                let mut upstream = h2::server::Builder::new()
                    .max_concurrent_streams(streams)
                    .handshake::<_, Bytes>(backend.accept().await.tcp)
                    .await
                    .unwrap();
                tokio::spawn(async move {
                    while let Some(Ok((_, mut respond))) = upstream.accept().await {
                        let later = tokio::time::sleep(Duration::from_millis(200));
                        tokio::spawn(later.map(move |()| respond.send_response(Response::new(()), true)));
                    }
                });
            }
        });
        assert_contains(
            &tool("h2load", &["-n60", "-c1", "-m60", &format!("http://{}/", node.http)]).await,
            &["60 2xx"],
        );
    }
}

#[tokio::test]
async fn uploads_that_wait_for_a_connection_do_not_starve_those_that_have_one() {
    let backend = Backend::named("app").await;
    let node = Setup { upstream: "connection-pool { max-connections 2; queue-timeout-secs 25 }", ..H2C }
        .start(&[backend.address])
        .await;
    let file = node.write("upload", vec![0; 1 << 20]);
    assert_contains(
        &tool("h2load", &["-n40", "-c1", "-m40", "-d", file.to_str().unwrap(), &format!("http://{}/", node.http)])
            .await,
        &["40 2xx"],
    );
}

#[tokio::test]
async fn the_last_response_reaches_a_slow_client_whole() {
    let backend = Backend::answering(|_| Response::new(full(vec![7; 3 << 20]))).await;
    let node = Setup { listener: "protocol h2c; keepalive-max-requests 1", ..PLAIN }.start(&[backend.address]).await;
    let (relay, http) = (RawServer::start().await, node.http);
    let address = relay.address;
    tokio::spawn(async move {
        let mut near = relay.accept().await.tcp;
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(32 << 10).unwrap();
        let mut far = socket.connect(http).await.unwrap();
        let (mut from_client, mut to_client) = near.split();
        let (mut from_node, mut to_node) = far.split();
        let mut piece = [0; 16 << 10];
        let trickle = async {
            while let Ok(length @ 1..) = from_node.read(&mut piece).await {
                to_client.write_all(&piece[..length]).await.unwrap();
                tokio::time::sleep(Duration::from_millis(4)).await;
            }
            to_client.shutdown().await
        };
        tokio::join!(trickle, tokio::io::copy(&mut from_client, &mut to_node))
    });
    assert_eq!(Client::plain(address, true).await.get("/").await.body.len(), 3 << 20);
}

#[tokio::test]
async fn bytes_that_only_http_1_allows_in_a_target_are_escaped() {
    let backend = Backend::named("app").await;
    let node = H2_BOTH_WAYS.start(&[backend.address]).await;
    Raw::open(node.http, b"GET /`?q=\"<\xe9>\" HTTP/1.1\r\nHost: a\r\n\r\n").await.message().await;
    assert_eq!(backend.last().target(), "/%60?q=%22%3C%E9%3E%22");
}

#[tokio::test]
async fn a_connection_ends_gracefully_when_idle_or_used_up() {
    let (backend, mut puppet) = puppet().await;
    for listener in ["protocol h2c; keepalive-timeout-secs 0.2", "protocol h2c; keepalive-max-requests 1"] {
        let node = Setup { listener, ..PLAIN }.start(&[backend.address]).await;
        let mut client = Client::plain(node.http, true).await;
        let response = client.send(request("GET /", &[], full(""))).await;
        let held = puppet.request().await;
        tokio::time::sleep(Duration::from_millis(400)).await;
        drop(held);
        assert_eq!(Reply::read(response.await.unwrap()).await.unwrap().outcome(), "200 released");
        eventually("the node closes it", async || (node.metric("covey_connections").await == Some(0.0)).then_some(()))
            .await;
    }
}

#[tokio::test]
async fn curl_and_h2load_speak_both_versions_with_and_without_tls() {
    let (backend, authority) = (Backend::named("app").await, Authority::generate());
    let tls = format!("tls {{ {} }}", authority.issue("127.0.0.1").kdl());
    let plain = H2C.start(&[backend.address]).await;
    let secure = Setup { listener: &tls, ..PLAIN }.start(&[backend.address]).await;
    let (http, https) = (format!("http://{}/", plain.http), format!("https://{}/", secure.http));

    let ca = authority.cert.to_str().unwrap();
    for (url, flag, version) in [
        (&http, "--http1.0", "1.1"),
        (&http, "--http2", "1.1"),
        (&http, "--http2-prior-knowledge", "2"),
        (&https, "--http1.0", "1.1"),
        (&https, "--http1.1", "1.1"),
        (&https, "--http2", "2"),
    ] {
        let printed = tool(
            "curl",
            &["-q", "-sS", "--noproxy", "*", "--cacert", ca, flag, "-d", "x", "-w", " %{http_version}", url],
        )
        .await;
        assert_eq!(printed, format!("app {version}"), "{flag} {url}");
    }
    assert_eq!(backend.last().header("x-forwarded-proto").unwrap(), "https");
    for arguments in [[&*http, "-m20"], [&https, "-m20"], [&https, "--h1"]] {
        assert_contains(
            &tool("h2load", &[&["-n1000", "-c8"], &arguments[..]].concat()).await,
            &["1000 succeeded, 0 failed", "1000 2xx"],
        );
    }
}
