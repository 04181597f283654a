//! The cases of Kong's own test suite, by way of the import. They are read from the folder in `COVEY_CORPUS`.

use covey_config::Document;
use covey_router::{Cache, Router};
use serde_json::{Value, json};

use crate::{answer, with_request};

fn rows(file: &str) -> Option<Vec<Value>> {
    let Some(folder) = std::env::var_os("COVEY_CORPUS") else {
        eprintln!("skipped: COVEY_CORPUS is not set");
        return None;
    };
    serde_json::from_slice(&std::fs::read(std::path::Path::new(&folder).join("kong").join(file)).unwrap()).unwrap()
}

/// The name of the route that takes `request`, and the path that it forwards.
fn kongs_answer(service_path: &Value, routes: &Value, request: &Value) -> (Value, Value) {
    let file = json!({ "_format_version": "3.0", "services": [{ "name": "s", "host": "s.test", "path": service_path, "routes": routes }] });
    let import = covey_config::kong::import("case", file.to_string().as_bytes(), &[], &|_| None).unwrap();
    let config = Document::parse("imported", import.kdl.as_bytes()).unwrap().config;
    let mut headers = Vec::new();
    for (name, values) in request["headers"].as_object().into_iter().flatten() {
        let values = values.as_array().map_or(std::slice::from_ref(values), |values| values);
        headers.extend(values.iter().map(|value| (name.clone(), value.as_str().unwrap().to_owned())));
    }
    let line = ["method", "host", "path"].map(|part| request[part].as_str().unwrap()).join(" ");
    let found = with_request(&line, |request| {
        answer(&Router::new(&config), &mut Cache::new(1), &covey_router::Request { headers: &headers, ..*request })
    });
    found.map(|(route, path)| (json!(*config.routes[route].id), json!(path))).unwrap_or_default()
}

#[test]
fn every_request_takes_the_route_that_kong_gives_it() {
    let Some(cases) = rows("cases.json") else { return };
    let requests: Vec<_> = cases
        .iter()
        .flat_map(|case| case["requests"].as_array().unwrap().iter().map(move |request| (case, request)))
        .collect();
    for (case, request) in &requests {
        let (route, path) = kongs_answer(&json!("/"), &case["routes"], request);
        assert_eq!(
            (&route, &path),
            (&request["expect"], request.get("upstream_path").unwrap_or(&path)),
            "{} {request}",
            case["name"]
        );
    }
    assert_eq!(requests.len(), 192);
}

#[test]
fn every_path_is_joined_as_kong_joins_it() {
    let Some(rows) = rows("path_join.json") else { return };
    for row in &rows {
        let routes =
            json!([{ "name": "r", "hosts": ["h"], "paths": [row["route_path"]], "strip_path": row["strip_path"] }]);
        let request = json!({ "method": "GET", "host": "h", "path": row["path"] });
        assert_eq!(kongs_answer(&row["service_path"], &routes, &request).1, row["upstream_path"], "{row}");
    }
    assert_eq!(rows.len(), 106);
}
