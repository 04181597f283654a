//! The config that most tests share: a listener `http`, a route `main` for everything, and an upstream `app`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use covey_testkit::{Backend, Body, Client, Covey, Node, in_time};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

pub const COVEY: Covey = Covey(env!("CARGO_BIN_EXE_covey"));

/// Each field is KDL to put into the block of that name.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub listener: &'a str,
    pub route: &'a str,
    pub upstream: &'a str,
    pub top: &'a str,
}

pub const PLAIN: Setup<'_> = Setup { listener: "", route: "", upstream: "", top: "" };

impl Setup<'_> {
    pub fn config(self, targets: &[impl Display]) -> String {
        let Self { listener, route, upstream, top } = self;
        let targets: String = targets.iter().map(|target| format!("target \"{target}\"; ")).collect();
        format!(
            "{top}
listeners {{ listener \"http\" {{ address \"127.0.0.1:1\"; {listener} }} }}
routes {{ route \"main\" {{ upstream \"app\"; {route} }} }}
upstreams {{ upstream \"app\" {{ {targets}{upstream} }} }}
"
        )
    }

    pub async fn start(self, targets: &[impl Display]) -> Node {
        serve(&self.config(targets)).await
    }
}

pub async fn serve(config: &str) -> Node {
    Node::new(COVEY, "solo").serve_alone(config).await
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in:\n{text}"));
}

pub const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
/// The access log, in the node's own output.
pub const LOGGED: &str = "observability { logging { access-log } }";

/// One version of HTTP towards the client and one towards the upstream.
#[derive(Clone, Copy, Debug)]
pub struct Pairing {
    pub client_h2: bool,
    pub upstream_h2: bool,
}

impl Pairing {
    pub fn all() -> [Self; 4] {
        [(false, false), (false, true), (true, false), (true, true)]
            .map(|(client_h2, upstream_h2)| Self { client_h2, upstream_h2 })
    }

    pub async fn start(self, backend: &Backend) -> (Node, Client) {
        eprintln!("with {self:?}");
        let (upstream, top) = (format!("h2c #{}", self.upstream_h2), format!("{LOGGED}; limits {{ max-body-size 0 }}"));
        let node =
            Setup { listener: "protocol h2c", upstream: &upstream, top: &top, ..PLAIN }.start(&[backend.address]).await;
        let client = Client::plain(node.http, self.client_h2).await;
        (node, client)
    }
}

/// Runs a tool that must succeed, and gives what it printed.
pub async fn tool(program: &str, arguments: &[&str]) -> String {
    let mut command = std::process::Command::new(program);
    command.args(arguments);
    let output = covey_testkit::run(command).await;
    assert_eq!(output.code, 0, "{program} {arguments:?}: {output:?}");
    output.stdout
}

/// The next piece of a body, as text.
pub async fn next_data(body: &mut Incoming) -> String {
    let frame = in_time("more of the body comes", body.frame()).await.unwrap().unwrap();
    String::from_utf8(frame.into_data().unwrap().into()).unwrap()
}

/// A backend that leaves each request to the test, which may answer it or not.
pub async fn puppet() -> (Backend, Puppet) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let backend = Backend::streaming(move |request| {
        let (answer, answered) = oneshot::channel();
        let _ = sender.send((request, answer));
        async { answered.await.unwrap_or_else(|_| Response::new(covey_testkit::full("released"))) }
    });
    (backend.await, Puppet(receiver))
}

pub struct Puppet(mpsc::UnboundedReceiver<(Request<Incoming>, oneshot::Sender<Response<Body>>)>);

impl Puppet {
    /// Dropping the sender answers 200.
    pub async fn request(&mut self) -> (Request<Incoming>, oneshot::Sender<Response<Body>>) {
        in_time("the backend gets a request", self.0.recv()).await.unwrap()
    }
}

/// A backend that answers with its name, and with whatever status it is told to.
pub async fn moody(name: &'static str) -> (Backend, Arc<AtomicU16>) {
    let status = Arc::new(AtomicU16::new(200));
    let told = status.clone();
    (
        Backend::answering(move |_| {
            Response::builder().status(told.load(SeqCst)).body(covey_testkit::full(name)).unwrap()
        })
        .await,
        status,
    )
}

/// A target of the upstream `app`, from `/admin/upstreams`.
pub async fn target(node: &Node, position: usize) -> Value {
    covey_testkit::get(node.admin, "/admin/upstreams").await.json()["upstreams"]["app"]["targets"][position].take()
}

pub async fn target_reaches(node: &Node, position: usize, field: &str, value: impl Into<Value>) -> Value {
    let value = value.into();
    let what = format!("{field} of target {position} is {value} on {}", node.name);
    covey_testkit::eventually(&what, async || {
        Some(target(node, position).await).filter(|target| target[field] == value)
    })
    .await
}

/// The outcomes of `count` requests, one after another.
pub async fn outcomes(node: &Node, count: usize) -> BTreeMap<String, usize> {
    let (mut client, mut outcomes) = (Client::h1(node.http).await, BTreeMap::new());
    for _ in 0..count {
        *outcomes.entry(client.get("/").await.outcome()).or_default() += 1;
    }
    outcomes
}

/// A config whose route has one filter, `f`.
pub fn filtered(filter: &str, route: &str, backend: &Backend) -> String {
    let (top, route) = (format!("filters {{ filter f {{ {filter} }} }}"), format!("filters f; {route}"));
    Setup { top: &top, route: &route, ..PLAIN }.config(&[backend.address])
}

/// Any request, on a connection of its own.
pub async fn call(
    address: std::net::SocketAddr,
    line: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> covey_testkit::Reply {
    Client::h1(address).await.fetch(covey_testkit::request(line, headers, covey_testkit::full(body.to_owned()))).await
}

/// Runs a command against `node` that must succeed, and gives what it printed.
pub async fn done(node: &Node, arguments: &[&str]) -> String {
    let output = node.cli(arguments).await;
    assert_eq!(output.code, 0, "{arguments:?}: {output:?}");
    output.stdout
}

/// Three nodes, their backend, and traffic through the first `serving` of them.
pub async fn under_traffic(serving: usize) -> (covey_testkit::Cluster, Backend, covey_testkit::Traffic) {
    let backend = Backend::named("app").await;
    let cluster = covey_testkit::Cluster::serving(COVEY, &PLAIN.config(&[backend.address])).await;
    let traffic = covey_testkit::Traffic::start(cluster.nodes[..serving].iter().map(|node| node.http), |_| true).await;
    (cluster, backend, traffic)
}
