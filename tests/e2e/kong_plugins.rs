//! A Kong file with plugins, imported and served.

use covey_testkit::{Backend, Client, Node, full, request};
use http::Response;
use serde_json::json;

use crate::auth::{SECRET, from_now, hs256};
use crate::setup::COVEY;

const FILE: &str = r#"
_format_version: "3.0"
_plugin_configs:
  usual: { claims_to_verify: [exp], key_claim_name: kid }
consumers:
  - { username: alice, custom_id: a-1, keyauth_credentials: [{ key: key-a }] }
  - { username: bob, id: b-2, jwt_secrets: [{ key: bobs, secret: SECRET }] }
keyauth_credentials:
  - { consumer: b-2, key: key-b }
plugins:
  - { name: prometheus, config: { per_consumer: true } }
  - { name: correlation-id, config: { header_name: X-Trace, echo_downstream: true } }
  - { name: rate-limiting, config: { hour: 2, day: 1000, policy: redis } }
services:
  - name: app
    url: http://BACKEND
    plugins:
      - { name: cors, config: { origins: [a.test, 'https://.*\.b\.test'] } }
      - { name: request-size-limiting, config: { allowed_payload_size: 4, size_unit: bytes } }
    routes:
      - { name: open, paths: [/open] }
      - name: keyed
        paths: [/keyed]
        plugins: [{ name: key-auth, config: { key_names: [X-Key], hide_credentials: true } }]
      - name: signed
        paths: [/signed]
        plugins:
          - { name: jwt, _config: usual, config: { key_claim_name: iss } }
          - { name: rate-limiting, config: { second: 1000, limit_by: ip } }
          - name: request-transformer
            config:
              remove: { headers: [A] }
              rename: { headers: ["B:C"] }
              replace: { headers: ["C:2", "D:2"] }
              add: { headers: ["C:3", "E:a:b"] }
              append: { headers: ["E:4"] }
          - { name: response-transformer, config: { remove: { headers: [X-Internal] } } }
"#;

#[tokio::test]
async fn each_plugin_that_is_imported_does_its_work() {
    let backend = Backend::answering(|_| Response::builder().header("x-internal", "1").body(full("")).unwrap()).await;
    let node = Node::new(COVEY, "solo");
    let file = node.write("kong.yml", FILE.replace("BACKEND", &backend.address.to_string()).replace("SECRET", SECRET));
    let imported = COVEY.run(&["import", "kong", file.to_str().unwrap()]).await;
    assert_eq!((imported.code, &*imported.stderr), (0, ""));
    let node = node.serve_alone(&imported.stdout).await;
    let get = async |path: &str, headers: &[(&str, &str)]| Client::h1(node.http).await.get_with(path, headers).await;
    let upstream_got = |names: &[&str]| json!(Vec::from_iter(names.iter().map(|name| backend.last().header(name))));

    // Each consumer has its own count, and a client cannot claim another's.
    assert_eq!(get("/keyed", &[]).await.status, 401);
    for expected in [200, 200, 429] {
        assert_eq!(get("/keyed", &[("x-key", "key-a")]).await.status, expected);
    }
    assert_eq!(upstream_got(&["x-consumer-username", "x-consumer-custom-id", "x-key"]), json!(["alice", "a-1", null]));
    assert_eq!(get("/keyed?X-Key=key-b", &[]).await.status, 200);
    for (name, expected) in [("x", 200), ("y", 200), ("z", 429)] {
        assert_eq!(get("/open", &[("x-consumer-username", name)]).await.status, expected);
    }

    let signed = |claims| format!("/signed?jwt={}", hs256(SECRET, claims));
    for claims in [json!({ "iss": "bobs" }), json!({ "iss": "other", "exp": from_now(600) })] {
        assert_eq!(get(&signed(claims), &[]).await.status, 401);
    }
    let path = signed(json!({ "iss": "bobs", "exp": from_now(600) }));
    for (origin, is_allowed) in [("https://a.test", true), ("https://x.b.test", true), ("https://c.test", false)] {
        let reply = get(&path, &[("origin", origin), ("a", "1"), ("b", "1")]).await;
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin").is_some(), reply.header("x-internal")),
            (200, is_allowed, None)
        );
        assert_eq!(
            upstream_got(&["a", "b", "c", "d", "e", "x-consumer-id", "x-trace"]),
            json!([null, null, "2", null, "a:b | 4", "b-2", reply.header("x-trace").unwrap()])
        );
    }
    assert_eq!(get(&path, &[("x-trace", "mine")]).await.header("x-trace").unwrap(), "mine");
    assert_eq!(
        Client::h1(node.http).await.fetch(request(&format!("POST {path}"), &[], full("12345"))).await.status,
        413
    );
}
