//! What changes, and what lives on, when a node takes a new revision.

use std::net::{SocketAddr, TcpListener};

use covey_testkit::{Backend, Client, Node, Raw, RawServer, Traffic, eventually, free_address, get};
use nix::sys::signal::Signal;

use crate::setup::{COVEY, PLAIN, Setup, assert_contains};

fn with_listener(address: SocketAddr, target: SocketAddr) -> String {
    format!("listeners {{ listener extra {{ address \"{address}\" }} }}\n{}", PLAIN.config(&[target]))
}

#[tokio::test]
async fn listeners_come_and_go_and_a_removed_one_finishes_its_requests() {
    let (backend, extra) = (RawServer::start().await, free_address());
    let node = PLAIN.start(&[backend.address]).await;
    node.apply(&with_listener(extra, backend.address)).await;
    let mut idle = Raw::connect(extra).await;
    let mut busy = Raw::open(extra, "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let (mut upstream, _) = backend.request().await;

    node.apply(&PLAIN.config(&[backend.address])).await;
    assert!(Client::try_h1(extra).await.is_none());
    assert_eq!(idle.rest().await, "");
    upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone").await;
    assert_contains(&busy.rest().await, &["200 OK", "Connection: close", "done"]);
}

#[tokio::test]
async fn a_listener_can_narrow_its_address_without_changing_its_port() {
    let (backend, extra) = (Backend::named("app").await, free_address());
    let node = crate::setup::serve(&with_listener(([0, 0, 0, 0], extra.port()).into(), backend.address)).await;
    let other_loopback = SocketAddr::from(([127, 0, 0, 2], extra.port()));
    assert_eq!(get(other_loopback, "/").await.status, 200);

    node.apply(&with_listener(extra, backend.address)).await;
    assert_eq!(get(extra, "/").await.status, 200);
    assert!(Client::try_h1(other_loopback).await.is_none());
}

#[tokio::test]
async fn a_revision_with_a_port_that_is_taken_changes_nothing_until_the_port_is_free() {
    let (old, new) = (Backend::named("old").await, Backend::named("new").await);
    let node = PLAIN.start(&[old.address]).await;
    let taken = TcpListener::bind(free_address()).unwrap();
    let output = node.try_apply(&with_listener(taken.local_addr().unwrap(), new.address)).await;
    assert_contains(&output.stderr, &["listener \"extra\" cannot listen on", "in use"]);
    assert_eq!(get(node.http, "/").await.outcome(), "200 old");

    drop(taken);
    eventually("the revision is served", async || (get(node.http, "/").await.text() == "new").then_some(())).await;
}

#[tokio::test]
async fn connections_on_both_sides_and_counts_outlive_a_revision() {
    let backend = Backend::named("app").await;
    let node = PLAIN.start(&[backend.address]).await;
    let mut client = Client::h1(node.http).await;
    client.get("/").await;

    node.apply(
        &Setup { route: "priority 9", upstream: "timeouts { read-secs 9 }", ..PLAIN }.config(&[backend.address]),
    )
    .await;
    assert_eq!((client.get("/").await.status, backend.connections_accepted()), (200, 1));
    node.metric_reaches(r#"covey_requests_total{route="main",method="GET",status="200"}"#, 2.0).await;

    node.apply(&PLAIN.config(&[free_address()]).replace("\"main\"", "\"renamed\"")).await;
    eventually("the removed target's connection closes", async || (backend.connections_open() == 0).then_some(()))
        .await;
    assert!(!get(node.admin, "/-/metrics").await.text().contains("route=\"main\""));
}

#[tokio::test]
async fn the_number_of_workers_changes_under_traffic() {
    let backend = Backend::named("app").await;
    let config = |workers: usize| {
        Setup { top: &format!("system {{ worker-threads {workers} }}"), ..PLAIN }.config(&[backend.address])
    };
    let mut node = crate::setup::serve(&config(1)).await;
    let threads = format!("/proc/{}/task", node.process().id());
    let is_worker = |thread: &std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name.starts_with("worker-"))
    };
    let workers = || std::fs::read_dir(&threads).unwrap().flatten().filter(is_worker).count();
    let traffic = Traffic::start([node.http], |_| true).await;

    assert_eq!(workers(), 1);
    node.apply(&config(5)).await;
    assert_eq!(workers(), 5);
    traffic.flows().await;
    node.apply(&config(2)).await;
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn a_single_node_follows_its_file_at_each_start_and_on_sighup() {
    let backends = [Backend::named("first").await, Backend::named("second").await, Backend::named("third").await];
    let mut node = Node::new(COVEY, "solo");
    node.arguments.push("--data-dir=data".into());
    let mut node = node.serve_alone(&PLAIN.config(&[backends[0].address])).await;

    node.write("covey.kdl", "listeners {");
    node.process().signal(Signal::SIGHUP);
    node.logs("covey.kdl is not used; the config stays as it was").await;
    assert_eq!(get(node.http, "/").await.text(), "first");

    node.write("covey.kdl", PLAIN.config(&[backends[1].address]));
    node.process().signal(Signal::SIGHUP);
    node.logs("serving revision 2").await;
    assert_eq!(get(node.http, "/").await.text(), "second");

    node.kill();
    node.write("covey.kdl", PLAIN.config(&[backends[2].address]));
    node.start();
    node.ready().await;
    assert_eq!((get(node.http, "/").await.text(), &node.status().await["revision"]), ("third".into(), &3.into()));
}
