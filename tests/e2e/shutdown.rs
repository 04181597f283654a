//! SIGTERM.

use std::time::{Duration, Instant};

use covey_testkit::{Backend, Client, Node, Raw, Reply, Traffic, eventually, full, get, request};
use nix::sys::signal::Signal;

use crate::setup::{GET, LOGGED, PLAIN, Setup, assert_contains, puppet};

async fn terminate(node: &mut Node) {
    node.process().signal(Signal::SIGTERM);
    eventually("the node is not ready", async || (get(node.admin, "/-/ready").await.status == 503).then_some(())).await;
}

#[tokio::test]
async fn requests_in_flight_finish_and_the_process_ends_with_the_last() {
    let (backend, mut puppet) = puppet().await;
    let top = format!("system {{ graceful-shutdown-timeout-secs 600 }}; {LOGGED}");
    let mut node = Setup { listener: "protocol h2c", top: &top, ..PLAIN }.start(&[backend.address]).await;
    let mut idle = Raw::open(node.http, "\r\n").await;
    let _idle_h2 = Client::plain(node.http, true).await;
    let (mut h1, first) = (Raw::open(node.http, GET).await, puppet.request().await);
    let mut h2 = Client::plain(node.http, true).await;
    let response = h2.send(request("GET /last", &[], full(""))).await;
    let second = puppet.request().await;

    terminate(&mut node).await;
    assert_eq!(get(node.admin, "/-/health").await.status, 200);
    assert_eq!(idle.rest().await, "");
    assert!(Client::try_h1(node.http).await.is_none());
    drop(first);
    assert_contains(&h1.rest().await, &["200 OK", "Connection: close", "released"]);
    assert_eq!(node.process().exit_status(), None);
    drop(second);
    assert_eq!(Reply::read(response.await.unwrap()).await.unwrap().outcome(), "200 released");
    assert!(node.process().exited().await.success());
    assert_contains(&node.log(), &[r#""path":"/last""#]);
}

#[tokio::test]
async fn the_grace_period_or_a_second_signal_ends_a_request_that_does_not() {
    let (backend, mut puppet) = puppet().await;
    for (grace, signal_again, message) in [(0.5, false, "end of the grace period"), (600.0, true, "second signal")] {
        let top = format!("system {{ graceful-shutdown-timeout-secs {grace} }}");
        let mut node = Setup { top: &top, ..PLAIN }.start(&[backend.address]).await;
        let (mut client, _held) = (Raw::open(node.http, GET).await, puppet.request().await);
        let started = Instant::now();
        if signal_again {
            terminate(&mut node).await;
        }
        node.process().signal(Signal::SIGTERM);
        assert!(
            node.process().exited().await.success()
                && (signal_again || started.elapsed() >= Duration::from_millis(500))
        );
        assert_eq!(client.rest().await, "");
        assert_contains(&node.log(), &[message]);
    }
}

#[tokio::test]
async fn during_the_delay_a_node_serves_while_it_says_that_it_is_not_ready() {
    let backend = Backend::named("app").await;
    let top = "system { shutdown-delay-secs 600 }; routes { route ready { matches { path \"/ready\" }; builtin-handler ready } }";
    let mut node = Setup { top, ..PLAIN }.start(&[backend.address]).await;
    let traffic = Traffic::start([node.http], |_| true).await;
    terminate(&mut node).await;
    assert_eq!(get(node.http, "/ready").await.json()["reason"], "shutting down");
    traffic.assert_flawless().await;
}
