//! The files in `deploy/`, as far as they can be checked without a container engine or a cluster.

use std::fs;
use std::process::Command;

use covey_testkit::{Authority, Backend, Cluster, Process, eventually, free_address, get};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use serde_json::Value;

use crate::setup::{COVEY, PLAIN, Setup, tool};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy");

fn read(name: &str) -> String {
    fs::read_to_string(format!("{DEPLOY}/{name}")).unwrap()
}

#[tokio::test]
async fn the_alerts_fire_when_they_should_and_name_metrics_that_exist() {
    tool("promtool", &["test", "rules", &format!("{DEPLOY}/prometheus/alerts-test.yaml")]).await;
    let (authority, backend) = (Authority::generate(), Backend::named("app").await);
    let upstream = format!(
        "tls {{ ca-cert {:?} }}; discovery consul {{ address \"{}\"; service s }}",
        authority.cert,
        free_address()
    );
    let cluster = Cluster::serving(COVEY, &Setup { upstream: &upstream, ..PLAIN }.config(&[backend.address])).await;
    let rules = read("prometheus/alerts.yaml");
    let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("covey_")) {
        // The backend speaks no TLS, so these requests bring out the metrics of trouble.
        let exists = async || {
            get(cluster.nodes[0].http, "/").await;
            get(cluster.nodes[0].admin, "/-/metrics").await.text().contains(&format!("# TYPE {name} ")).then_some(())
        };
        eventually(name, exists).await;
    }
}

#[tokio::test]
async fn systemd_finds_nothing_wrong_with_the_unit() {
    let folder = tempfile::tempdir().unwrap();
    let unit = folder.path().join("covey.service");
    fs::write(&unit, read("systemd/covey.service").replace("/usr/local/bin/covey", COVEY.0)).unwrap();
    let mut verify = Command::new("systemd-analyze");
    verify.args(["verify", "--man=no"]).arg(unit);
    let output = covey_testkit::run(verify).await;
    assert!(output.code == 0 && !output.stderr.contains("covey.service"), "{output:?}");
}

/// The API's types drop a field that they do not know, so a misspelt one would not come back.
fn understood<T: serde::de::DeserializeOwned + serde::Serialize>(document: &Value) -> T {
    let typed: T = serde_json::from_value(document.clone()).unwrap();
    assert_eq!(serde_json::to_value(&typed).unwrap(), *document);
    typed
}

#[tokio::test]
async fn the_kubernetes_objects_fit_their_types_and_a_node_starts_with_the_pods_variables() {
    let documents = Vec::from_iter(
        read("kubernetes/covey.yaml").split("\n---\n").map(|text| serde_saphyr::from_str::<Value>(text).unwrap()),
    );
    let [peers, gateway, set, budget] = &documents[..] else { panic!("{documents:?}") };
    let _ = (understood::<Service>(gateway), understood::<PodDisruptionBudget>(budget));
    assert_eq!(understood::<Service>(peers).spec.unwrap().publish_not_ready_addresses, Some(true));
    let container = understood::<StatefulSet>(set).spec.unwrap().template.spec.unwrap().containers.remove(0);

    let folder = tempfile::tempdir().unwrap();
    let cluster = free_address();
    let admin = free_address();
    for secret in ["key", "token", "read-token"] {
        fs::write(folder.path().join(secret), COVEY.run(&["keygen"]).await.stdout).unwrap();
    }
    let mut command = COVEY.command(&Vec::from_iter(container.args.iter().flatten().map(String::as_str)));
    for variable in container.env.unwrap() {
        let value = [
            ("0.0.0.0:9090", admin.to_string()),
            ("$(POD_IP):7946", cluster.to_string()),
            ("covey-peers:7946", cluster.to_string()),
            ("/etc/covey", ".".into()),
            ("/var/lib/covey", ".".into()),
        ]
        .iter()
        .fold(variable.value.unwrap_or("covey-0".into()), |value, (theirs, ours)| value.replace(theirs, ours));
        command.env(variable.name, value).current_dir(folder.path());
    }
    let node = Process::spawn(command, &folder.path().join("log"));
    eventually("it waits for its peers", async || node.log().contains("waiting for 2 more of 3 nodes").then_some(()))
        .await;
    for (probe, status) in [(container.liveness_probe, 200), (container.readiness_probe, 503)] {
        assert_eq!(get(admin, &probe.unwrap().http_get.unwrap().path.unwrap()).await.status, status);
    }
}
