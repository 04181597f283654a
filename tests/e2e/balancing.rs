//! Choosing targets and limiting rates, on one node.

use std::collections::BTreeSet;

use covey_testkit::{Backend, Client, Raw, get};
use serde_json::json;

use crate::setup::{GET, PLAIN, Setup, assert_contains, moody, outcomes, puppet, serve, target};

async fn three() -> [Backend; 3] {
    [Backend::named("a").await, Backend::named("b").await, Backend::named("c").await]
}

#[tokio::test]
async fn every_algorithm_uses_every_target_and_avoids_a_dead_one() {
    let (backends, dead) = (three().await, covey_testkit::free_address());
    let node = PLAIN.start(&[dead]).await;
    for algorithm in
        ["round-robin", "least_connections", "random", "weighted", "power_of_two_choices", "adaptive", "sticky"]
    {
        let targets = [dead, backends[0].address, backends[1].address, backends[2].address];
        node.apply(&Setup { upstream: &format!("load-balancing {algorithm}"), ..PLAIN }.config(&targets)).await;
        let mut seen = BTreeSet::new();
        let reaches_three = async || {
            seen.extend(outcomes(&node, 30).await.into_keys());
            (seen.len() >= 3).then_some(())
        };
        covey_testkit::eventually(algorithm, reaches_three).await;
        assert_eq!(Vec::from_iter(seen), ["200 a", "200 b", "200 c"], "{algorithm}");
    }
}

#[tokio::test]
async fn a_hash_goes_by_its_key_and_by_nothing_else() {
    let backends = three().await;
    let node = PLAIN.start(&[backends[0].address]).await;
    for (algorithm, decides) in [
        ("ip_hash", 0),
        ("consistent_hash", 1),
        ("consistent_hash { key \"query:user\" }", 2),
        ("consistent_hash { key \"header:X-Absent\" \"header:X-User\" }", 3),
        ("consistent_hash { key \"cookie:user\" }", 4),
    ] {
        let setup = Setup {
            listener: "trusted-proxies \"127.0.0.1\"",
            upstream: &format!("load-balancing {algorithm}"),
            ..PLAIN
        };
        node.apply(&setup.config(&backends.each_ref().map(|backend| backend.address))).await;
        let mut client = Client::h1(node.http).await;
        for varied in 0..5 {
            let mut reached = BTreeSet::new();
            for value in 0..25 {
                let [ip, path, query, header, cookie] =
                    std::array::from_fn(|part| if part == varied { value } else { 0 });
                let (ip, header, cookie) =
                    (format!("192.0.2.{ip}"), header.to_string(), format!("superuser={value}; user={cookie}"));
                let headers = [("x-forwarded-for", &*ip), ("x-user", &header), ("cookie", &cookie)];
                reached.insert(client.get_with(&format!("/{path}?user={query}"), &headers).await.text());
            }
            assert_eq!(reached.len() > 1, varied == decides, "{algorithm} with part {varied}");
        }
    }
}

#[tokio::test]
async fn a_cookie_has_the_attributes_that_it_is_given_and_is_set_once() {
    let backends = three().await;
    let custom =
        r#"cookie-name "shard"; cookie-ttl "30m"; cookie-path "/app"; cookie-secure false; cookie-same-site "STRICT""#;
    for (options, name, attributes) in [
        ("", "SERVERID", "Path=/; Max-Age=3600; HttpOnly; Secure; SameSite=Lax"),
        (custom, "shard", "Path=/app; Max-Age=1800; SameSite=Strict"),
    ] {
        let setup =
            Setup { listener: "protocol h2c", upstream: &format!("load-balancing sticky {{ {options} }}"), ..PLAIN };
        let node = setup.start(&backends.each_ref().map(|backend| backend.address)).await;
        let mut client = Client::plain(node.http, true).await;
        let first = client.get("/").await;
        let header = first.header("set-cookie").unwrap();
        let (cookie, rest) = header.split_once("; ").unwrap();
        assert_eq!((cookie.split('=').next().unwrap(), rest), (name, attributes));
        for fields in [[("cookie", "a=1"), ("cookie", cookie)], [("cookie", cookie), ("cookie", "a=1")]] {
            let again = client.get_with("/", &fields).await;
            assert_eq!((again.text(), again.header("set-cookie")), (first.text(), None));
        }
    }
}

#[tokio::test]
async fn a_target_at_its_cap_is_passed_over_and_then_requests_wait_and_get_503() {
    let (backend, mut puppet) = puppet().await;
    let capped = format!("target \"{}\" {{ max-requests 1; metadata {{ zone \"east\" }} }}", backend.address);
    let node = Setup { upstream: &capped, ..PLAIN }.start(&[""; 0]).await;
    let (_first, held) = (Raw::open(node.http, GET).await, puppet.request().await);
    assert_eq!(get(node.http, "/").await.outcome(), "503 upstream_at_capacity");
    let shown = target(&node, 0).await;
    assert_eq!(
        json!([shown["connections"], shown["max_requests"], shown["metadata"]]),
        json!([1, 1, { "zone": "east" }])
    );

    let (spare, _) = moody("spare").await;
    node.apply(&Setup { upstream: &capped, ..PLAIN }.config(&[spare.address])).await;
    assert_eq!(outcomes(&node, 4).await, [("200 spare".into(), 4)].into());
    drop(held);
    crate::setup::target_reaches(&node, 1, "connections", 0).await;
}

#[tokio::test]
async fn a_rate_limit_counts_by_its_key_and_says_when_to_come_back() {
    let backend = Backend::named("app").await;
    let node = PLAIN.start(&[backend.address]).await;
    // The second request differs from the first in its address, the third in its path, and the fourth in a header.
    for (key, statuses) in [
        ("client-ip", [200, 200, 429, 429]),
        ("path", [200, 429, 200, 429]),
        ("client_ip_and_path", [200, 200, 200, 429]),
        ("header:X-Key", [200, 200, 429, 200]),
        ("route", [200, 429, 429, 429]),
    ] {
        let route = format!("policies {{ rate-limit {{ requests-per-second 0.01; key \"{key}\" }} }}");
        node.apply(
            &Setup { listener: "trusted-proxies \"127.0.0.1\"", route: &route, ..PLAIN }.config(&[backend.address]),
        )
        .await;
        let (mut client, mut seen) = (Client::h1(node.http).await, Vec::new());
        for (path, headers) in
            [("/", &[][..]), ("/", &[("x-forwarded-for", "192.0.2.1")]), ("/b", &[]), ("//", &[("x-key", "k")])]
        {
            seen.push(client.get_with(path, headers).await.status);
        }
        assert_eq!(seen, statuses, "{key}");
    }
    let refused = get(node.http, "/").await;
    let [wait, limit, remaining, reset] =
        ["retry-after", "x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"]
            .map(|name| refused.header(name).unwrap().parse::<f64>().unwrap());
    assert_eq!((refused.outcome(), limit, remaining), ("429 rate_limited".into(), 0.01, 0.0));
    assert!((60.0..=100.0).contains(&wait) && reset > 1e9);
}

#[tokio::test]
async fn a_rate_limit_filter_is_shared_by_its_routes_and_outlives_a_revision() {
    let config = r#"listeners { listener http { address "127.0.0.1:1" } }
        filters {
            filter strict { type rate-limit; max-rps 0.01; burst 2; status-code 503; message "Slow down" }
            filter watch { type rate-limit; max-rps 0.01; burst 1; on-limit log-only }
        }
        routes {
            route a { matches { path "/a" }; filters watch strict; builtin-handler health }
            route b { filters strict; builtin-handler health }
        }"#;
    let node = serve(config).await;
    assert_eq!([get(node.http, "/a").await.status, get(node.http, "/a").await.status], [200, 200]);
    node.apply(&format!("system {{ route-cache-size 5 }}\n{config}")).await;
    assert_contains(&format!("{:?}", get(node.http, "/b").await), &["status: 503", "Slow down"]);
    assert_eq!(node.metric(r#"covey_rate_limit_exceeded_total{kind="filter",id="watch"}"#).await, Some(1.0));
}
