//! A stand-in for a Consul agent, after its API documentation: services are registered, and their health is read.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use covey_testkit::{Backend, Body, full};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::timeout;

use super::Registry;
use super::mishap::{Mishap, Question, chunked};

pub struct Agent {
    pub server: Backend,
    pub state: watch::Sender<State>,
}

#[derive(Default)]
pub struct State {
    pub index: u64,
    /// As they were registered, by id.
    pub services: BTreeMap<String, Value>,
    /// The one token that may read. Without it, no token is needed.
    pub token: Option<&'static str>,
    pub mishap: Option<Mishap>,
    pub questions: Vec<Question>,
}

impl Agent {
    pub async fn start() -> Self {
        let state = watch::Sender::new(State { index: 100, ..State::default() });
        let shared = state.clone();
        Self { server: Backend::streaming(move |request| answer(shared.clone(), request)).await, state }
    }

    pub fn register_only(&self, services: impl IntoIterator<Item = Value>) {
        let services =
            services.into_iter().enumerate().map(|(number, service)| (number.to_string(), service)).collect();
        self.state.send_modify(|state| (state.services, state.index) = (services, state.index + 1));
    }
}

impl Registry for Agent {
    fn block(&self, _: u16, more: &str) -> String {
        format!("discovery consul {{ address \"http://{}\"; service app; {more} }}", self.server.address)
    }

    async fn list(&mut self, backends: &[SocketAddr]) {
        self.register_only(backends.iter().map(|at| json!({ "Name": "app", "Address": at.ip(), "Port": at.port() })));
    }
}

async fn answer(state: watch::Sender<State>, request: Request<Incoming>) -> Response<Body> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    match (head.method.as_str(), &Vec::from_iter(head.uri.path().split('/'))[1..]) {
        ("GET", ["v1", "health", "service", name]) => {
            let token = head.headers.get("x-consul-token").map(|token| token.to_str().unwrap());
            return health(&state, name, Question::of(&head.uri), token).await;
        }
        ("PUT", ["v1", "agent", "service", "register"]) => {
            let service: Value = serde_json::from_slice(&body).unwrap();
            state.send_modify(|state| _ = state.services.insert(service["ID"].as_str().unwrap().into(), service));
        }
        ("PUT", ["v1", "agent", "service", "deregister", id]) => {
            state.send_modify(|state| _ = state.services.remove(*id))
        }
        _ => return Mishap::Status(404).response().await,
    }
    state.send_modify(|state| state.index += 1);
    Response::new(full(""))
}

async fn health(state: &watch::Sender<State>, name: &str, question: Question, token: Option<&str>) -> Response<Body> {
    state.send_modify(|state| state.questions.push(question.clone()));
    let seen = question.get("index").map_or(0, |index| index.parse().unwrap());
    let wait = question.get("wait").map_or(300_000, |wait| wait.strip_suffix("ms").unwrap().parse().unwrap());
    let mut changes = state.subscribe();
    let has_news = |state: &State| seen == 0 || state.index > seen || state.mishap.is_some();
    drop(timeout(Duration::from_millis(wait), changes.wait_for(has_news)).await);
    let mishap = state.borrow().mishap;
    if let Some(mishap) = mishap {
        return mishap.response().await;
    }

    let state = state.borrow();
    let refuse = |status: u16, text: &'static str| Response::builder().status(status).body(full(text)).unwrap();
    if state.token.is_some() && token.is_some() && token != state.token {
        return refuse(403, "ACL not found");
    }
    if question.get("dc").is_some_and(|name| name != "dc1") {
        return refuse(500, "No path to datacenter");
    }
    let has_tag =
        |service: &Value, tag: &str| service["Tags"].as_array().is_some_and(|tags| tags.contains(&tag.into()));
    let is_wanted = |service: &Value| {
        service["Name"] == name
            && question.query.iter().all(|(key, tag)| key != "tag" || has_tag(service, tag))
            && (question.get("passing").is_none() || status(service) == "passing")
    };
    let is_hidden = state.token.is_some() && token.is_none();
    let wanted = state.services.iter().filter(|(_, service)| !is_hidden && is_wanted(service));
    let mut response = Response::builder().header("x-consul-index", state.index).header("x-consul-knownleader", "true");
    if is_hidden {
        response = response.header("x-consul-results-filtered-by-acls", "true");
    }
    response.body(chunked(Value::from_iter(wanted.map(instance)).to_string())).unwrap()
}

fn status(service: &Value) -> &str {
    service["Check"]["Status"].as_str().unwrap_or("passing")
}

fn instance((id, service): (&String, &Value)) -> Value {
    let or = |value: &Value, default: Value| if value.is_null() { default } else { value.clone() };
    json!({
        "Node": {
            "ID": "40e4a748-2192-161a-0510-9bf59fe950b5", "Node": "machine", "Address": "127.0.0.9", "Datacenter": "dc1",
            "TaggedAddresses": { "lan": "127.0.0.9" }, "Meta": {}, "CreateIndex": 5, "ModifyIndex": 6,
        },
        "Service": {
            "ID": id, "Service": service["Name"], "Tags": service["Tags"], "Meta": service["Meta"], "Port": service["Port"],
            "Address": or(&service["Address"], json!("")),
            "Weights": or(&service["Weights"], json!({ "Passing": 1, "Warning": 1 })),
        },
        "Checks": [
            { "Node": "machine", "CheckID": "serfHealth", "Status": "passing", "ServiceID": "" },
            { "Node": "machine", "CheckID": or(&service["Check"]["CheckID"], json!("service")), "Status": status(service), "ServiceID": id },
        ],
    })
}
