//! Targets from Consul's `/v1/health/service`, by blocking queries.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use covey_config::{Consul, Target};
use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsConnector;

use crate::feed::{Failure, Feed, address};

/// A service that changes all the time, or an agent that does not block, is asked no more often than this.
const BETWEEN_QUERIES: Duration = Duration::from_millis(200);
/// Consul's own limit.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const MAX_ANSWER_BYTES: usize = 64 << 20;

type AnyError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Instance {
    node: Node,
    service: Service,
    checks: Option<Vec<Check>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Node {
    node: String,
    address: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Service {
    address: Option<String>,
    port: Option<u16>,
    weights: Option<Weights>,
    meta: Option<BTreeMap<String, String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Weights {
    passing: u16,
    warning: u16,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Check {
    #[serde(rename = "CheckID")]
    id: String,
    status: String,
}

pub(crate) async fn follow(consul: &Consul, feed: &mut Feed) -> Result<Infallible, Failure> {
    let tls = consul.tls.as_ref().map(|tls| covey_tls::for_upstream(&feed.upstream, tls)).transpose();
    let tls = tls.map_err(|error| Failure::of("TLS towards Consul", &error))?;
    let (mut index, wait) = (None, feed.config.refresh.min(LONGEST_WAIT));
    loop {
        let (started, request) = (Instant::now(), request(consul, index, wait).await?);
        let asking = async {
            let response = call(consul, tls.as_ref().map(|tls| tls.current().into()), request).await;
            response.map_err(|error| Failure::of(format_args!("cannot ask Consul at {}", consul.agent), &*error))
        };
        // Consul adds up to a sixteenth to the wait.
        let response = feed.in_time(index.map_or(Duration::ZERO, |_| wait + wait / 16), asking).await?;
        feed.found(instances(&response)?.into_iter().filter_map(Instance::into_target).collect());

        let answered = number(&response, "x-consul-index");
        // 0 would never block. After a restore the index may be lower, and then says nothing about what we have seen.
        index = answered.map(|new| new.max(1)).filter(|&new| index.is_none_or(|old| new >= old));
        sleep_until(started + if answered.is_some() { BETWEEN_QUERIES } else { feed.config.refresh }).await;
    }
}

async fn request(consul: &Consul, index: Option<u64>, wait: Duration) -> Result<Request<Empty<Bytes>>, Failure> {
    let token = match &consul.token_file {
        Some(path) => {
            let unreadable = |error| Failure::of(format_args!("cannot read {}", path.display()), &error);
            Some(tokio::fs::read_to_string(path).await.map_err(unreadable)?)
        }
        None => consul.token.as_ref().map(|token| token.reveal().to_owned()),
    };
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(consul.datacenter.iter().map(|name| ("dc", name)));
    query.extend_pairs(consul.tags.iter().map(|tag| ("tag", tag)));
    query.extend_pairs(consul.only_passing.then_some(("passing", "true")));
    if let Some(index) = index {
        query.extend_pairs([("index", index.to_string()), ("wait", format!("{}ms", wait.as_millis().max(1)))]);
    }
    let uri = format!("/v1/health/service/{}?{}", consul.service, query.finish());
    let mut request = Request::get(uri).header(header::HOST, consul.agent.to_string());
    if let Some(token) = token {
        let token =
            HeaderValue::from_str(token.trim()).map_err(|_| String::from("the token is not one line of text"))?;
        request = request.header("x-consul-token", token);
    }
    request.body(Empty::new()).map_err(|error| Failure::of("cannot build the query", &error))
}

/// On a connection of its own, which is simplest for a call that lasts seconds.
async fn call(
    consul: &Consul,
    tls: Option<TlsConnector>,
    request: Request<Empty<Bytes>>,
) -> Result<Response<Bytes>, AnyError> {
    let tcp = TcpStream::connect(consul.agent.to_string()).await?;
    match tls.zip(consul.tls.as_ref()) {
        Some((tls, settings)) => {
            exchange(tls.connect(covey_tls::server_name(settings, &consul.agent)?, tcp).await?, request).await
        }
        None => exchange(tcp, request).await,
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Empty<Bytes>>,
) -> Result<Response<Bytes>, AnyError> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let answer = async move {
        let (head, body) = sender.send_request(request).await?.into_parts();
        Ok(Response::from_parts(head, Limited::new(body, MAX_ANSWER_BYTES).collect().await?.to_bytes()))
    };
    tokio::select! {
        answer = answer => answer,
        Err(error) = connection => Err(error.into()),
    }
}

fn instances(response: &Response<Bytes>) -> Result<Vec<Instance>, Failure> {
    if !response.status().is_success() {
        return Err(Failure {
            message: format!("Consul answers {}: {}", response.status(), String::from_utf8_lossy(response.body())),
            retry_after: Duration::from_secs(number(response, "retry-after").unwrap_or(0)),
        });
    }
    let instances: Vec<_> = serde_json::from_slice(response.body())
        .map_err(|error| Failure::of("Consul's answer is not a list of instances", &error))?;
    // Consul does not refuse a token that may not read the service. It leaves the instances out.
    let is_filtered = response.headers().get("x-consul-results-filtered-by-acls").is_some_and(|is| is == "true");
    if instances.is_empty() && is_filtered {
        return Err(String::from("Consul hides every instance; the token needs service:read and node:read").into());
    }
    Ok(instances)
}

fn number(response: &Response<Bytes>, header: &str) -> Option<u64> {
    response.headers().get(header)?.to_str().ok()?.parse().ok()
}

impl Instance {
    /// One that is in maintenance, or has no port or no weight, is none.
    fn into_target(self) -> Option<Target> {
        let Self { node, service, checks } = self;
        let checks = checks.unwrap_or_default();
        if checks.iter().any(|check| check.id == "_node_maintenance" || check.id.starts_with("_service_maintenance:")) {
            return None;
        }
        let is_passing = checks.iter().all(|check| check.status == "passing");
        let weight = service.weights.map_or(1, |weights| if is_passing { weights.passing } else { weights.warning });
        let host = service.address.filter(|host| !host.is_empty()).unwrap_or(node.address);
        let metadata = [("node".into(), node.node)].into_iter().chain(service.meta.unwrap_or_default()).collect();
        (weight > 0).then_some(Target { weight, metadata, ..Target::at(address(&host, service.port?)?) })
    }
}
