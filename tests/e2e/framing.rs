//! Malformed and ambiguous framing, from either side, with the same bytes cut at many places.

use std::time::Duration;

use covey_testkit::{Backend, Raw, RawServer, get};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::setup::{GET, PLAIN, Setup};

const CUTS_PER_CASE: usize = 12;
const SMUGGLED: &str = "GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n";

/// Sends `bytes` whole in round 0, and else in up to five pieces.
async fn send_in_pieces(connection: &mut Raw, bytes: &[u8], round: usize, random: &mut StdRng) {
    let count = if round == 0 { 0 } else { random.random_range(1..5) };
    let mut cuts: Vec<usize> =
        (0..count).map(|_| random.random_range(0..=bytes.len())).chain([0, bytes.len()]).collect();
    cuts.sort_unstable();
    for piece in cuts.windows(2) {
        connection.send(&bytes[piece[0]..piece[1]]).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

#[tokio::test]
async fn a_malformed_request_gets_400_and_a_close_and_nothing_after_it_is_served() {
    let post = |fields: &str, body: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n{body}");
    let chunked = |body: &str| post("Transfer-Encoding: chunked", body);
    let requests = [
        post("Content-Length: 5\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
        post("Transfer-Encoding: chunked\r\ncontent-LENGTH: 0", "0\r\n\r\n"),
        post("Content-Length: 0\r\nContent-Length: 35", ""),
        post("Content-Length: 0, 35", ""),
        post("Content-Length: +0", ""),
        post("Content-Length: -1", ""),
        post("Content-Length: 0x0", ""),
        post("Content-Length:", ""),
        post("Content-Length: 18446744073709551616", ""),
        post("Content-Length : 35", ""),
        post("Transfer-Encoding: gzip, chunked", "0\r\n\r\n"),
        post("Transfer-Encoding: chunked, identity", "0\r\n\r\n"),
        post("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
        post("Transfer-Encoding: xchunked", "0\r\n\r\n"),
        post("Transfer-Encoding:\r\n chunked", "0\r\n\r\n"),
        post("X: a\rTransfer-Encoding: chunked", "0\r\n\r\n"),
        post("X: a\0b", ""),
        post("Host: b", ""),
        chunked("0\r\n\r\n").replace("1.1", "1.0\r\nConnection: keep-alive"),
        chunked("\r\n\r\n"),
        chunked(";x\r\n\r\n"),
        chunked("1\r\nab\r\n0\r\n\r\n"),
        chunked("1\na\n0\n\n"),
        chunked("2;\nxx\r\n45\r\n0\r\n\r\n"),
        chunked("-1\r\n\r\n"),
        chunked("10000000000000000\r\n\r\n"),
        chunked("0\r\n"),
        "GET / HTTP/1.1\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nHost: a b\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nHost: a:80@b\r\n\r\n".into(),
        "GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "GET /a b HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "GET a HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "GET / HTTP/3.0\r\nHost: a\r\n\r\n".into(),
        "GET /\r\n".into(),
        "CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n".into(),
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(),
        "\x16\x03\x01\x02\x00".into(),
    ];
    let backend = Backend::named("app").await;
    let (node, mut random) = (PLAIN.start(&[backend.address]).await, StdRng::seed_from_u64(1));
    for (request, round) in requests.iter().flat_map(|request| (0..CUTS_PER_CASE).map(move |round| (request, round))) {
        let mut client = Raw::connect(node.http).await;
        send_in_pieces(&mut client, format!("{request}{SMUGGLED}").as_bytes(), round, &mut random).await;
        let answer = client.rest().await;
        let is_refusal = answer.starts_with("HTTP/1.1 400 ") && answer.contains("Connection: close\r\n");
        assert!(is_refusal && answer.matches("HTTP/1.1 ").count() == 1, "{request:?} in round {round} got {answer:?}");
    }
    assert!(backend.seen().is_empty(), "{:?}", backend.seen());
    assert!(!node.log().contains("panicked"));
}

#[tokio::test]
async fn well_formed_requests_mean_the_same_wherever_they_are_cut() {
    let requests = format!(
        "\r\nPOST /1 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{:x};x=\"y\"\r\n{SMUGGLED}\r\n1 \r\n!\r\n0\r\nSum: 1\r\n\r\n\
         PUT /2 HTTP/1.1\nHost: a\nContent-Length: {}\n\n{SMUGGLED}\
         GET /3 HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n{SMUGGLED}",
        SMUGGLED.len(),
        SMUGGLED.len()
    );
    let backend = Backend::named("app").await;
    let (node, mut random) = (PLAIN.start(&[backend.address]).await, StdRng::seed_from_u64(2));
    for round in 0..300 {
        let mut client = Raw::connect(node.http).await;
        send_in_pieces(&mut client, requests.as_bytes(), round, &mut random).await;
        assert_eq!(client.rest().await.matches("HTTP/1.1 200 OK").count(), 3, "round {round}");
        let seen = backend.seen().split_off(3 * round);
        let seen: Vec<_> = seen
            .iter()
            .map(|seen| format!("{} {} {}", seen.target(), seen.trailers.len(), seen.body.escape_ascii()))
            .collect();
        let body = SMUGGLED.as_bytes().escape_ascii();
        assert_eq!(seen, [format!("/1 1 {body}!"), format!("/2 0 {body}"), "/3 0 ".into()], "round {round}");
    }
}

#[tokio::test]
async fn random_damage_to_a_request_never_upsets_the_node() {
    let sound = b"POST /a?b HTTP/1.1\r\nHost: a\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n3;x\r\nabc\r\n0\r\nA: b\r\n\r\n";
    let backend = Backend::named("app").await;
    let setup = Setup { listener: "request-timeout-secs 0.03; keepalive-timeout-secs 0.03", ..PLAIN };
    let (node, mut random) = (setup.start(&[backend.address]).await, StdRng::seed_from_u64(3));
    for round in 0..600 {
        let mut damaged = sound.to_vec();
        for _ in 0..random.random_range(1..4) {
            let (at, byte) =
                (random.random_range(0..damaged.len()), b"\r\n \t\0:;,0fF%/\xff"[random.random_range(0..14)]);
            match random.random_range(0..3) {
                0 => damaged[at] = byte,
                1 => damaged.insert(at, byte),
                _ => drop(damaged.remove(at)),
            }
        }
        let (mut client, before) = (Raw::connect(node.http).await, backend.seen().len());
        send_in_pieces(&mut client, &damaged, round, &mut random).await;
        let answer = client.rest().await;
        let served = answer.matches("HTTP/1.1 200").count();
        assert!(
            served <= 1 && backend.seen().len() - before <= 1 && !answer.contains("HTTP/1.1 5"),
            "{} got {answer}",
            damaged.escape_ascii()
        );
    }
    assert!(!node.log().contains("panicked"));
}

#[tokio::test]
async fn a_malformed_response_becomes_502_or_a_cut_response_and_its_connection_is_closed() {
    let ok = |fields: &str, body: &str| format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{body}");
    let bad_heads = [
        ok("Content-Length: 5\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
        ok("Content-Length: 1\r\nContent-Length: 2", "ab"),
        ok("Content-Length: +1", "a"),
        ok("Content-Length : 1", "a"),
        ok("Transfer-Encoding: gzip", "a"),
        ok("X: a\r\n b\r\nContent-Length: 0", ""),
        ok("X: a\rb\r\nContent-Length: 0", ""),
        ok(&format!("X: {}", "a".repeat(70_000)), ""),
        ok("Transfer-Encoding: chunked", "0\r\n\r\n").replace("1.1", "1.0"),
        "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n".into(),
        "HTTP/1.1 099 Low\r\n\r\n".into(),
        "HTTP/1.1 2000 OK\r\n\r\n".into(),
        "SSH-2.0-OpenSSH\r\n".into(),
    ];
    let bad_bodies = ["\r\n\r\n", "1\r\nab\r\n0\r\n\r\n", "1\na\n0\n\n", "g\r\n", "0\r\nnot a field\r\n\r\n"];
    let bad_bodies = bad_bodies.map(|body| ok("Transfer-Encoding: chunked", body));
    let cases = bad_heads.iter().map(|case| (case, false)).chain(bad_bodies.iter().map(|case| (case, true)));

    let backend = RawServer::start().await;
    let (node, mut random) = (PLAIN.start(&[backend.address]).await, StdRng::seed_from_u64(4));
    for ((response, head_is_sound), round) in cases.flat_map(|case| (0..CUTS_PER_CASE).map(move |round| (case, round)))
    {
        let mut client = Raw::open(node.http, GET.replace("Host", "Connection: close\r\nHost")).await;
        let (mut upstream, _) = backend.request().await;
        send_in_pieces(&mut upstream, response.as_bytes(), round, &mut random).await;
        let answer = client.rest().await;
        let is_cut = head_is_sound && answer.starts_with("HTTP/1.1 200") && !answer.ends_with("\r\n0\r\n\r\n");
        assert!(
            is_cut || (answer.starts_with("HTTP/1.1 502") && answer.contains("upstream_invalid_response")),
            "{response:.80?} gave {answer:?}"
        );
        assert_eq!(upstream.rest().await, "");
    }
    assert_eq!(get(node.admin, "/-/ready").await.status, 200);
    assert!(!node.log().contains("panicked"));
}
