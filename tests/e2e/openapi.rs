//! The OpenAPI description has every route of the admin API, and each answers as it says.

use std::collections::BTreeSet;

use covey_testkit::{Backend, Cluster, free_address, get};
use serde_json::Value;

use crate::setup::{COVEY, PLAIN, Setup, call};

const ROUTERS: [&str; 2] =
    [include_str!("../../node/src/admin/mod.rs"), include_str!("../../node/src/admin/upstreams.rs")];

fn resolved<'a>(description: &'a Value, part: &'a Value) -> &'a Value {
    part["$ref"].as_str().map_or(part, |reference| description.pointer(&reference[1..]).unwrap())
}

/// An object must have exactly the properties that are listed, bar those that `required` leaves out.
fn check(description: &Value, schema: &Value, value: &Value, place: &str) {
    let schema = resolved(description, schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(
        schema["type"] == kind || schema["type"].as_array().is_some_and(|kinds| kinds.contains(&kind.into())),
        "{place} is {value}"
    );
    assert!(schema["enum"].as_array().is_none_or(|values| values.contains(value)), "{place} is {value}");
    value.as_array().into_iter().flatten().for_each(|item| check(description, &schema["items"], item, place));
    let Some(object) = value.as_object() else { return };
    for (name, member) in object {
        let inner = schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
        check(description, inner, member, &format!("{place}.{name}"));
    }
    let listed = schema["properties"].as_object().into_iter().flat_map(|all| all.keys());
    for name in listed
        .filter(|name| schema["required"].as_array().is_none_or(|required| required.contains(&name.as_str().into())))
    {
        assert!(object.contains_key(name), "{place} lacks {name}");
    }
}

#[tokio::test]
async fn every_route_is_described_and_answers_as_described() {
    let backend = Backend::named("app").await;
    let upstream = format!(
        "discovery consul {{ address \"{}\"; service s }}; tls {{ insecure-skip-verify #true }}",
        free_address()
    );
    let config = Setup {
        upstream: &upstream,
        top: "routes { route up { matches { path \"/up\" }; builtin-handler health } }",
        ..PLAIN
    }
    .config(&[backend.address]);
    let cluster = Cluster::serving(COVEY, &config).await;
    let (admin, target) =
        (cluster.nodes[0].admin, format!(r#"{{"upstream": "app", "address": "{}"}}"#, backend.address));
    let description: Value = serde_saphyr::from_str(&get(admin, "/admin/openapi.yaml").await.text()).unwrap();
    let snapshot = get(admin, "/admin/snapshot").await.text();
    let mut client = covey_testkit::Client::h1(cluster.nodes[0].http).await;
    let _ = (client.get("/up").await, client.get("/up").await);

    let (entry, mut called) = ("/admin/config/{kind}/{id}", BTreeSet::new());
    let reads = [
        "/",
        "/dashboard/{file}",
        "/admin/overview",
        "/-/health",
        "/-/ready",
        "/-/metrics",
        "/-/version",
        "/admin/cluster",
        "/admin/stats/routes",
        "/admin/config",
        "/admin/snapshot",
        "/admin/openapi.yaml",
    ];
    for (method, path, body, status) in reads.map(|path| ("GET", path, "", 200)).into_iter().chain([
        ("PUT", "/admin/config", &*config, 200),
        ("PUT", "/admin/config", "nonsense", 400),
        ("GET", entry, "", 404),
        ("PUT", entry, "route x { matches { path \"/x\" }; upstream app }", 200),
        ("GET", entry, "", 200),
        ("POST", "/admin/route-test", "{\"path\": \"/x\"}", 200),
        ("POST", "/admin/route-test", "{\"path\": \"x\"}", 400),
        ("POST", "/admin/plan", &config, 200),
        ("DELETE", entry, "", 200),
        ("POST", "/admin/rollback", "{\"revision\": 2}", 200),
        ("POST", "/admin/targets/drain", &target, 200),
        ("GET", "/admin/upstreams", "", 200),
        ("POST", "/admin/targets/enable", &target, 200),
        ("POST", "/admin/cookie-key/rotate", "", 200),
        ("PUT", "/admin/snapshot", &snapshot, 409),
        ("GET", "/admin/history", "", 200),
        ("POST", "/admin/leader/transfer", "", 200),
        ("DELETE", "/admin/members/{name}", "", 200),
    ]) {
        let line = format!(
            "{method} {}",
            path.replace("{kind}/{id}", "route/x").replace("{name}", "n2").replace("{file}", "main.js")
        );
        let reply = call(admin, &line, &[], body).await;
        let responses = &description["paths"][path][method.to_lowercase()]["responses"];
        assert_eq!(reply.status, status, "{line}: {}", reply.text());
        let content_type = reply.header("content-type").unwrap();
        let schema = &resolved(&description, responses.get(status.to_string()).unwrap_or(&responses["default"]))["content"]
            [content_type.split(';').next().unwrap()]["schema"];
        check(
            &description,
            schema,
            &if content_type == "application/json" { reply.json() } else { reply.text().into() },
            &line,
        );
        called.insert(format!("{} {path}", method.to_lowercase()));
    }

    let paths = description["paths"].as_object().unwrap();
    let operations = paths.iter().flat_map(|(path, item)| {
        item.as_object()
            .unwrap()
            .keys()
            .filter(|key| *key != "parameters")
            .map(move |method| format!("{method} {path}"))
    });
    assert_eq!(BTreeSet::from_iter(operations), called);
    let routed =
        ROUTERS.iter().flat_map(|source| source.split(".route(").skip(1)).map(|rest| rest.split('"').nth(1).unwrap());
    assert_eq!(BTreeSet::from_iter(routed), paths.keys().map(String::as_str).collect());
    for (path, item) in paths {
        let allowed =
            call(admin, &format!("PATCH {}", path.replace(['{', '}'], "")), &[], "").await.header("allow").unwrap();
        assert!(
            allowed
                .split(',')
                .filter(|method| *method != "HEAD")
                .all(|method| item.get(method.to_lowercase()).is_some()),
            "{path}: {allowed}"
        );
    }
}
