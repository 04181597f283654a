//! WebSockets and event streams.

use std::net::SocketAddr;
use std::time::Duration;

use covey_testkit::{Backend, Raw, RawServer, channel, free_address, full, request};
use futures_util::{SinkExt, StreamExt};
use http::Response;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::Message;

use crate::setup::{LOGGED, PLAIN, Pairing, Setup, assert_contains, next_data, puppet};

const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n\r\n";
const SWITCH: &str = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

async fn echo_server() -> SocketAddr {
    let listener = TcpListener::bind(free_address()).await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let mut socket = tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await.unwrap();
        while let Some(Ok(message)) = socket.next().await {
            let _ = socket.send(message).await;
        }
    });
    address
}

#[tokio::test]
async fn a_websocket_outlasts_the_request_timeout_and_a_config_change() {
    let setup = Setup {
        upstream: "timeouts { request-secs 2; read-secs 1 }",
        listener: "request-timeout-secs 1",
        top: LOGGED,
        ..PLAIN
    };
    let node = setup.start(&[echo_server().await]).await;
    let tcp = TcpStream::connect(node.http).await.unwrap();
    let (mut socket, response) =
        tokio_tungstenite::client_async(format!("ws://{}/chat", node.http), tcp).await.unwrap();
    assert!(response.headers().contains_key("x-correlation-id"));

    for step in 0..5 {
        let message =
            if step == 3 { Message::binary(vec![7; 1 << 20]) } else { Message::text(format!("frame {step}")) };
        socket.send(message.clone()).await.unwrap();
        assert!(socket.next().await.unwrap().unwrap() == message);
        if step == 1 {
            node.apply(&Setup { top: LOGGED, ..PLAIN }.config(&[free_address()])).await;
        }
        sleep(Duration::from_millis(1250)).await;
    }
    socket.close(None).await.unwrap();
    assert!(socket.next().await.unwrap().unwrap().is_close());
    drop(socket);
    node.logs(r#""status":101"#).await;
    assert_contains(&node.log(), &[r#""reason":"completed""#]);
}

#[tokio::test]
async fn bytes_are_tunnelled_only_after_the_upstreams_101() {
    let backend = RawServer::start().await;
    let node = Setup { route: "matches { path \"/\" }", ..PLAIN }.start(&[backend.address]).await;
    let early = "GET /secret HTTP/1.1\r\nHost: a\r\n\r\n";
    let mut client = Raw::open(node.http, format!("{UPGRADE}{early}")).await;
    let (mut upstream, head) = backend.request().await;
    assert_contains(&head, &["Connection: upgrade\r\nUpgrade: websocket\r\n"]);
    upstream.send("HTTP/1.1 426 Upgrade Required\r\nContent-Length: 0\r\n\r\n").await;
    assert_contains(&client.message().await, &["426"]);
    assert_contains(&client.message().await, &["no_route"]);

    client.send(format!("{UPGRADE}early")).await;
    assert!(upstream.head().await.starts_with("GET / "), "the early bytes reached the upstream");
    upstream.send(format!("{SWITCH}hello")).await;
    assert_contains(
        &client.until("hello").await,
        &["101 Switching Protocols", "Upgrade: websocket\r\n", "Connection: upgrade\r\n"],
    );
    assert_eq!(upstream.until("early").await, "early");

    // Each direction closes by itself.
    client.tcp.shutdown().await.unwrap();
    assert_eq!(upstream.rest().await, "");
    upstream.send("last words").await;
    drop(upstream);
    assert_eq!(client.rest().await, "last words");
}

#[tokio::test]
async fn a_route_can_turn_websockets_off() {
    let backend = Backend::named("plain").await;
    let node = Setup { route: "websocket #false", ..PLAIN }.start(&[backend.address]).await;
    assert!(Raw::open(node.http, UPGRADE).await.message().await.ends_with("plain"));
    assert_eq!(backend.last().header("upgrade"), None);
}

#[tokio::test]
async fn a_stream_ends_when_neither_side_says_anything() {
    let backend = RawServer::start().await;
    let node =
        Setup { upstream: "timeouts { stream-idle-secs 1 }", top: LOGGED, ..PLAIN }.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, UPGRADE).await;
    let (mut upstream, _) = backend.request().await;
    upstream.send(SWITCH).await;
    client.head().await;
    for _ in 0..8 {
        sleep(Duration::from_millis(200)).await;
        client.send(".").await;
    }
    assert_eq!((upstream.rest().await, client.rest().await), ("........".into(), String::new()));
    node.logs(r#""reason":"stream_idle_timeout""#).await;
}

#[tokio::test]
async fn events_arrive_one_by_one_and_outlast_the_request_timeout() {
    let watch = async |pairing: Pairing| {
        let (backend, mut puppet) = puppet().await;
        let upstream = format!("h2c #{}; timeouts {{ request-secs 1; read-secs 1 }}", pairing.upstream_h2);
        let node = Setup { listener: "protocol h2c", upstream: &upstream, ..PLAIN }.start(&[backend.address]).await;
        let mut client = covey_testkit::Client::plain(node.http, pairing.client_h2).await;
        let response = client.send(request("GET /", &[], full(""))).await;
        let (events, body) = channel();
        puppet
            .request()
            .await
            .1
            .send(Response::builder().header("content-type", "text/event-stream").body(body).unwrap())
            .unwrap();
        let mut body = response.await.unwrap().into_body();
        for (pause, event) in [(0, "data: 1\n\n"), (1500, "data: 2\n\n")] {
            sleep(Duration::from_millis(pause)).await;
            events.data(event).await;
            assert_eq!(next_data(&mut body).await, event);
        }
    };
    futures_util::future::join_all(Pairing::all().map(watch)).await;
}

#[tokio::test]
async fn the_last_words_of_a_tls_upstream_that_just_closes_arrive() {
    let (backend, authority) = (RawServer::start().await, covey_testkit::Authority::generate());
    let node =
        Setup { upstream: &format!("tls {{ ca-cert {:?} }}", authority.cert), ..PLAIN }.start(&[backend.address]).await;
    let mut client = Raw::open(node.http, UPGRADE).await;
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(authority.issue("127.0.0.1").server(&[])));
    let mut upstream = acceptor.accept(backend.accept().await.tcp).await.unwrap();
    assert!(upstream.read(&mut [0; 4096]).await.unwrap() > 0);
    upstream.write_all(format!("{SWITCH}last words").as_bytes()).await.unwrap();
    drop(upstream);
    assert!(client.rest().await.ends_with("last words"));
}
