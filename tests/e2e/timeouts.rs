//! Every wait ends, and the right side is blamed.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use covey_testkit::{Backend, Client, Raw, RawServer, channel, free_address, get, in_time, request};
use http::Response;
use socket2::{Domain, Socket, Type};
use tokio::time::sleep;

use crate::setup::{GET, LOGGED, OK, PLAIN, Setup, assert_contains, puppet};

const IMPATIENT: Setup<'_> = Setup { listener: "protocol h2c; request-timeout-secs 0.4", top: LOGGED, ..PLAIN };

/// A port that answers no SYN, because its backlog is full.
pub fn black_hole() -> (SocketAddr, impl Sized) {
    let address = free_address();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&address.into()).and_then(|()| socket.listen(0)).unwrap();
    (address, (socket, std::net::TcpStream::connect(address).unwrap()))
}

#[tokio::test]
async fn a_header_has_one_deadline_however_it_trickles() {
    let node = IMPATIENT.start(&[free_address()]).await;
    let Raw { tcp, .. } = Raw::open(node.http, "GET / HTTP/1.1\r\n").await;
    let (mut reader, mut writer) = tcp.into_split();
    tokio::spawn(async move {
        while tokio::io::AsyncWriteExt::write_all(&mut writer, b"x").await.is_ok() {
            sleep(Duration::from_millis(50)).await;
        }
    });
    let mut answer = String::new();
    in_time("the node gives up", tokio::io::AsyncReadExt::read_to_string(&mut reader, &mut answer)).await.unwrap();
    assert_contains(&answer, &["408 Request Timeout", "the header did not arrive in time"]);
}

#[tokio::test]
async fn silent_connections_are_closed() {
    let backend = Backend::named("app").await;
    let node = IMPATIENT.start(&[backend.address]).await;
    assert_eq!(Raw::connect(node.http).await.rest().await, "");
    Raw::open(node.http, "PRI * HTTP/2.0\r\n\r\n").await.rest().await;
    Raw::open(node.http, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.rest().await;

    let node = Setup { listener: "keepalive-timeout-secs 0.3", ..PLAIN }.start(&[backend.address]).await;
    let (started, answers) = (Instant::now(), Raw::open(node.http, GET).await.rest().await);
    assert!(answers.ends_with("app") && started.elapsed() >= Duration::from_millis(300));
}

#[tokio::test]
async fn a_client_that_stalls_in_its_body_gets_408_and_one_that_stops_reading_is_dropped() {
    let (backend, mut puppet) = puppet().await;
    let node = IMPATIENT.start(&[backend.address]).await;
    for h2 in [false, true] {
        let (mut client, (_stalled, body)) = (Client::plain(node.http, h2).await, channel());
        let (reply, _held) = tokio::join!(client.fetch(request("POST /", &[], body)), puppet.request());
        assert_eq!(reply.outcome(), "408 client_timeout");

        let (mut client, (download, body)) = (Client::plain(node.http, h2).await, channel());
        let response = client.send(request("GET /", &[], covey_testkit::full(""))).await;
        puppet.request().await.1.send(Response::new(body)).unwrap();
        let _unread = response.await.unwrap();
        in_time("the node gives up", async { while download.data(vec![0; 1 << 20]).await {} }).await;
    }
    node.metric_reaches(r#"covey_request_failures_total{route="main",reason="client_timeout"}"#, 4.0).await;
}

#[tokio::test]
async fn a_slow_upload_does_not_count_against_the_upstream() {
    let backend = Backend::named("app").await;
    let node =
        Setup { upstream: "timeouts { read-secs 1 }", route: "retry-policy { per-attempt-timeout 1000 }", ..PLAIN }
            .start(&[backend.address])
            .await;
    let mut client = Raw::open(node.http, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\na").await;
    sleep(Duration::from_millis(1500)).await;
    client.send("b").await;
    assert_contains(&client.message().await, &["200 OK"]);
}

#[tokio::test]
async fn each_upstream_timeout_has_its_own_reason() {
    let ((hole, _open), silent) = (black_hole(), RawServer::start().await);
    for (timeouts, target, body, expected) in [
        ("connect-secs 0.2", hole, 0, "504 upstream_connect_timeout"),
        ("read-secs 0.2", silent.address, 0, "504 upstream_read_timeout"),
        ("write-secs 0.2", silent.address, 64 << 20, "504 upstream_write_timeout"),
        ("request-secs 0.2", silent.address, 0, "504 upstream_timeout"),
        ("request-secs 0.2", hole, 0, "504 upstream_timeout"),
    ] {
        let upstream = format!("timeouts {{ {timeouts} }}");
        let node = Setup { upstream: &upstream, top: "limits { max-body-size 0 }", ..PLAIN }.start(&[target]).await;
        let (started, body) = (Instant::now(), covey_testkit::full(vec![0; body]));
        assert_eq!(Client::h1(node.http).await.fetch(request("PUT /", &[], body)).await.outcome(), expected);
        assert!(started.elapsed() >= Duration::from_millis(200));
    }
}

#[tokio::test]
async fn a_response_that_stalls_or_drips_is_cut_off() {
    let backend = RawServer::start().await;
    for (timeouts, drips, reason) in
        [("read-secs 0.5", false, "upstream_read_timeout"), ("request-secs 0.5", true, "upstream_timeout")]
    {
        let upstream = format!("timeouts {{ {timeouts} }}");
        let node = Setup { upstream: &upstream, top: LOGGED, ..PLAIN }.start(&[backend.address]).await;
        let mut client = Raw::open(node.http, GET).await;
        let (mut upstream, _) = backend.request().await;
        upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n").await;
        while drips && upstream.send(".").await {
            sleep(Duration::from_millis(20)).await;
        }
        assert!(client.rest().await.len() < 100_000);
        node.logs(&format!(r#""reason":"{reason}""#)).await;
    }
}

#[tokio::test]
async fn a_routes_timeout_takes_the_place_of_the_upstreams() {
    let backend = RawServer::start().await;
    let shorter = Setup { route: "policies { timeout-secs 0.2 }", ..PLAIN }.start(&[backend.address]).await;
    assert_eq!(tokio::join!(get(shorter.http, "/"), backend.request()).0.status, 504);

    let longer = Setup {
        route: "policies { timeout-secs 20 }",
        upstream: "timeouts { request-secs 0.1; read-secs 0.1 }",
        ..PLAIN
    };
    let longer = longer.start(&[backend.address]).await;
    let late = async {
        let (mut upstream, _) = backend.request().await;
        sleep(Duration::from_millis(400)).await;
        upstream.send(OK).await
    };
    assert_eq!(tokio::join!(get(longer.http, "/"), late).0.outcome(), "200 ok");
}
