//! Discovery in Consul.

use consulrs::api::check::common::HealthCheck;
use consulrs::api::features::{Blocking, FeaturedEndpoint, Features};
use consulrs::api::service::common::{AgentService, AgentWeights};
use consulrs::api::service::requests::RegisterServiceRequest;
use consulrs::api::{catalog::common::Node, exec_with_result};
use consulrs::client::{ConsulClient, ConsulClientSettingsBuilder};
use covey_testkit::{Authority, eventually, get};
use rustify::enums::{RequestMethod, RequestType, ResponseType};
use serde_json::json;

use super::consul_agent::Agent;
use super::{Registry, addresses, fails, finds, mishap, start};
use crate::setup::{PLAIN, Setup, assert_contains};

#[tokio::test]
async fn no_request_fails() {
    super::no_request_fails(Agent::start().await).await;
}

/// consulrs lacks this endpoint, so it is given the path. The types, the query and the headers are its own.
struct Health(String, Option<Blocking>);

#[derive(serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Instance {
    node: Node,
    service: AgentService,
    checks: Vec<HealthCheck>,
}

impl rustify::Endpoint for Health {
    type Response = Vec<Instance>;
    const REQUEST_BODY_TYPE: RequestType = RequestType::JSON;
    const RESPONSE_BODY_TYPE: ResponseType = ResponseType::JSON;

    fn path(&self) -> String {
        format!("health/service/{}", self.0)
    }

    fn method(&self) -> RequestMethod {
        RequestMethod::GET
    }
}

impl FeaturedEndpoint for Health {
    fn features(&self) -> Option<Features> {
        Some(Features { blocking: self.1.clone(), ..Features::default() })
    }
}

/// With `COVEY_TEST_REAL_CONSUL=1`, this runs against the agent at `CONSUL_HTTP_ADDR`.
#[tokio::test]
async fn covey_and_an_independent_client_see_the_same_service() {
    let stand_in = Agent::start().await;
    let (address, token) = match std::env::var("COVEY_TEST_REAL_CONSUL").is_ok_and(|is| is == "1") {
        true => (std::env::var("CONSUL_HTTP_ADDR").unwrap(), std::env::var("CONSUL_HTTP_TOKEN").ok()),
        false => (stand_in.server.address.to_string(), None),
    };
    let address = if address.contains("://") { address } else { format!("http://{address}") };
    let client = ConsulClient::new(ConsulClientSettingsBuilder::default().address(&*address).build().unwrap()).unwrap();
    let (name, [a, b]) = (format!("covey-test-{:x}", rand::random::<u32>()), addresses());
    let token = token.map(|token| format!("token {token:?}")).unwrap_or_default();
    // No poll would come in time, so it takes a blocking query to see a change.
    let node =
        start(&format!("discovery consul {{ address {address:?}; service {name}; refresh-interval 300; {token} }}"))
            .await;
    let register = async |at: std::net::SocketAddr| {
        let mut request = RegisterServiceRequest::builder();
        request.id(format!("{name}-{}", at.ip())).address(at.ip().to_string()).port(at.port());
        request.weights(AgentWeights { passing: Some(5), warning: Some(1) });
        consulrs::service::register(&client, &name, Some(&mut request)).await.unwrap();
    };

    register(a).await;
    assert_eq!(finds(&node, &[a]).await[0]["weight"], 5);
    let first = exec_with_result(&client, Health(name.clone(), None)).await.unwrap();
    let Instance { node: machine, service, checks } = &first.response[0];
    assert_eq!((service.port, service.weights.as_ref().unwrap().passing), (Some(a.port().into()), Some(5)));
    assert_eq!((checks[0].node.as_ref(), checks[0].status.as_deref()), (Some(&machine.node), Some("passing")));

    let blocking = Blocking { index: first.index.unwrap().parse().unwrap(), wait: Some("20000ms".into()) };
    let later = async {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        register(b).await;
    };
    let (second, ()) = tokio::join!(exec_with_result(&client, Health(name.clone(), Some(blocking))), later);
    assert_eq!(second.unwrap().response.len(), 2);
    finds(&node, &[a, b]).await;
    for at in [a, b] {
        consulrs::service::deregister(&client, &format!("{name}-{}", at.ip()), None).await.unwrap();
    }
    finds(&node, &[""; 0]).await;
    assert_eq!(get(node.http, "/").await.outcome(), "503 no_healthy_upstream");
}

#[tokio::test]
async fn tags_health_and_weights_decide_which_instances_count() {
    let agent = Agent::start().await;
    let weights = json!({ "Passing": 10, "Warning": 2 });
    agent.register_only([
        json!({ "Name": "app", "Port": 1, "Tags": ["a&b", "v2"], "Weights": weights, "Meta": { "zone": "east" } }),
        json!({ "Name": "app", "Port": 2, "Address": "::1", "Tags": ["v2"] }),
        json!({ "Name": "app", "Port": 3, "Address": "localhost", "Weights": weights, "Check": { "Status": "warning" } }),
        json!({ "Name": "app", "Port": 4, "Check": { "Status": "critical", "CheckID": "_service_maintenance:4" } }),
        json!({ "Name": "app", "Port": 5, "Weights": { "Passing": 1, "Warning": 0 }, "Check": { "Status": "warning" } }),
        json!({ "Name": "app", "Port": 0 }),
        json!({ "Name": "other", "Port": 6 }),
    ]);
    let node = start(&agent.block(0, "datacenter dc1")).await;
    let with = async |more| node.apply(&Setup { upstream: &agent.block(0, more), ..PLAIN }.config(&[""; 0])).await;
    let found = finds(&node, &["127.0.0.9:1", "[::1]:2"]).await;
    assert_eq!(json!([found[0]["weight"], found[0]["metadata"]]), json!([10, { "node": "machine", "zone": "east" }]));
    with("only-passing #false").await;
    assert_eq!(finds(&node, &["127.0.0.9:1", "[::1]:2", "localhost:3"]).await[2]["weight"], 2);
    with("tag v2 \"a&b\"").await;
    finds(&node, &["127.0.0.9:1"]).await;
    with("ip-family ipv6").await;
    finds(&node, &["[::1]:2"]).await;
    with("tag none; on-empty keep").await;
    assert_eq!(fails(&node, "the answer has no target").await, 1);
    with("datacenter dc2").await;
    fails(&node, "No path to datacenter").await;
}

#[tokio::test]
async fn an_index_that_goes_backwards_or_is_zero_is_neither_believed_nor_spun_on() {
    let ([a, b], mut agent) = (addresses(), Agent::start().await);
    agent.list(&[a]).await;
    let node = start(&agent.block(0, "refresh-interval 0.5")).await;
    finds(&node, &[a]).await;
    let asked = async |agent: &Agent, last: &[Option<&str>]| {
        let check = async || {
            Vec::from_iter(agent.state.borrow().questions.iter().map(|one| one.get("index")))
                .windows(last.len())
                .any(|run| run == last)
                .then_some(())
        };
        eventually(&format!("it asks with {last:?}"), check).await;
    };
    asked(&agent, &[None, Some("101")]).await;
    agent.state.send_modify(|state| state.index = 6);
    agent.list(&[b]).await;
    finds(&node, &[b]).await;
    asked(&agent, &[Some("101"), None, Some("7")]).await;
    agent.state.send_modify(|state| state.index = 0);
    asked(&agent, &[Some("7"), None, Some("1"), Some("1")]).await;
}

#[tokio::test]
async fn the_last_targets_outlive_every_mishap() {
    let mut agent = Agent::start().await;
    agent.list(&addresses::<1>()).await;
    let node = start(&agent.block(0, "refresh-interval 0.1; timeout-secs 2")).await;
    eventually("it has asked twice", async || (agent.state.borrow().questions.len() > 2).then_some(())).await;
    let befall = |mishap| agent.state.send_modify(|state| (state.mishap, state.questions) = (mishap, Vec::new()));
    mishap::all_are_survived(&node, befall, || agent.state.borrow().questions.clone()).await;
}

#[tokio::test]
async fn a_token_goes_over_mutual_tls_may_be_rotated_and_is_never_shown() {
    let [a] = addresses();
    let authority = Authority::generate();
    let mut agent = Agent::start().await;
    agent.list(&[a]).await;
    agent.state.send_modify(|state| state.token = Some("first-secret"));
    let server = agent.server.with_tls(authority.exclusive_server());
    let us = authority.issue("covey");
    let tls = format!("tls {{ ca-cert {:?}; client-cert {:?}; client-key {:?} }}", authority.cert, us.cert, us.key);
    let config = |more: &str| {
        let block = format!(
            "discovery consul {{ address \"https://{}\"; service app; refresh-interval 0.2\n{more} }}",
            server.address
        );
        Setup { upstream: &block, ..PLAIN }.config(&[""; 0])
    };
    let node = crate::setup::serve(&config("")).await;
    fails(&node, "UnknownIssuer").await;
    node.apply(&config(&tls)).await;
    fails(&node, "the token needs service:read").await;
    node.apply(&config(&format!("{tls}; token \"first-secret\""))).await;
    finds(&node, &[a]).await;

    let shown = node.cli(&["config"]).await.stdout;
    assert_contains(&shown, &["token \"hidden:"]);
    assert_contains(&node.try_apply(&shown).await.stdout, &["no change"]);
    let unknown = node.try_apply(&shown.replace("hidden:", "hidden:0")).await;
    assert_contains(&unknown.stderr, &["upstream \"app\" has a hidden secret"]);
    let mistyped = node.try_apply(&config("token=\"first-secret\" }")).await.stderr;
    assert_contains(&mistyped, &["token=***"]);

    let file = node.write("token", "first-secret\n");
    node.apply(&config(&format!("{tls}; token-file token"))).await;
    agent.state.send_modify(|state| state.token = Some("second-secret"));
    assert_eq!(fails(&node, "403 Forbidden: ACL not found").await, 1);
    std::fs::write(file, "second-secret").unwrap();
    finds(&node, &[a]).await;
    assert!(![shown, mistyped, node.log()].concat().contains("-secret"));
}
