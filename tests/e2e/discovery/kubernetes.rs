//! Discovery in Kubernetes.

use std::path::{Path, PathBuf};

use covey_testkit::{Backend, Node, Raw, RawServer, eventually, get};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::config::Kubeconfig;
use kube::{Api, Config};
use serde_json::{Value, json};

use super::kube_apiserver::{ApiServer, slice};
use super::{Registry, addresses, fails, finds, mishap, start};
use crate::setup::{COVEY, GET, OK, PLAIN, Setup, assert_contains};

fn config(settings: &str) -> String {
    let block = format!("discovery kubernetes {{ namespace default; {settings} }}");
    Setup { upstream: &block, ..PLAIN }.config(&[""; 0])
}

#[tokio::test]
async fn no_request_fails() {
    super::no_request_fails(ApiServer::start().await).await;
}

/// With `COVEY_TEST_REAL_KUBERNETES=1`, this runs in the namespace `default` of the cluster in `KUBECONFIG`. That refuses
/// loopback addresses, and nothing here connects to a target.
#[tokio::test]
async fn slices_are_merged_by_their_port_names_and_conditions() {
    let stand_in = ApiServer::start().await;
    let is_real = std::env::var("COVEY_TEST_REAL_KUBERNETES").is_ok_and(|is| is == "1");
    let (path, net): (PathBuf, _) = match is_real {
        true => (std::env::var("KUBECONFIG").unwrap().into(), "192.0.2"),
        false => (stand_in.usual_kubeconfig(), "127.0.0"),
    };
    let mut client =
        Config::from_custom_kubeconfig(Kubeconfig::read_from(&path).unwrap(), &Default::default()).await.unwrap();
    client.proxy_url.take_if(|_| !is_real);
    let api: Api<EndpointSlice> = Api::namespaced(client.try_into().unwrap(), "default");
    let service = format!("covey-test-{:x}", rand::random::<u32>());
    let put = async |suffix: &str, ports: &Value, endpoints: &[(u8, Value)]| {
        let name = format!("{service}-{suffix}");
        let ips = Vec::from_iter(endpoints.iter().map(|(host, _)| format!("{net}.{host}")));
        let endpoints: Vec<_> =
            ips.iter().zip(endpoints).map(|(ip, (_, conditions))| (&**ip, conditions.clone())).collect();
        let slice = slice(&name, &service, ports.clone(), &endpoints);
        api.patch(&name, &PatchParams::apply("covey-test"), &Patch::Apply(slice)).await.unwrap();
    };
    let at = |targets: &[&str]| Vec::from_iter(targets.iter().map(|target| format!("{net}.{target}")));
    let settings =
        |more: &str| config(&format!("service {service}; kubeconfig {path:?}; refresh-interval 200; {more}"));
    let ports = json!([{ "name": "dns", "port": 53, "protocol": "UDP" }, { "name": "admin", "port": 9 }, { "name": "http", "port": 80 }]);
    let other_ports = json!([{ "name": "http", "port": 81 }, { "name": "admin", "port": 10 }]);
    let (ready, unready) = (json!({ "ready": true }), json!({ "ready": false }));
    let leaving = |serving: bool| json!({ "ready": false, "serving": serving, "terminating": true });

    put("a", &ports, &[(1, ready.clone()), (2, unready.clone()), (3, leaving(true))]).await;
    let node = crate::setup::serve(&settings("")).await;
    assert_eq!(finds(&node, &at(&["1:9"])).await[0]["metadata"], json!({ "zone": "east" }));
    put("b", &other_ports, &[(4, json!({}))]).await;
    finds(&node, &at(&["1:9", "4:10"])).await;
    node.apply(&settings("port-name htp")).await;
    assert_eq!(fails(&node, r#"no TCP port named "htp", only {"admin", "http"}"#).await, 2);
    node.apply(&settings("port-name http")).await;
    finds(&node, &at(&["1:80", "4:81"])).await;

    // An endpoint that moves is in two slices for a while.
    put("b", &ports, &[(1, ready.clone()), (5, ready)]).await;
    finds(&node, &at(&["1:80", "5:80"])).await;
    api.delete(&format!("{service}-b"), &DeleteParams::default()).await.unwrap();
    finds(&node, &at(&["1:80"])).await;
    put("a", &ports, &[(1, leaving(false)), (2, unready), (3, leaving(true))]).await;
    finds(&node, &at(&["3:80"])).await;
    put("a", &ports, &[]).await;
    finds(&node, &at(&[])).await;
    api.delete(&format!("{service}-a"), &DeleteParams::default()).await.unwrap();
}

#[tokio::test]
async fn a_terminating_endpoint_finishes_its_request_and_new_ones_go_to_the_ready_one() {
    let old = RawServer::start().await;
    let new = Backend::named("new").await;
    let server = ApiServer::start().await;
    let put = |name, at: std::net::SocketAddr, conditions| {
        let slice = slice(name, "app", json!([{ "port": at.port() }]), &[("127.0.0.1", conditions)]);
        server.state.send_modify(|state| _ = state.put(slice));
    };
    put("old", old.address, json!({}));
    let node = start(&server.block(0, "")).await;
    finds(&node, &[old.address]).await;
    let (mut client, (mut held, _)) = (Raw::open(node.http, GET).await, old.request().await);
    put("old", old.address, json!({ "ready": false, "serving": true, "terminating": true }));
    put("new", new.address, json!({ "ready": true }));
    finds(&node, &[new.address]).await;
    assert_eq!(get(node.http, "/").await.outcome(), "200 new");
    held.send(OK).await;
    assert_contains(&client.message().await, &["200 OK"]);
}

#[tokio::test]
async fn a_watch_resumes_from_its_bookmark_and_an_expired_one_leads_to_a_new_list() {
    let ([a], mut server) = (addresses(), ApiServer::start().await);
    server.list(&[a]).await;
    let node = start(&server.block(0, "refresh-interval 1")).await;
    finds(&node, &[a]).await;
    let lists = || server.state.borrow().questions.iter().filter(|one| one.get("watch").is_none()).count();
    server.state.send_modify(|state| {
        _ = state.put(slice("other-1", "other", json!([{ "port": 1 }]), &[("127.0.0.7", json!({}))]))
    });
    let resumes = async || {
        server.state.borrow().questions.iter().any(|one| one.get("resourceVersion") == Some("2")).then_some(())
    };
    eventually("it watches from the bookmark", resumes).await;
    assert_eq!(lists(), 1);

    server.state.send_modify(|state| {
        state.delete("app-1");
        state.put(slice("app-2", "app", json!([{ "port": 2 }]), &[("::1", json!({}))]));
        state.compact();
    });
    finds(&node, &["[::1]:2"]).await;
    assert!(lists() == 2 && !node.log().contains("discovery fails"));

    server.state.send_modify(|state| state.forbids_watching = true);
    assert_eq!(fails(&node, "answers 403").await, 1);
}

#[tokio::test]
async fn the_last_targets_outlive_every_mishap() {
    let mut server = ApiServer::start().await;
    server.list(&addresses::<1>()).await;
    let node = start(&server.block(0, "refresh-interval 1; timeout-secs 2")).await;
    eventually("it watches", async || (server.state.borrow().questions.len() > 2).then_some(())).await;
    let befall = |mishap| server.state.send_modify(|state| (state.mishap, state.questions) = (mishap, Vec::new()));
    mishap::all_are_survived(&node, befall, || server.state.borrow().questions.clone()).await;
}

#[tokio::test]
async fn a_pod_uses_its_service_account_whose_token_rotates() {
    let [a, b] = addresses();
    let mut server = ApiServer::start().await;
    let mut node = Node::new(COVEY, "pod");
    server.list(&[a]).await;
    node.write("account/ca.crt", std::fs::read(&server.authority.cert).unwrap());
    node.write("account/token", "first-secret");
    let port = format!("KUBERNETES_SERVICE_PORT={}", server.server.address.port());
    node.wrapper = vec!["env".into(), "KUBERNETES_SERVICE_HOST=127.0.0.1".into(), port];
    let node = node.serve_alone(&config("service app; service-account-dir account; refresh-interval 1")).await;
    finds(&node, &[a]).await;

    server.state.send_modify(|state| state.token = Some("second-secret"));
    assert_eq!(fails(&node, "answers 401").await, 1);
    node.write("account/token", "second-secret");
    server.list(&[b]).await;
    finds(&node, &[b]).await;

    let mut outside = Node::new(COVEY, "outside");
    outside.wrapper = ["env", "-u", "KUBERNETES_SERVICE_HOST"].map(String::from).into();
    fails(&outside.serve_alone(&config("service app")).await, "outside a pod, give a `kubeconfig`").await;
}

#[tokio::test]
async fn a_kubeconfig_may_have_a_command_or_a_certificate_and_its_secrets_are_never_shown() {
    let ([a, b, c], mut server) = (addresses(), ApiServer::start().await);
    let folder = server.authority.cert.parent().unwrap().to_owned();
    let mut node = Node::new(COVEY, "solo");
    node.wrapper = vec!["env".into(), format!("HOME={}", folder.display())];
    let mut node = node.serve_alone(&config("service app; kubeconfig absent")).await;
    fails(&node, "No such file").await;
    let with = async |node: &Node, path: &Path, more: &str| {
        node.apply(&config(&format!("service app; kubeconfig {path:?}; {more}"))).await
    };
    let running = |script: &str| json!({ "exec": { "apiVersion": "client.authentication.k8s.io/v1beta1", "command": "sh", "args": ["-c", script] } });
    let credential =
        r#"{"kind":"ExecCredential","status":{"token":"first-secret","expirationTimestamp":"2000-01-01T00:00:00Z"}}"#;

    let damaged = node.write("damaged", "users:\n- user: { token: first-secret\n]");
    with(&node, &damaged, "").await;
    fails(&node, "is not a kubeconfig").await;
    with(&node, &server.kubeconfig(running(&format!("echo '{credential}'; echo log in >&2; exit 3")), "test"), "")
        .await;
    fails(&node, "sh ends with exit status: 3: log in").await;
    with(&node, &server.kubeconfig(running("echo '\"first-secret\"'"), "test"), "").await;
    fails(&node, "prints no ExecCredential").await;

    server.list(&[a]).await;
    let path = server.kubeconfig(running(&format!("echo '{credential}'")), "other");
    with(&node, &Path::new("~").join(path.file_name().unwrap()), "context test").await;
    finds(&node, &[a]).await;
    server.list(&[b]).await;
    finds(&node, &[b]).await;

    let us = server.authority.issue("covey");
    server.server = server.server.with_tls(server.authority.exclusive_server());
    server.state.send_modify(|state| state.token = None);
    with(&node, &server.kubeconfig(json!({ "client-certificate": us.cert, "client-key": us.key }), "test"), "").await;
    server.list(&[c]).await;
    finds(&node, &[c]).await;

    // It ends when the node does.
    let hanging = running("while kill -0 $PPID; do sleep 0.1; done");
    with(&node, &server.kubeconfig(hanging, "test"), "timeout-secs 0.2").await;
    assert_eq!(fails(&node, "command has not ended").await, 1);
    node.process().signal(nix::sys::signal::SIGTERM);
    assert!(node.process().exited().await.success() && !node.log().contains("-secret"));
}
