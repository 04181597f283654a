//! Holds our reading of responses, and our writing, to pingora's on the same input.

use std::cell::RefCell;

use bytes::Bytes;
use http::Method;
use pingora_core::protocols::http::v1::{client, server};
use pingora_core::protocols::l4::stream::Stream;
use pingora_http::{RequestHeader, ResponseHeader};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{Framing, Writer};
use crate::message::{Body, Frame, RequestHead, Responder, Sink, Source, Target};
use crate::upstream;
use crate::wire::Wire;

/// What a proxy would pass on, and whether it would use the connection again.
#[derive(Debug, Default, PartialEq)]
struct Reading {
    statuses: Vec<u16>,
    /// Sorted by name, and without the length, which each hop derives anew.
    fields: Vec<(String, Vec<u8>)>,
    body: Vec<u8>,
    is_reusable: bool,
}

impl Reading {
    fn set_fields<'a>(&mut self, fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) {
        self.fields = fields.map(|(name, value)| (text(name), value.to_vec())).collect();
        self.fields.retain(|(name, _)| name != "content-length");
        self.fields.sort_by(|a, b| a.0.cmp(&b.0));
    }

    /// pingora sees `keep-alive` only where it stands alone. RFC 9110 makes the field a list.
    fn lists_keep_alive(&self) -> bool {
        let is_such_a_list = |value: &str| value.contains(',') && value.contains("keep-alive");
        self.fields.iter().any(|(name, value)| name == "connection" && is_such_a_list(&text(value)))
    }

    fn awaits_final_head(&self) -> bool {
        self.statuses.last().is_none_or(|status| *status < 200)
    }
}

/// Names and chunk sizes mean the same in either case.
fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).to_lowercase()
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// A connection on which `bytes` have come and no more will, and its other end.
async fn connection(bytes: &[u8]) -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let mut far = listener.accept().await.unwrap().0;
    far.write_all(bytes).await.unwrap();
    far.shutdown().await.unwrap();
    // Thousands of connections in TIME_WAIT would use up the ports that other tests need.
    socket2::SockRef::from(&far).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    (near, far)
}

fn request(method: &Method, body: Body) -> RequestHead {
    let target = Target::parse(b"/a?b=c").unwrap();
    let mut head = RequestHead { method: method.clone(), target, body, ..RequestHead::default() };
    head.fields.append("Host", "h");
    head
}

fn their_request(method: &Method) -> Box<RequestHeader> {
    let mut head = RequestHeader::build(method.clone(), b"/a?b=c", None).unwrap();
    head.append_header("Host", "h").unwrap();
    head.into()
}

async fn we_read(method: &Method, bytes: &[u8]) -> Option<Reading> {
    let ((near, _far), request) = (connection(bytes).await, request(method, Body::NONE));
    let (wire, mut reading) = (RefCell::new(Wire::Plain(near)), Reading::default());
    let (_, mut response) = upstream::h1::open(&wire, &request);
    while reading.awaits_final_head() {
        let head = response.head().await.ok()?;
        reading.statuses.push(head.status.as_u16());
        reading.set_fields(head.fields.iter().map(|field| (field.name, field.value)));
    }
    loop {
        let frame = response.next().await.ok()?;
        reading.body.extend(frame.data());
        if frame.is_final() {
            return Some(Reading { is_reusable: response.leaves_connection_clean(), ..reading });
        }
    }
}

async fn pingora_reads(method: &Method, bytes: &[u8]) -> Option<Reading> {
    let (near, _far) = connection(bytes).await;
    let mut session = client::HttpSession::new(Box::new(Stream::from(near)));
    let mut reading = Reading::default();
    session.write_request_header(their_request(method)).await.unwrap();
    while reading.awaits_final_head() {
        let head = session.read_resp_header_parts().await.ok()?;
        reading.statuses.push(head.status.as_u16());
        reading.set_fields(head.headers.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes())));
    }
    while let Some(data) = session.read_body_bytes().await.ok()? {
        reading.body.extend(data);
    }
    session.respect_keepalive();
    Some(Reading { is_reusable: session.will_keepalive(), ..reading })
}

fn both_read(method: &Method, bytes: &[u8]) -> (Option<Reading>, Option<Reading>) {
    block_on(async { (we_read(method, bytes).await, pingora_reads(method, bytes).await) })
}

fn pieces() -> impl Strategy<Value = Vec<String>> {
    prop::collection::vec("[a0\r\n]{1,40}", 0..4)
}

prop_compose! {
    /// With the method that it answers.
    fn response()(
        method in select(&[Method::GET, Method::GET, Method::HEAD][..]),
        interim in "(HTTP/1\\.1 (100 Continue|103 Early Hints\r\nLink: </a>)\r\n\r\n){0,2}",
        is_old in prop::bool::weighted(0.2),
        status in select(&["200 OK", "200 ", "200 Fine", "204 No Content", "304 Not Modified", "404 No", "599 ?"][..]),
        fields in "((X-A|x-a|Set-Cookie): {0,2}[a-z,\"é]{0,6} ?\r\n){0,3}",
        connection in "(Connection: (close|Close|keep-alive|Keep-Alive|x-a)\r\n)?",
        framing in 0..3,
        pieces in pieces(),
        extension in "(;a=b)?",
        trailers in "(Sum: 1\r\n)?",
    ) -> (Method, Vec<u8>) {
        let chunk = |piece: &String| format!("{:x}{extension}\r\n{piece}\r\n", piece.len());
        let (declared, body) = match framing {
            _ if status.starts_with("204") => (String::new(), String::new()),
            0 if !is_old => (
                "Transfer-Encoding: chunked\r\n".into(),
                format!("{}0\r\n{trailers}\r\n", pieces.iter().map(chunk).collect::<String>()),
            ),
            1 => (String::new(), pieces.concat()),
            _ => (format!("Content-Length: {}\r\n", pieces.concat().len()), pieces.concat()),
        };
        let body = if method == Method::HEAD || status.starts_with("304") { "" } else { &body };
        let minor = u8::from(!is_old);
        (method, format!("{interim}HTTP/1.{minor} {status}\r\n{fields}{connection}{declared}\r\n{body}").into())
    }
}

async fn send(writer: &mut Writer<'_>, pieces: &[String]) {
    for piece in pieces {
        writer.send(Frame::Data(Bytes::copy_from_slice(piece.as_bytes()))).await.unwrap();
    }
    writer.send(Frame::END).await.unwrap();
}

/// What `write` sends on a connection on which `received` has come.
async fn written(received: &[u8], write: impl AsyncFnOnce(TcpStream)) -> String {
    let ((near, mut far), mut bytes) = (connection(received).await, Vec::new());
    tokio::join!(write(near), far.read_to_end(&mut bytes)).1.unwrap();
    text(&bytes)
}

fn framing_field(length: Option<u64>) -> (&'static str, String) {
    length.map_or(("Transfer-Encoding", "chunked".into()), |length| ("Content-Length", length.to_string()))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..ProptestConfig::default() })]

    #[test]
    fn a_sound_response_is_read_alike((method, bytes) in response()) {
        let (ours, theirs) = both_read(&method, &bytes);
        prop_assert!(ours.is_some(), "{:?}", text(&bytes));
        prop_assert_eq!(ours, theirs, "{:?}", text(&bytes));
    }

    /// We may be the stricter one.
    #[test]
    fn a_damaged_response_that_we_accept_is_read_alike(
        (method, mut bytes) in response(),
        at: Index,
        removed in select(&[0, 1, 2, usize::MAX][..]),
        inserted in "[\r\n 01a:;,\x00]{0,2}",
    ) {
        let at = at.index(bytes.len() + 1);
        bytes.splice(at..at.saturating_add(removed).min(bytes.len()), inserted.bytes());
        if let (Some(ours), theirs) = both_read(&method, &bytes) {
            let is_reusable = |theirs: &Reading| ours.is_reusable && (theirs.is_reusable || ours.lists_keep_alive());
            let theirs = theirs.map(|theirs| Reading { is_reusable: is_reusable(&theirs), ..theirs });
            prop_assert_eq!(Some(ours), theirs, "{:?}", text(&bytes));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 100, ..ProptestConfig::default() })]

    /// The repetition takes some pieces past the size at which they are no longer copied.
    #[test]
    fn messages_are_written_alike(pieces in pieces(), repeats in select(&[1, 1000][..]), is_chunked: bool) {
        let pieces: Vec<_> = pieces.iter().map(|piece| piece.repeat(repeats)).collect();
        let length = (!is_chunked).then(|| pieces.concat().len() as u64);
        let (name, value) = framing_field(length);

        let our_request = block_on(written(b"", async |tcp| {
            let head = request(&Method::POST, length.map_or(Body::OF_UNKNOWN_LENGTH, Body::of_length));
            send(&mut upstream::h1::open(&RefCell::new(Wire::Plain(tcp)), &head).0, &pieces).await;
        }));
        let their_request = block_on(written(b"", async |tcp| {
            let mut session = client::HttpSession::new(Box::new(Stream::from(tcp)));
            let mut head = their_request(&Method::POST);
            head.append_header(name, &value).unwrap();
            session.write_request_header(head).await.unwrap();
            for piece in &pieces {
                session.write_body(piece.as_bytes()).await.unwrap();
            }
            session.finish_body().await.unwrap();
        }));
        prop_assert_eq!(our_request, their_request);

        let our_response = block_on(written(b"", async |tcp| {
            let wire = RefCell::new(Wire::Plain(tcp));
            let mut writer = Writer::new(&wire);
            writer.start(&[b"HTTP/1.1 200 OK\r\n"], length, length.map_or(Framing::Chunked, Framing::Length));
            send(&mut writer, &pieces).await;
        }));
        let their_response = block_on(written(b"GET / HTTP/1.1\r\nHost: h\r\n\r\n", async |tcp| {
            let mut session = server::HttpSession::new(Box::new(Stream::from(tcp)));
            let mut head = ResponseHeader::build(200, None).unwrap();
            session.read_request().await.unwrap();
            head.append_header(name, &value).unwrap();
            session.write_response_header(head.into()).await.unwrap();
            for piece in &pieces {
                session.write_body(piece.as_bytes()).await.unwrap();
            }
            session.finish_body().await.unwrap();
        }));
        // Our writer leaves these two fields to its caller.
        let is_added = |line: &&str| line.starts_with("date: ") || line.starts_with("connection: ");
        prop_assert_eq!(our_response, their_response.split_inclusive('\n').filter(|line| !is_added(line)).collect::<String>());
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_refused_though_pingora_takes_it() {
    for bytes in [
        "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length : 1\r\n\r\na",
        "HTTP/1.1 200 OK\r\nA: folded\r\n over\r\nContent-Length: 0\r\n\r\n",
    ] {
        let (ours, theirs) = both_read(&Method::GET, bytes.as_bytes());
        assert_eq!((ours.is_some(), theirs.is_some()), (false, true), "{bytes:?}");
    }
}
