//! Tokens, TLS and limits on the admin port; garbage on the cluster port; and changing keys.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use covey_testkit::{Authority, Backend, Client, Cluster, Node, Raw, Traffic, eventually, free_address, get};
use tokio::net::UdpSocket;

use crate::setup::{COVEY, PLAIN, Setup, assert_contains, call, done, under_traffic};

const FULL: &str = "a-token-that-may-do-anything";
const READ: &str = "a-token-that-may-only-read";

#[tokio::test]
async fn each_token_allows_what_it_should_and_may_change_while_the_node_runs() {
    let mut node = Node::new(COVEY, "solo");
    let (full, _) = (node.write("full", format!("{FULL}\n")), node.write("read", READ));
    node.arguments.extend(
        ["--admin-token-file=full", "--admin-read-token-file=read", "--admin-host=covey.test"].map(String::from),
    );
    let config = PLAIN.config(&[free_address()]);
    let node = node.serve_alone(&config).await;
    let status = async |line: &str, token: &str| {
        call(node.admin, line, &[("authorization", &format!("Bearer {token}"))], &config).await.status
    };
    for (line, expected) in [
        ("GET /-/health", [200, 200, 200]),
        ("GET /-/metrics", [401, 200, 200]),
        ("GET /admin/config", [401, 200, 200]),
        ("POST /admin/plan", [401, 200, 200]),
        ("PUT /admin/config", [401, 403, 200]),
        ("GET /admin/snapshot", [401, 403, 200]),
        ("DELETE /admin/members/x", [401, 403, 404]),
        ("GET /nothing", [401, 404, 404]),
    ] {
        assert_eq!(
            [status(line, &FULL[1..]).await, status(line, READ).await, status(line, FULL).await],
            expected,
            "{line}"
        );
    }
    assert_contains(&node.cli(&["config"]).await.stderr, &["give --token-file"]);
    done(&node, &["status", "--token-file", full.to_str().unwrap()]).await;
    for (host, expected) in [("covey.test:9090", 200), ("other.test", 403)] {
        assert_eq!(call(node.admin, "GET /-/health", &[("host", host)], "").await.status, expected);
    }

    let new = "the-token-that-comes-after";
    for (content, expected) in
        [(format!("{FULL}\n{new}"), [200, 200]), (new.into(), [401, 200]), (String::new(), [401, 401])]
    {
        node.write("full", content);
        assert_eq!([status("GET /admin/cluster", FULL).await, status("GET /admin/cluster", new).await], expected);
    }
    assert_eq!(status("GET /admin/cluster", "").await, 401);
    assert!(!node.log().contains("-token-that-"));
}

#[tokio::test]
async fn beyond_loopback_it_takes_a_token_and_it_can_speak_tls() {
    let (authority, mut node) = (Authority::generate(), Node::new(COVEY, "solo"));
    let identity = authority.issue("127.0.0.1");
    let token = node.write("token", FULL);
    let port = node.admin.port();
    let refused = COVEY
        .run(&["run", "--data-dir", node.path("data").to_str().unwrap(), "--admin-addr", &format!("0.0.0.0:{port}")])
        .await;
    assert_contains(&refused.stderr, &["give --admin-token-file"]);

    node.admin = ([0, 0, 0, 0], port).into();
    node.arguments = ["--data-dir=data", "--admin-token-file=token"].map(String::from).into();
    node.arguments.extend([
        format!("--admin-tls-cert={}", identity.cert.display()),
        format!("--admin-tls-key={}", identity.key.display()),
    ]);
    node.start();
    node.logs("the admin API are on https://").await;
    let address = format!("https://127.0.0.1:{port}");
    let ask = async |more: &[&str]| {
        COVEY.run(&[&["history", "--admin", &address, "--token-file", token.to_str().unwrap()], more].concat()).await
    };
    assert_contains(&ask(&["--ca-cert", authority.cert.to_str().unwrap()]).await.stdout, &["REVISION"]);
    assert_contains(
        &ask(&["--ca-cert", Authority::generate().cert.to_str().unwrap()]).await.stderr,
        &["UnknownIssuer"],
    );
}

#[tokio::test]
async fn bodies_and_headers_have_limits() {
    let node = PLAIN.start(&[free_address()]).await;
    assert_eq!(call(node.admin, "POST /admin/rollback", &[], &" ".repeat(17 << 10)).await.status, 413);
    let mut long = Raw::open(node.admin, format!("GET /-/health HTTP/1.1\r\nA: {}", "a".repeat(32 << 10))).await;
    assert_contains(&long.head().await, &[" 431 "]);
}

#[tokio::test]
async fn garbage_oversized_and_replayed_packets_are_counted_and_dropped() {
    let tap = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let backend = Backend::named("app").await;
    let mut cluster = Cluster::prepare(COVEY, 3).await;
    cluster.set_flag(0, "--join", &format!("{},{}", cluster.addresses[1], tap.local_addr().unwrap()));
    cluster.nodes.iter_mut().for_each(Node::start);
    cluster.nodes[cluster.leader().await].apply(&PLAIN.config(&[backend.address])).await;
    let (node, port, mut packet) = (&cluster.nodes[1], cluster.addresses[1], [0; 2048]);
    let traffic = Traffic::start([node.http], |_| true).await;

    let length = covey_testkit::in_time("the first node greets its seed", tap.recv(&mut packet)).await.unwrap();
    for bytes in [&packet[..length], &packet[..length], &packet[..length], &[1; 100], &[1; 60_000]] {
        tap.send_to(bytes, port).await.unwrap();
    }
    // The first copy is news to this node, unless it is too old by now.
    eventually("they are counted", async || {
        (node.metric("covey_gossip_packets_dropped_total").await? >= 4.0).then_some(())
    })
    .await;
    for bytes in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0xff; 5000]] {
        let _stranger = Raw::open(port, bytes).await;
    }
    node.metric_reaches("covey_cluster_connections_refused_total", 2.0).await;
    done(node, &["status"]).await;
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn the_cluster_key_rotates_a_node_at_a_time_and_the_old_one_is_then_refused() {
    let (mut cluster, backend, traffic) = under_traffic(3).await;
    let old = fs::read(cluster.nodes[0].path("key")).unwrap();
    let file = cluster.nodes[0].write("master-copy", &old);
    let rotate = ["key", "rotate", "cluster", file.to_str().unwrap()];
    for step in 1..=3 {
        assert_contains(&done(&cluster.nodes[0], &rotate).await, &[&format!("step {step} of 3")]);
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        for (number, node) in cluster.nodes.iter().enumerate() {
            assert_contains(&cluster.nodes[0].cli(&rotate).await.stderr, &["not yet in use on", &node.name]);
            node.write("key", fs::read(&file).unwrap());
            eventually("it is in use", async || {
                (node.log().matches("has changed, and is in use").count() == step).then_some(())
            })
            .await;
            let config = Setup { top: &format!("system {{ route-cache-size {step}{number} }}"), ..PLAIN }
                .config(&[backend.address]);
            assert_contains(&node.try_apply(&config).await.stdout, &["served by n0, n1, n2"]);
        }
    }
    assert!(
        cluster.nodes.iter().all(|node| !node.log().contains("has gone silent") && !node.log().contains("not sealed"))
    );
    traffic.assert_flawless().await;

    cluster.nodes[2].kill();
    cluster.nodes[2].write("key", old);
    cluster.nodes[2].start();
    cluster.nodes[2].logs("holds a different cluster key").await;
}

#[tokio::test]
async fn the_cookie_key_rotates_and_a_client_keeps_its_backend() {
    let backends = [Backend::named("a").await, Backend::named("b").await, Backend::named("c").await];
    let config = Setup { upstream: "load-balancing sticky", ..PLAIN }
        .config(&backends.each_ref().map(|backend| backend.address));
    let cluster = Cluster::serving(COVEY, &config).await;
    let first = get(cluster.nodes[0].http, "/").await;
    let (oldest, mut cookie) = (first.cookie().unwrap(), first.cookie().unwrap());
    for _ in 0..2 {
        let mut rotating = std::pin::pin!(done(&cluster.nodes[1], &["key", "rotate", "cookie"]));
        let before = cookie.clone();
        let mut turns_left = usize::MAX;
        for node in cluster.nodes.iter().cycle() {
            let reply = Client::h1(node.http).await.get_with("/", &[("cookie", &cookie)]).await;
            assert_eq!(reply.text(), first.text());
            cookie = reply.cookie().unwrap_or(cookie);
            turns_left =
                if turns_left > 6 && futures_util::poll!(&mut rotating).is_ready() { 6 } else { turns_left - 1 };
            if turns_left == 0 {
                break;
            }
        }
        assert_ne!(cookie, before);
    }
    let mut client = Client::h1(cluster.nodes[2].http).await;
    assert_ne!(
        client.get_with("/", &[("cookie", &oldest)]).await.text(),
        client.get_with("/", &[("cookie", &oldest)]).await.text()
    );
}
