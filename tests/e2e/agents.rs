//! External agents. The SDK's server allows whatever it cannot decode, so each event is shown to work by a block.

#[path = "../../examples/agent.rs"]
mod example;

use std::path::Path;
use std::process::Command;

use covey_testkit::{
    Authority, Backend, Client, Node, Process, Raw, Reply, channel, eventually, free_address, full, get, request,
};
use futures_util::future::join_all;
use http::Response;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};

use crate::setup::{COVEY, LOGGED, PLAIN, Setup, assert_contains, outcomes, serve};

const ALL_EVENTS: &str = "events request_headers request_body response_headers response_body; timeout-ms 20000";

/// A process of `tests/sdk-agent`.
struct SdkAgent {
    name: &'static str,
    place: String,
    process: Option<Process>,
    folder: TempDir,
}

impl SdkAgent {
    async fn start(name: &'static str, is_grpc: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let place =
            if is_grpc { free_address().to_string() } else { folder.path().join("socket").display().to_string() };
        let mut agent = Self { name, place, process: None, folder };
        agent.restart().await;
        agent
    }

    async fn restart(&mut self) {
        self.process = None;
        let mut command = Command::new(Path::new(COVEY.0).with_file_name("covey-sdk-agent"));
        command.args([self.name, &self.place]);
        self.process = Some(Process::spawn(command, &self.folder.path().join("log")));
        let listens = async || {
            UnixStream::connect(&self.place).await.is_ok()
                || self.is_grpc() && TcpStream::connect(&self.place).await.is_ok()
        };
        eventually("the agent listens", async || listens().await.then_some(())).await;
    }

    fn is_grpc(&self) -> bool {
        !self.place.starts_with('/')
    }

    fn kdl(&self, more: &str) -> String {
        let transport = if self.is_grpc() { "grpc" } else { "unix-socket" };
        format!("agents {{ agent {} {{ {transport} {:?}; {more} }} }}\n", self.name, self.place)
    }

    async fn prints(&self, text: &str) {
        eventually(text, async || self.process.as_ref().unwrap().log().contains(text).then_some(())).await;
    }
}

async fn echo() -> Backend {
    Backend::answering(|seen| Response::builder().header("x-internal", "1").body(full(seen.body.clone())).unwrap())
        .await
}

async fn guarded(agents: &str, route: &str, backend: &Backend) -> Node {
    Setup { top: &format!("{LOGGED}\n{agents}"), listener: "protocol h2c", route, ..PLAIN }
        .start(&[backend.address])
        .await
}

async fn post(node: &Node, headers: &[(&str, &str)], body: impl Into<bytes::Bytes>) -> Reply {
    Client::h1(node.http).await.fetch(request("POST /p?q=1", headers, full(body))).await
}

#[tokio::test]
async fn every_event_and_decision_works_over_both_transports() {
    for is_grpc in [false, true] {
        let (agent, backend) = (SdkAgent::start("a", is_grpc).await, echo().await);
        let node = guarded(&agent.kdl(ALL_EVENTS), "agents a", &backend).await;
        for (order, outcome, (header, value)) in [
            ("block", "418 a: POST /p?q=1 127.0.0.1", ("x-why", "told to")),
            ("deny", "403 agent_refused", ("content-type", "application/json")),
            ("redirect", "301 ", ("location", "https://login.test/")),
            ("challenge", "401 who?", ("www-authenticate", "Basic")),
            ("puzzle", "403 <p>", ("content-type", "text/html")),
            ("split", "503 agent_unavailable", ("content-type", "application/json")),
        ] {
            let reply = post(&node, &[("a", order)], "").await;
            assert_eq!((reply.outcome(), reply.header(header).unwrap()), (outcome.into(), value.into()));
        }
        assert_eq!(post(&node, &[], [&[0xff; 200_000][..], b"evil"].concat()).await.outcome(), "422 200004 bytes");
        assert_eq!(backend.requests(), 0);
        assert_eq!(post(&node, &[("a", "block-response")], "").await.outcome(), "451 it was 200");
        assert_eq!(post(&node, &[], "a leak").await.outcome(), "502 withheld");

        let sent =
            [("x-secret", "1"), ("x-checked-by", "me"), ("connection", "x-checked-by"), ("accept-encoding", "gzip")];
        let (reply, seen) = (post(&node, &sent, "fine").await, backend.last());
        assert_eq!(
            ["x-early", "x-late", "x-internal"].map(|name| reply.header(name)),
            [Some("a".into()), Some("a".into()), None]
        );
        let upstream_got = ["x-checked-by", "x-body-size", "x-secret", "accept-encoding"].map(|name| seen.header(name));
        assert_eq!((reply.outcome(), json!(upstream_got)), ("200 fine".into(), json!(["a", "4", null, null])));
        if !is_grpc {
            assert_eq!(post(&node, &[("a", "rewrite")], "x").await.outcome(), "200 redacted");
            assert_eq!(backend.last().body, "rewritten");
        }

        for status in [418, 403, 422, 451, 200] {
            agent.prints(&format!("complete /p?q=1 {status}")).await;
        }
        node.logs(r"block by agent \u0022a\u0022 rule-7").await;
        assert_eq!(node.metric(r#"covey_agent_requests_total{agent="a",decision="challenge"}"#).await, Some(2.0));
        assert!(node.metric(r#"covey_agent_latency_seconds_count{agent="a"}"#).await.unwrap() > 10.0);
    }
}

#[tokio::test]
async fn an_agent_gets_its_config_as_json_and_may_refuse_it() {
    let (agent, backend) = (SdkAgent::start("a", false).await, echo().await);
    let config = r#"config { level 2; paths "/a" "/b"; strict; limits max=1.5 { on #false }; client-secret "hush" }"#;
    let node = guarded(&agent.kdl(&format!("{config}; timeout-ms 20000")), "agents a", &backend).await;
    assert_eq!(get(node.http, "/").await.status, 200);
    let printed = agent.process.as_ref().unwrap().log();
    assert_eq!(
        serde_json::from_str::<Value>(printed.lines().next().unwrap().strip_prefix("configured ").unwrap()).unwrap(),
        json!({ "level": 2, "paths": ["/a", "/b"], "strict": true, "limits": { "max": 1.5, "on": false }, "client-secret": "hush" })
    );
    let shown = node.cli(&["config"]).await.stdout;
    assert!(!shown.contains("hush"));
    node.apply(&shown.replace("strict", "bad")).await;
    assert_eq!(get(node.http, "/").await.outcome(), "503 agent_unavailable");
    node.logs("it refuses its `config`").await;
}

#[tokio::test]
async fn the_first_refusal_in_the_routes_order_wins_even_over_a_failure() {
    let a = SdkAgent::start("a", false).await;
    let b = SdkAgent::start("b", true).await;
    let backend = echo().await;
    let filters = "filters { filter a { type agent; agent a }; filter name { type headers; set { X-User alice } } }";
    let top = format!("{}{}{filters}", a.kdl("timeout-ms 20000"), b.kdl("timeout-ms 20000"));
    let node = guarded(&top, "filters a; agents b", &backend).await;
    assert!(post(&node, &[("a", "block"), ("a-delay", "200"), ("b", "block")], "").await.text().starts_with("a:"));
    assert!(post(&node, &[("a", "split"), ("b", "block")], "").await.text().starts_with("b:"));
    assert_eq!(post(&node, &[("a-delay", "100")], "").await.header("x-early").unwrap(), "b");
    assert_eq!(backend.last().header("x-checked-by").unwrap(), "b");

    // What a client says of itself reaches neither an agent nor the upstream, in any spelling or place.
    let route = "filters a name; agents b; policies { trusted-headers X-User \"X-Auth-*\" }";
    node.apply(&Setup { top: &top, route, ..PLAIN }.config(&[backend.address])).await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nX-User: root\r\nx_auth_role: root\r\nTransfer-Encoding: chunked\r\n\r\n";
    Raw::open(node.http, format!("{head}0\r\nX-User: root\r\nX-Sum: 1\r\n\r\n")).await.head().await;
    let seen = backend.last();
    assert_eq!(
        json!(["x-saw-a", "x-saw-b", "x-user", "x_auth_role"].map(|name| seen.header(name))),
        json!(["nobody", "alice", "alice", null])
    );
    assert_eq!(Vec::from_iter(seen.trailers.keys()), ["x-sum"]);
}

#[tokio::test]
async fn requests_with_one_trace_id_each_get_their_own_verdict_and_a_late_one_goes_to_nobody() {
    for is_grpc in [false, true] {
        let (agent, backend) = (SdkAgent::start("a", is_grpc).await, echo().await);
        let node = guarded(&agent.kdl(&format!("{ALL_EVENTS}; max-concurrent-calls 3")), "agents a", &backend).await;
        let one = async |number: usize| {
            let order = ["", "block-response", "deny"][number % 3];
            let delay = (number % 7).to_string();
            post(&node, &[("x-request-id", "same"), ("a", order), ("a-delay", &delay)], "body").await.status
        };
        assert_eq!(join_all((0..60).map(one)).await, [200, 451, 403].repeat(20));

        let hasty = format!(
            "{}filters {{ filter a {{ type agent; agent a; timeout-ms 500 }} }}",
            agent.kdl("timeout-ms 20000; max-concurrent-calls 1")
        );
        let other =
            format!("{hasty}; routes {{ route patient {{ matches {{ path \"/\" }}; agents a; upstream app }} }}");
        node.apply(&Setup { top: &other, route: "filters a", ..PLAIN }.config(&[backend.address])).await;
        assert_eq!(post(&node, &[("a-delay", "700")], "").await.outcome(), "503 agent_unavailable");
        assert_eq!(Client::h1(node.http).await.get_with("/", &[("a", "deny"), ("a-delay", "300")]).await.status, 403);
    }
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_unless_the_agent_fails_open() {
    let (agent, backend) = (SdkAgent::start("a", false).await, echo().await);
    let agents =
        agent.kdl("events response_body; timeout-ms 20000; max-request-body-bytes 100; max-response-body-bytes 6");
    let top = |mode| {
        format!(
            "{agents}filters {{ filter a {{ type agent; agent a; inspect-body #true; max-body-bytes 8; failure-mode {mode} }} }}"
        )
    };
    for (mode, expected) in [
        ("closed", ["422 8 bytes", "413 body_too_large", "502 response_too_large"]),
        ("open", ["422 8 bytes", "200 so---evil", "200 a--leak"]),
    ] {
        let node = guarded(&top(mode), "filters a", &backend).await;
        for (body, expected) in ["so--evil", "so---evil", "a--leak"].into_iter().zip(expected) {
            assert_eq!(post(&node, &[], body).await.outcome(), expected);
            let (feeder, streamed) = channel();
            tokio::spawn(async move { [feeder.data(&body[..3]).await, feeder.data(&body[3..]).await] });
            assert_eq!(
                Client::plain(node.http, true).await.fetch(request("POST /", &[], streamed)).await.outcome(),
                expected
            );
        }
        let mut waiting =
            Raw::open(node.http, "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n")
                .await;
        assert_contains(&waiting.head().await, &["100 Continue"]);
        waiting.send("ok").await;
        assert_contains(&waiting.message().await, &["200 OK", "ok"]);
    }
}

#[tokio::test]
async fn an_agent_that_restarts_is_used_again_and_is_told_anew_of_a_request_under_way() {
    for is_grpc in [false, true] {
        let (mut agent, backend) = (SdkAgent::start("a", is_grpc).await, echo().await);
        let settings = format!(
            "{ALL_EVENTS}; circuit-breaker {{ failure-threshold 2; timeout-seconds 0.5; success-threshold 1 }}"
        );
        let node = guarded(&agent.kdl(&settings), "agents a", &backend).await;
        let mut slow = Raw::open(node.http, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nev").await;
        node.metric_reaches(r#"covey_agent_requests_total{agent="a",decision="allow"}"#, 1.0).await;
        agent.restart().await;
        slow.send("il").await;
        assert_contains(&slow.message().await, &["422", "4 bytes"]);

        agent.process = None;
        assert_eq!(outcomes(&node, 20).await, [("503 agent_unavailable".into(), 20)].into());
        assert!(node.metric(r#"covey_agent_requests_total{agent="a",decision="circuit_open"}"#).await.is_some());
        assert_eq!(node.metric(r#"covey_agent_circuit_open{agent="a"}"#).await, Some(1.0));
        agent.restart().await;
        eventually("it is asked again", async || (post(&node, &[("a", "deny")], "").await.status == 403).then_some(()))
            .await;
    }
}

#[tokio::test]
async fn the_filters_failure_mode_comes_before_the_routes_and_that_before_the_agents() {
    let backend = Backend::named("app").await;
    let node = PLAIN.start(&[backend.address]).await;
    let (open, closed) = ("failure-mode open", "failure-mode fail_closed");
    for (filter, route, agent, status) in
        [("", "", "", 503), ("", "", open, 200), ("", closed, open, 503), (open, closed, closed, 200)]
    {
        let top = format!(
            "agents {{ agent a {{ unix-socket absent; {agent} }} }}; filters {{ filter f {{ type agent; agent a; {filter} }} }}"
        );
        node.apply(
            &Setup { top: &top, route: &format!("filters f; policies {{ {route} }}"), ..PLAIN }
                .config(&[backend.address]),
        )
        .await;
        assert_eq!(get(node.http, "/").await.status, status);
    }
}

fn frame(kind: u8, payload: &Value) -> Vec<u8> {
    let payload = payload.to_string();
    [&(payload.len() as u32 + 1).to_be_bytes()[..], &[kind], payload.as_bytes()].concat()
}

/// Answers the handshake, and then does what the request's path names.
fn unruly_agent(socket: &Path) {
    let converse = async |mut stream: UnixStream| -> std::io::Result<()> {
        loop {
            let mut message = vec![0; stream.read_u32().await? as usize];
            stream.read_exact(&mut message).await?;
            let event: Value = serde_json::from_slice(&message[1..])?;
            let reply = |decision: Value, id: &Value| {
                frame(0x20, &json!({ "decision": decision, "audit": { "custom": { "correlation_id": id } } }))
            };
            let allow = reply("allow".into(), &event["correlation_id"]);
            let bytes = match event["uri"].as_str().unwrap_or_default() {
                _ if message[0] == 1 => frame(2, &json!({ "protocol_version": 2, "success": true })),
                "/other-id" => reply("allow".into(), &"0".into()),
                "/decision" => reply("maybe".into(), &event["correlation_id"]),
                "/status" => reply(json!({ "block": { "status": 101 } }), &event["correlation_id"]),
                "/type" => frame(0x77, &json!({})),
                "/empty" => vec![0; 4],
                "/huge" => vec![0xff; 8],
                "/half" => allow[..9].into(),
                "/silence" => Vec::new(),
                "/close" => return Ok(()),
                "/chatter" => loop {
                    stream.write_all(&frame(0x30, &json!({}))).await?;
                },
                _ => [frame(0x31, &json!({})), allow].concat(),
            };
            stream.write_all(&bytes).await?;
        }
    };
    let listener = UnixListener::bind(socket).unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(converse(stream));
        }
    });
}

#[tokio::test]
async fn nonsense_from_an_agent_fails_one_request_and_leaves_nothing_behind() {
    let (backend, node) = (Backend::named("app").await, Node::new(COVEY, "solo"));
    unruly_agent(&node.path("socket"));
    let config = |timeout: u32| {
        let top = format!(
            "agents {{ agent a {{ unix-socket socket; timeout-ms {timeout}; max-concurrent-calls 2; circuit-breaker {{ failure-threshold 1000 }} }} }}"
        );
        Setup { top: &top, route: "agents a", ..PLAIN }.config(&[backend.address])
    };
    let mut node = node.serve_alone(&config(20_000)).await;
    for path in ["/other-id", "/decision", "/status", "/type", "/empty", "/huge", "/close"] {
        assert_eq!(get(node.http, path).await.outcome(), "503 agent_unavailable", "{path}");
        assert_eq!(get(node.http, "/").await.outcome(), "200 app");
    }

    // A client that leaves frees its place, and others wait for one.
    let leaving = join_all((0..5).map(|_| Raw::open(node.http, "GET /silence HTTP/1.1\r\nHost: a\r\n\r\n"))).await;
    node.metric_reaches("covey_requests_in_flight", 5.0).await;
    node.metric_reaches(r#"covey_agent_calls_in_flight{agent="a"}"#, 2.0).await;
    drop(leaving);
    node.metric_reaches(r#"covey_agent_calls_in_flight{agent="a"}"#, 0.0).await;

    node.apply(&config(100)).await;
    let folder = format!("/proc/{}/fd", node.process().id());
    let before = std::fs::read_dir(&folder).unwrap().count();
    for path in ["/half", "/silence", "/chatter"] {
        let replies = join_all((0..40).map(|_| get(node.http, path))).await;
        assert!(replies.iter().all(|reply| reply.outcome() == "503 agent_unavailable"), "{path}");
    }
    eventually("its descriptors are closed", async || {
        (std::fs::read_dir(&folder).unwrap().count() <= before + 2).then_some(())
    })
    .await;
}

#[tokio::test]
async fn grpc_goes_over_tls_and_finds_the_service_under_its_old_name() {
    let agent = SdkAgent::start("a", true).await;
    let authority = Authority::generate();
    let backend = echo().await;
    // Another node stands in front of the agent: it ends TLS, and knows only the old name.
    let unimplemented =
        Backend::streaming(async |_| Response::builder().header("grpc-status", "12").body(full("")).unwrap()).await;
    let front = serve(&format!(
        r#"listeners {{ listener http {{ address "127.0.0.1:1"; tls {{ {}; client-auth #true; ca-file {:?} }} }} }}
        routes {{
            route old {{ matches {{ path-prefix "/sentinel." }}; upstream agent; policies {{ rewrite-path "/zentinel.agent.v2.AgentServiceV2/ProcessStream" }} }}
            route other {{ upstream none }}
        }}
        upstreams {{ upstream agent {{ target "{}" }}; upstream none {{ target "{}" }} }}"#,
        authority.issue("127.0.0.1").kdl(), authority.cert, agent.place, unimplemented.address,
    )).await;
    let us = authority.issue("covey");
    let tls = format!("ca-cert {:?}; client-cert {:?}; client-key {:?}", authority.cert, us.cert, us.key);
    let agents = format!(
        "agents {{ agent a {{ grpc \"https://{}\" {{ {tls} }}; timeout-ms 20000; config {{ on }} }} }}",
        front.http
    );
    let node = guarded(&agents, "agents a", &backend).await;
    assert_eq!(post(&node, &[("a", "deny")], "").await.outcome(), "403 agent_refused");
}

#[tokio::test]
async fn the_example_agent_works_with_its_example_config() {
    let node = Node::new(COVEY, "solo");
    let listener = std::os::unix::net::UnixListener::bind(node.path("agent.sock")).unwrap();
    std::thread::spawn(move || example::serve(&listener));
    let config =
        include_str!("../../examples/agent.kdl").replace("\"/tmp/agent.sock\"", "agent.sock; timeout-ms 20000");
    let node = node.serve_alone(&config).await;
    assert_eq!([get(node.http, "/private/x").await.status, get(node.http, "/public").await.status], [403, 200]);
}
