//! A stand-in for a Kubernetes API server, after its API documentation: EndpointSlices are applied, deleted, listed and
//! watched.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use covey_testkit::{Authority, Backend, Body, channel, full};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::timeout;

use super::Registry;
use super::mishap::{Mishap, Question, chunked};

pub struct ApiServer {
    pub server: Backend,
    pub authority: Authority,
    pub state: watch::Sender<State>,
}

#[derive(Default)]
pub struct State {
    slices: BTreeMap<String, Value>,
    /// Each event's position is its version.
    events: Vec<Value>,
    /// A watch from before this version has expired.
    pub oldest: usize,
    pub token: Option<&'static str>,
    pub mishap: Option<Mishap>,
    pub forbids_watching: bool,
    pub questions: Vec<Question>,
}

/// A slice of `service`. Each endpoint is an address and its conditions.
pub fn slice(name: &str, service: &str, ports: Value, endpoints: &[(&str, Value)]) -> Value {
    let endpoint = |(address, conditions): &(&str, Value)| json!({ "addresses": [address], "conditions": conditions, "zone": "east" });
    json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice",
        "metadata": { "name": name, "labels": { "kubernetes.io/service-name": service } },
        "addressType": if endpoints.iter().any(|(address, _)| address.contains(':')) { "IPv6" } else { "IPv4" },
        "ports": ports,
        "endpoints": if endpoints.is_empty() { Value::Null } else { endpoints.iter().map(endpoint).collect() },
    })
}

impl ApiServer {
    /// It wants the token `first-secret`.
    pub async fn start() -> Self {
        let state = watch::Sender::new(State { token: Some("first-secret"), ..State::default() });
        let (shared, authority) = (state.clone(), Authority::generate());
        let server = Backend::streaming(move |request| answer(shared.clone(), request)).await;
        Self { server: server.with_tls(authority.issue("127.0.0.1").server(&[])), authority, state }
    }

    /// Writes a file whose one context, `test`, has `user`.
    pub fn kubeconfig(&self, user: Value, current: &str) -> PathBuf {
        let cluster = json!({ "server": format!("https://{}", self.server.address), "certificate-authority": self.authority.cert });
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": current,
            "clusters": [{ "name": "test", "cluster": cluster }],
            "users": [{ "name": "test", "user": user }],
            "contexts": [{ "name": "test", "context": { "cluster": "test", "user": "test" } }],
        });
        let path = self.authority.cert.with_file_name(format!("kubeconfig-{:x}", rand::random::<u32>()));
        std::fs::write(&path, config.to_string()).unwrap();
        path
    }

    pub fn usual_kubeconfig(&self) -> PathBuf {
        self.kubeconfig(json!({ "token": "first-secret" }), "test")
    }
}

impl Registry for ApiServer {
    fn block(&self, _: u16, more: &str) -> String {
        format!(
            "discovery kubernetes {{ namespace default; service app; kubeconfig {:?}; {more} }}",
            self.usual_kubeconfig()
        )
    }

    async fn list(&mut self, backends: &[SocketAddr]) {
        let ips: Vec<_> = backends.iter().map(|backend| backend.ip().to_string()).collect();
        let endpoints: Vec<_> = ips.iter().map(|ip| (&**ip, json!({}))).collect();
        self.state.send_modify(|state| {
            _ = state.put(slice("app-1", "app", json!([{ "port": backends[0].port() }]), &endpoints))
        });
    }
}

impl State {
    pub fn put(&mut self, slice: Value) -> Value {
        let name = slice["metadata"]["name"].as_str().unwrap().to_owned();
        let slice = self.record(if self.slices.contains_key(&name) { "MODIFIED" } else { "ADDED" }, slice);
        self.slices.insert(name, slice.clone());
        slice
    }

    pub fn delete(&mut self, name: &str) -> Value {
        let slice = self.slices.remove(name).unwrap();
        self.record("DELETED", slice)
    }

    /// No watch will tell of what has happened so far.
    pub fn compact(&mut self) {
        self.oldest = self.events.len();
    }

    fn record(&mut self, kind: &str, mut slice: Value) -> Value {
        slice["metadata"]["resourceVersion"] = (self.events.len() + 1).to_string().into();
        self.events.push(json!({ "type": kind, "object": slice }));
        slice
    }
}

async fn answer(state: watch::Sender<State>, request: Request<Incoming>) -> Response<Body> {
    let (head, body) = request.into_parts();
    let (body, question) = (body.collect().await.unwrap().to_bytes(), Question::of(&head.uri));
    let token = head.headers.get("authorization").and_then(|value| value.to_str().unwrap().strip_prefix("Bearer "));
    let is_watch = question.get("watch") == Some("true");
    let mut mishap = None;
    state.send_modify(|state| {
        state.questions.push(question.clone());
        let is_refused = [(state.token != token, 401), (is_watch && state.forbids_watching, 403)];
        mishap = is_refused.into_iter().find_map(|(is, code)| is.then_some(Mishap::Status(code))).or(state.mishap);
    });
    if let Some(mishap) = mishap {
        return mishap.response().await;
    }
    let mut object = Value::Null;
    match (
        head.method.as_str(),
        head.uri.path().strip_prefix("/apis/discovery.k8s.io/v1/namespaces/default/endpointslices"),
    ) {
        ("GET", Some("")) if is_watch => return Response::new(watch(state.subscribe(), question)),
        ("GET", Some("")) => {
            let state = state.borrow();
            let items: Value = state.slices.values().filter(|slice| is_selected(slice, &question)).cloned().collect();
            object = json!({ "kind": "EndpointSliceList", "metadata": { "resourceVersion": state.events.len().to_string() }, "items": items });
        }
        ("PATCH", Some(_)) => state.send_modify(|state| object = state.put(serde_json::from_slice(&body).unwrap())),
        ("DELETE", Some(name)) => state.send_modify(|state| object = state.delete(&name[1..])),
        _ => return Response::builder().status(404).body(full("")).unwrap(),
    }
    Response::new(chunked(object.to_string()))
}

fn is_selected(slice: &Value, question: &Question) -> bool {
    let (label, value) = question.get("labelSelector").unwrap().split_once('=').unwrap();
    slice["metadata"]["labels"][label] == value
}

/// An expired watch is a 200 with an event that says 410. One that reaches its time ends with a bookmark.
fn watch(mut state: watch::Receiver<State>, question: Question) -> Body {
    let [mut version, seconds] =
        ["resourceVersion", "timeoutSeconds"].map(|name| question.get(name).unwrap().parse::<usize>().unwrap());
    let (feeder, body) = channel();
    tokio::spawn(async move {
        let send = async |event: &Value| {
            for piece in format!("{event}\n").as_bytes().chunks(100) {
                feeder.data(piece.to_vec()).await;
            }
        };
        let until_expired = async {
            while let Some(events) = state
                .wait_for(|state| state.events.len() > version)
                .await
                .ok()
                .and_then(|state| (state.oldest <= version).then(|| state.events[version..].to_vec()))
            {
                version += events.len();
                for event in
                    events.into_iter().filter(|event| is_selected(&event["object"], &question)).collect::<Vec<_>>()
                {
                    send(&event).await;
                }
            }
        };
        let last = match timeout(Duration::from_secs(seconds as u64), until_expired).await {
            Ok(()) => {
                json!({ "type": "ERROR", "object": { "kind": "Status", "status": "Failure", "reason": "Expired", "code": 410 } })
            }
            Err(_) => json!({ "type": "BOOKMARK", "object": {
                "kind": "EndpointSlice", "apiVersion": "discovery.k8s.io/v1", "metadata": { "resourceVersion": version.to_string() },
            } }),
        };
        send(&last).await;
    });
    body
}
