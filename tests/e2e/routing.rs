//! Routing as a running node and the commands show it.

use covey_testkit::{Authority, Backend, Client, Node, free_address, get, run};
use serde_json::{Value, json};

use crate::setup::{COVEY, PLAIN, Setup, assert_contains, serve};

const ROUTES: &str = r#"
system { worker-threads 1; route-cache-size 2 }
routing { default-route "default" }
listeners { listener "http" { address "127.0.0.1:1" } }
routes {
    route "beta" { priority 200; matches { path-prefix "/api/"; header "X-Beta" "1" }; builtin-handler "version" }
    route "api-users" {
        priority 100
        matches { path-prefix "/api/"; path-regex "/users/[0-9]+"; method "GET" }
        upstream "user-service"
    }
    route "api-catchall" { matches { path-prefix "/api/" }; builtin-handler "health" }
    route "default" { builtin-handler "not-found" }
}
upstreams { upstream "user-service" { target "127.0.0.1:2" } }
"#;

async fn offline(arguments: &str) -> String {
    let folder = Node::new(COVEY, "unused");
    let file = folder.write("covey.kdl", ROUTES);
    let output = COVEY.run(&[arguments.split(' ').collect(), vec!["--config", file.to_str().unwrap()]].concat()).await;
    assert_eq!(output.code, 0, "{output:?}");
    output.stdout
}

#[tokio::test]
async fn route_test_shows_the_winner_and_what_each_earlier_route_failed() {
    let expected = "Matched route: api-users
  Priority: 100
  Specificity: 610
  Upstream: user-service
  Upstream path: /api/users/123

Evaluated routes:
  1. beta (pri=200, spec=130) ✗ failed header \"X-Beta\" \"1\"
  2. api-users (pri=100, spec=610) ✓ MATCHED
  3. api-catchall (pri=50, spec=100) - (not evaluated)
";
    assert_eq!(offline("route-test --method get --host api.example.com --path /x/../api/users/123?a").await, expected);

    let outcome: Value =
        serde_json::from_str(&offline("route-test --json --path /api/ --header X-Beta:1").await).unwrap();
    assert_eq!(
        json!([outcome["route"], outcome["priority"], outcome["specificity"], outcome["upstream"]]),
        json!(["beta", 200, 130, null])
    );
    let outcome: Value = serde_json::from_str(&offline("route-test --json --path /other").await).unwrap();
    assert_eq!(
        json!([outcome["route"], outcome["default"], outcome["evaluated"][2]["failed"]]),
        json!(["default", true, ["path-prefix \"/api/\""]])
    );

    let compiled = [
        "2. api-users\n   Priority: 100\n   Specificity: 610",
        "path-regex \"/users/[0-9]+\"\n     method \"GET\"",
        "4. default (default)",
    ];
    assert_contains(&offline("routes --compiled").await, &compiled);
}

#[tokio::test]
async fn the_cache_never_answers_for_a_header_and_is_cleared_by_a_revision() {
    let node = serve(ROUTES).await;
    let mut client = Client::h1(node.http).await;
    for _ in 0..3 {
        assert_eq!(client.get("/api/x").await.json()["status"], "healthy");
        assert_eq!(client.get_with("/api/x", &[("x-beta", "1")]).await.json()["name"], "covey");
    }
    for path in ["/a", "/b"] {
        assert_eq!(client.get(path).await.outcome(), "404 not_found");
    }
    let stats = [
        "Route Cache Statistics:",
        "Entries: 2/2",
        "Hit Rate: 62.5%",
        "Evictions: 1",
        "1. beta: 3 hits\n  2. api-catchall: 2 hits",
    ];
    assert_contains(&node.cli(&["stats", "routes"]).await.stdout, &stats);

    node.apply(
        &ROUTES
            .replace("routing { default-route \"default\" }", "")
            .replace("\"default\" {", "\"default\" { matches { path \"/a\" };"),
    )
    .await;
    assert_contains(&node.cli(&["stats", "routes", "--json"]).await.stdout, &["\"entries\": 0", "\"hits\": 0"]);
    assert_eq!(client.get("/b").await.outcome(), "404 no_route");
    let unmatched = node.cli(&["route-test", "--path", "/b", "--json"]).await;
    assert_eq!((unmatched.code, unmatched.stdout.contains("\"route\": null")), (0, true));
}

#[tokio::test]
async fn validate_warns_of_a_route_that_can_never_win() {
    let folder = Node::new(COVEY, "unused");
    let file = folder.write("covey.kdl", ROUTES.replace("; header \"X-Beta\" \"1\"", ""));
    let output = COVEY.run(&["validate", file.to_str().unwrap()]).await;
    assert_eq!(output.code, 0);
    assert_contains(
        &output.stderr,
        &["warning: route \"api-users\" can never win: route \"beta\" ranks above it", "covey.kdl:7:11"],
    );
}

#[tokio::test]
async fn apply_fills_in_variables_and_includes_where_it_runs() {
    let (backend, node) = (Backend::named("app").await, PLAIN.start(&[free_address()]).await);
    let setup = Setup {
        listener: "default-route main",
        route: "matches { path \"/none\" }; policies { rewrite-path \"/index.html\" }",
        ..PLAIN
    };
    node.write("conf/a.kdl", "observability { logging { format \"${FORMAT:-json}\" } }");
    node.write("conf/b.kdl", setup.config(&["${BACKEND}"]));
    let mut apply = COVEY.command(&["apply", node.path("conf").to_str().unwrap(), "--admin", &node.admin.to_string()]);
    apply.env("BACKEND", backend.address.to_string());
    assert_eq!(run(apply).await.code, 0);

    assert_eq!(
        (get(node.http, "/any?q").await.outcome(), backend.last().target()),
        ("200 app".into(), "/index.html?q")
    );
    assert_contains(&node.cli(&["config"]).await.stdout, &[&backend.address.to_string()]);
    node.logs(r#""message":"serving revision 2""#).await;
}

#[tokio::test]
async fn an_imported_kong_file_runs_as_it_is() {
    let backend = Backend::named("app").await;
    let folder = Node::new(COVEY, "unused");
    let authority = Authority::generate();
    let yaml = format!(
        "_format_version: '3.0'
services:
- name: app
  url: http://{}/base
  routes:
  - {{ name: stripped, paths: [/s] }}
  - {{ name: kept, paths: [/k], strip_path: false, preserve_host: true }}
  - {{ name: secure, paths: [/secure], protocols: [https], snis: [a.test] }}
  - {{ name: moved, paths: [/moved], protocols: [https], https_redirect_status_code: 308 }}
plugins:
- name: bot-detection",
        backend.address
    );
    let file = folder.write("kong.yml", yaml);
    let refused = COVEY.run(&["import", "kong", file.to_str().unwrap()]).await;
    assert_eq!((refused.code, &*refused.stdout), (1, ""));
    assert_contains(&refused.stderr, &["the plugin bot-detection is unsupported", "kong.yml:11:9"]);
    let kdl = COVEY.run(&["import", "kong", file.to_str().unwrap(), "--skip-plugin", "bot-detection"]).await.stdout;
    let node = serve(&kdl).await;

    let mut client = Client::h1(node.http).await;
    for (path, told) in [
        ("/s//a%20b?q=%41", json!(["/base/a%20b?q=%41", backend.address.to_string(), "shop.test:81", "/s"])),
        ("/k/x", json!(["/base/k/x", "shop.test:81", "shop.test:81", null])),
    ] {
        assert_eq!(client.get_with(path, &[("host", "shop.test:81")]).await.header("x-frame-options"), None);
        let seen = backend.last();
        assert_eq!(
            json!([
                seen.target(),
                seen.header("host"),
                seen.header("x-forwarded-host"),
                seen.header("x-forwarded-prefix")
            ]),
            told
        );
    }
    assert_eq!(client.get_with("/secure", &[("x-forwarded-proto", "https")]).await.outcome(), "426 https_required");
    let moved = client.get_with("/moved?q", &[("host", "shop.test:81")]).await;
    assert_eq!((moved.status, moved.header("location").unwrap()), (308, "https://shop.test/moved?q".into()));

    let (port, [a, b]) = (free_address(), ["a.test", "b.test"].map(|name| authority.issue(name)));
    node.apply(&format!(
        "{kdl}listeners {{ listener tls {{ address \"{port}\"; tls {{ {}; sni {{ {} }} }} }} }}",
        a.kdl(),
        b.kdl()
    ))
    .await;
    for (name, target) in [("a.test", "/base"), ("b.test", "/base/ecure")] {
        let (mut client, ()) =
            Client::tls(port, name, authority.client(rustls::ALL_VERSIONS, None), |_| ()).await.unwrap();
        assert_eq!((client.get("/secure").await.status, backend.last().target()), (200, target));
    }
}
