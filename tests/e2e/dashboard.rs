//! The dashboard in a real browser, against real nodes. With `COVEY_SCREENSHOTS` set to a folder, it leaves pictures there.

use std::net::SocketAddr;
use std::time::Duration;

use base64::Engine;
use covey_testkit::{Authority, Backend, Browser, Client, Cluster, Node, eventually, free_address};
use serde_json::json;
use tokio::task::JoinSet;

use crate::setup::{COVEY, PLAIN, Setup, call};

async fn picture(browser: &Browser, name: &str) {
    if let Ok(folder) = std::env::var("COVEY_SCREENSHOTS") {
        let png = base64::prelude::BASE64_STANDARD.decode(browser.screenshot().await).unwrap();
        std::fs::write(format!("{folder}/{name}.png"), png).unwrap();
    }
}

/// Gives the charts something to draw.
async fn linger() {
    if std::env::var_os("COVEY_SCREENSHOTS").is_some() {
        tokio::time::sleep(Duration::from_secs(40)).await;
    }
}

async fn visit(node: SocketAddr) {
    loop {
        if let Some(mut client) = Client::try_h1(node).await {
            let _ =
                client.try_get(["/", "/", "/orders", "/orders", "/orders", "/billing"][rand::random_range(0..6)]).await;
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(5..60))).await;
    }
}

#[tokio::test]
async fn it_says_where_the_trouble_is_as_a_backend_and_then_nodes_are_killed() {
    // The second node lacks the authority of one backend, so it alone cannot connect to that one.
    let authorities = [Authority::generate(), Authority::generate()];
    let mut cluster = Cluster::prepare(COVEY, 3).await;
    let secure = async |authority: &Authority| {
        Backend::named("billing").await.with_tls(authority.issue("127.0.0.1").server(&[]))
    };
    let web = [Backend::named("a").await, Backend::named("b").await];
    let billing = [secure(&authorities[0]).await, secure(&authorities[1]).await];
    let pem = |authorities: &[Authority]| {
        authorities.iter().flat_map(|one| std::fs::read(&one.cert).unwrap()).collect::<Vec<_>>()
    };
    for node in &mut cluster.nodes {
        node.write("ca.crt", pem(&authorities));
        node.start();
    }
    let config = format!(
        r#"listeners {{ listener http {{ address "127.0.0.1:1" }} }}
routes {{
    route site {{ upstream web }}
    route orders {{ matches {{ path-prefix "/orders" }}; upstream web }}
    route billing {{ matches {{ path-prefix "/billing" }}; upstream billing }}
}}
upstreams {{
    upstream web {{ target "{}"; target "{}" }}
    upstream billing {{
        target "{}"
        target "{}"
        tls {{ ca-cert "ca.crt" }}
    }}
}}"#,
        web[0].address, web[1].address, billing[0].address, billing[1].address
    );
    cluster.nodes[cluster.leader().await].apply(&config).await;
    let _visitors = JoinSet::from_iter(cluster.nodes.iter().map(|node| visit(node.http)));
    let browser = Browser::start().await;
    browser.emulate(1280, 1500, "light").await;
    browser.open(cluster.nodes[0].admin).await;
    browser.shows("#verdict", &["✓ All is well"]).await;
    browser.shows("#tiles", &["Quorum can take 1 failure", "Serving revision 1 3 of 3"]).await;
    browser.shows("#nodes", &["★ leader", "n2", env!("CARGO_PKG_VERSION")]).await;
    browser.shows("#routes", &["orders", " ms"]).await;
    browser.shows("#certificates", &["upstream \"billing\" ca.crt n0, n1, n2 ✓ expires in"]).await;
    assert!(browser.run("return document.querySelectorAll('#routes polyline').length").await.as_u64() >= Some(9));
    linger().await;
    picture(&browser, "well").await;

    cluster.nodes[1].apply(&config.replace("\"/orders\"", "\"/order\"")).await;
    browser.shows("#history", &["2 route orders changed"]).await;
    browser.run("document.querySelector('summary').focus()").await;
    browser.press("\n").await;
    browser.shows("#history details", &["- route orders", "+ route orders { matches { path-prefix \"/order\" }"]).await;
    browser.run("document.querySelector('#test-host').focus()").await;
    browser.press("\t/order/../order/7\n").await;
    browser.shows("#tested", &["✓ orders goes to web as /order/7", "billing failed"]).await;

    let ([_kept, killed], [unreached, _reached]) = (web, &billing);
    let down = format!("Backend {} of web is down", killed.address);
    drop(killed);
    cluster.nodes[1].write("ca.crt", pem(&authorities[1..]));
    cluster.nodes[1].logs("renewed TLS files").await;
    // A change of its settings closes the connections that were made before.
    cluster.nodes[1].apply(&config.replace("\"ca.crt\"", "\"./ca.crt\"")).await;
    browser.shows("#verdict", &[&down, &format!("Backend {} of billing: n1 cannot reach it", unreached.address)]).await;
    browser
        .shows(
            "#upstreams",
            &["✕ backend down", "▲ n1 cannot reach it", "in flight passive health: connections fail, for"],
        )
        .await;
    browser.shows("#events", &["is down"]).await;
    assert_eq!(browser.errors().await, json!([]));

    cluster.nodes[2].kill();
    browser.shows("#verdict", &["Node n2 is down"]).await;
    browser.shows("#tiles", &["▲ no failure", "▲ 2 of 3"]).await;
    browser.shows("#links", &["n0 ✓ ✕ n1 ✓ ✕ n2 ? ?"]).await;
    linger().await;
    let mut grounds = Vec::new();
    for (name, width, scheme) in [("trouble", 1280, "light"), ("dark", 1280, "dark"), ("narrow", 360, "light")] {
        browser.emulate(width, 1500, scheme).await;
        grounds.push(browser.run("scrollTo(0, 0); return getComputedStyle(document.body).backgroundColor").await);
        assert_eq!(browser.run("return document.documentElement.scrollWidth <= innerWidth").await, true, "{name}");
        picture(&browser, name).await;
    }
    assert_ne!(grounds[0], grounds[1]);

    browser.emulate(1280, 800, "light").await;
    cluster.nodes[1].kill();
    browser.shows("#verdict", &["✕ No quorum", "Traffic goes on"]).await;
    picture(&browser, "no-quorum").await;
    cluster.nodes[0].kill();
    browser.shows("#stale", &["Stale: n0 has stopped answering"]).await;
    picture(&browser, "stale").await;
    cluster.nodes.iter_mut().for_each(Node::start);
    browser.shows("#tiles", &["3 of 3"]).await;
    assert_eq!(browser.text("#stale").await, "");
}

#[tokio::test]
async fn it_asks_for_the_token_keeps_names_as_text_and_stays_small_with_ten_thousand_routes() {
    let hostile = "<img/src=x/onerror=alert(1)>";
    let routes: String = (0..10_000)
        .map(|n| format!("route r{n} {{ matches {{ path \"/{n}\" }}; builtin-handler health }}\n"))
        .collect();
    let top =
        format!("routes {{ route \"{hostile}\" {{ matches {{ path \"/x\" }}; builtin-handler health }}\n{routes} }}");
    let source = format!("discovery consul {{ address \"{}\"; service s }}", free_address());
    let mut node = Node::new(COVEY, "solo");
    node.write("token", "the-full-token-of-the-test");
    node.write("read", "the-read-token-of-the-test");
    node.arguments.extend(["--admin-token-file=token", "--admin-read-token-file=read"].map(String::from));
    let node = node.serve_alone(&Setup { top: &top, upstream: &source, ..PLAIN }.config(&[""; 0])).await;
    let browser = Browser::start().await;
    browser.open(node.admin).await;
    browser.shows("#login", &["needs a token"]).await;
    browser.press("wrong\n").await;
    browser.shows("#login", &["refused that token"]).await;
    assert_eq!(
        (browser.text("main").await, call(node.admin, "GET /admin/overview", &[], "").await.status),
        ("".into(), 401)
    );
    browser.press("the-read-token-of-the-test\n").await;

    browser.shows("#routes", &[hostile, "Of 10,002 routes"]).await;
    browser.shows("#history", &["and more"]).await;
    browser.shows("#upstreams", &["from consul, no answer yet ▲"]).await;
    let elements = browser.run("return [document.querySelectorAll('*').length, document.images.length]").await;
    assert!(elements[0].as_u64() < Some(2000) && elements[1] == 0, "{elements}");
    call(node.http, "GET /7777", &[], "").await;
    browser.shows("#routes tbody tr", &["r7777"]).await;
    browser.run("document.querySelector('#route-filter').focus()").await;
    browser.press("R4242").await;
    browser.shows("#routes tbody tr", &["r4242"]).await;
    let origins = browser
        .run("return [...new Set(performance.getEntriesByType('resource').map(e => new URL(e.name).host))]")
        .await;
    assert_eq!(origins, json!([node.admin.to_string()]));
}

#[tokio::test]
async fn a_node_whose_gossip_is_cut_shows_as_such() {
    let mut cluster = Cluster::prepare(COVEY, 3).await;
    let relays = cluster.start_behind_relays().await;
    cluster.leader().await;
    relays.iter().for_each(|relay| relay.cut_gossip(true));
    let is_shown = async || {
        let glance = covey_testkit::get(cluster.nodes[0].admin, "/admin/overview").await.json()["nodes"]["n1"].take();
        (json!([glance["reaches"], glance["hears"]]) == json!([["n0", "n1", "n2"], ["n1"]])).then_some(())
    };
    eventually("n1 is seen to hear only itself", is_shown).await;
}
