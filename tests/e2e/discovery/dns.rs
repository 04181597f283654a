//! Discovery in DNS, against a real dnsmasq.

use std::net::SocketAddr;
use std::process::Command;

use covey_testkit::{Authority, Backend, Process, eventually, free_address, get};
use nix::sys::signal::{SIGCONT, SIGHUP, SIGSTOP};
use serde_json::json;
use tempfile::TempDir;

use super::{Registry, addresses, fails, finds, start};
use crate::setup::{PLAIN, Setup, target_reaches};

/// Its answers are valid for an hour, so a resolver that cached them would miss every change.
struct Dnsmasq {
    address: SocketAddr,
    process: Option<Process>,
    folder: TempDir,
}

/// Without this, it refuses what it does not know, as it has no server to pass that on to.
const OWNS_THE_DOMAIN: &str = "--local=/test/";

impl Dnsmasq {
    async fn start(hosts: &str, options: &[&str]) -> Self {
        let mut server = Self { address: free_address(), process: None, folder: tempfile::tempdir().unwrap() };
        std::fs::write(server.folder.path().join("hosts"), hosts).unwrap();
        server.restart(options).await;
        server
    }

    async fn restart(&mut self, options: &[&str]) {
        self.process = None;
        let mut command = Command::new("dnsmasq");
        command.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local-ttl=3600"]);
        command.args(["--bind-interfaces", "--listen-address=127.0.0.1", &format!("--port={}", self.address.port())]);
        command.arg(format!("--addn-hosts={}", self.folder.path().join("hosts").display())).args(options);
        let process = Process::spawn(command, &self.folder.path().join(format!("{:x}.log", rand::random::<u32>())));
        eventually("dnsmasq has started", async || process.log().contains("/hosts").then_some(())).await;
        self.process = Some(process);
    }

    fn set_hosts(&self, hosts: &str) {
        std::fs::write(self.folder.path().join("hosts"), hosts).unwrap();
        self.process().signal(SIGHUP);
    }

    fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }
}

impl Registry for Dnsmasq {
    fn block(&self, port: u16, more: &str) -> String {
        format!(
            "discovery dns {{ hostname app.test; port {port}; nameserver \"{}\"; timeout-secs 2; {more} }}",
            self.address
        )
    }

    async fn list(&mut self, backends: &[SocketAddr]) {
        self.set_hosts(&String::from_iter(backends.iter().map(|backend| format!("{} app.test\n", backend.ip()))));
    }
}

#[tokio::test]
async fn no_request_fails() {
    super::no_request_fails(Dnsmasq::start("", &[OWNS_THE_DOMAIN]).await).await;
}

#[tokio::test]
async fn both_families_count_and_the_last_set_outlives_silence_and_an_empty_answer() {
    let server = Dnsmasq::start("127.0.0.2 app.test\n::1 app.test", &[OWNS_THE_DOMAIN]).await;
    let node = start(&server.block(80, "refresh-interval 0.1")).await;
    let with = async |more| node.apply(&Setup { upstream: &server.block(80, more), ..PLAIN }.config(&[""; 0])).await;
    finds(&node, &["127.0.0.2:80", "[::1]:80"]).await;
    server.process().signal(SIGSTOP);
    assert_eq!(fails(&node, "timed out").await, 2);
    server.process().signal(SIGCONT);
    with("refresh-interval 0.1; ip-family ipv4").await;
    finds(&node, &["127.0.0.2:80"]).await;

    server.set_hosts("");
    assert_eq!(fails(&node, "the answer has no target").await, 1);
    with("refresh-interval 0.1; on-empty clear").await;
    finds(&node, &[""; 0]).await;

    // Too many for a datagram, and after an answer that a resolver might have kept.
    server.set_hosts(&String::from_iter((1..=250).map(|host| format!("127.0.1.{host} app.test\n"))));
    finds(&node, &Vec::from_iter((1..=250).map(|host| format!("127.0.1.{host}:80")))).await;
}

#[tokio::test]
async fn a_family_that_is_refused_neither_holds_up_the_other_nor_is_forgotten() {
    let server = Dnsmasq::start("127.0.0.2 app.test", &[]).await;
    let node = start(&server.block(80, "refresh-interval 0.1")).await;
    finds(&node, &["127.0.0.2:80"]).await;
    server.set_hosts("127.0.0.2 app.test\n::1 app.test");
    finds(&node, &["127.0.0.2:80", "[::1]:80"]).await;
    server.set_hosts("127.0.0.3 app.test");
    target_reaches(&node, 0, "address", "127.0.0.3:80").await;
    assert_eq!(fails(&node, "AAAA records of app.test").await, 2);
}

#[tokio::test]
async fn srv_records_give_ports_and_weights_from_their_best_priority() {
    let records = ["a.test,81,1,30", "b.test,82,1,0", "gone.test,83,1,5", "c.test,84,2,1"]
        .map(|record| format!("--srv-host=_http._tcp.app.test,{record}"));
    let options = [OWNS_THE_DOMAIN, &records[0], &records[1], &records[2], &records[3]];
    let mut server = Dnsmasq::start("127.0.0.1 a.test\n127.0.0.2 b.test\n127.0.0.3 c.test", &options).await;
    let source =
        format!("service _http._tcp.app.test; nameserver \"{}\"; refresh-interval 0.1; timeout-secs 2", server.address);
    let node = start(&format!("discovery dns-srv {{ {source} }}")).await;
    let found = finds(&node, &["127.0.0.1:81", "127.0.0.2:82"]).await;
    assert_eq!(
        json!([found[0]["weight"], found[1]["weight"], found[0]["metadata"]]),
        json!([30, 1, { "host": "a.test" }])
    );
    server.restart(&[OWNS_THE_DOMAIN, &records[2], &records[3]]).await;
    finds(&node, &["127.0.0.3:84"]).await;
}

#[tokio::test]
async fn the_systems_resolver_is_the_default_and_the_name_is_what_tls_expects() {
    let ([at], authority) = (addresses(), Authority::generate());
    let backend = Backend::named_at("app", at).await.with_tls(authority.issue("localhost").server(&[]));
    let source = format!("discovery dns {{ hostname localhost; port {}; ip-family ipv4 }}", at.port());
    let node = start(&format!("{source}; tls {{ ca-cert {:?} }}", authority.cert)).await;
    finds(&node, &[at]).await;
    assert_eq!((get(node.http, "/").await.outcome(), backend.requests()), ("200 app".into(), 1));
}
