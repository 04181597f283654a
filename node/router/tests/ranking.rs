//! Which route wins.
#![allow(clippy::unwrap_used)]

use covey_config::Document;
use covey_router::{Request, Router};

/// `routes` are route bodies, and each request is `METHOD host path` with the position of the route that must win.
fn check(routes: &[&str], requests: &[(&str, Option<usize>)]) {
    let routes: String =
        routes.iter().enumerate().map(|(n, body)| format!("route r{n} {{ upstream u; {body} }}\n")).collect();
    let text = format!(
        "listeners {{ listener l address=\"[::]:1\" }}; upstreams {{ upstream u {{ target a:1 }} }}; routes {{ {routes} }}"
    );
    let router = Router::new(&Document::parse("test", text.as_bytes()).unwrap().config.routes);
    for (request, expected) in requests {
        let [method, host, path] = request.split(' ').collect::<Vec<_>>()[..] else { panic!("{request}") };
        let found =
            router.find(Request { method: &method.parse().unwrap(), host: host.as_bytes(), path: path.as_bytes() });
        assert_eq!(found, *expected, "{request}");
    }
}

#[test]
fn a_path_is_exact_and_a_prefix_is_plain_text() {
    check(
        &[r#"matches { path "/up" }"#, r#"matches { path-prefix "/api" }"#],
        &[
            ("GET h /up", Some(0)),
            ("GET h /up/", None),
            ("GET h /Up", None),
            ("GET h /apiary", Some(1)),
            ("GET h //%61pi", Some(1)),
        ],
    );
}

#[test]
fn hosts_ignore_case_port_and_a_trailing_dot() {
    check(
        &[r#"matches { host "a.test"; host "[::1]" }"#, r#"matches { host "*.b.test" }"#],
        &[
            ("GET A.test.:80 /", Some(0)),
            ("GET [::1] /", Some(0)),
            ("GET [::1]:8080 /", Some(0)),
            ("GET x.B.test /", Some(1)),
            ("GET b.test /", None),
            ("GET .b.test /", None),
            ("GET x.y.b.test /", None),
            ("GET  /", None),
        ],
    );
}

#[test]
fn all_conditions_must_hold() {
    check(
        &[r#"matches { path-prefix "/a"; host "h"; method "PUT" "POST" }"#],
        &[("POST h /a", Some(0)), ("GET h /a", None), ("POST g /a", None), ("POST h /b", None)],
    );
}

#[test]
fn rank_is_priority_then_specificity_then_prefix_length_then_file_order() {
    check(
        &[
            "",
            r#"matches { path-prefix "/a" }"#,
            r#"matches { path-prefix "/a" }"#,
            r#"matches { path-prefix "/a/b" }"#,
            r#"matches { path-prefix "/a"; method "PUT" }"#,
            r#"matches { path "/a/b/c" }"#,
            r#"priority 51; matches { host "vip" }"#,
        ],
        &[
            ("GET h /z", Some(0)),
            ("GET h /a", Some(1)),
            ("GET h /a/b", Some(3)),
            ("PUT h /a/b", Some(4)),
            ("PUT h /a/b/c", Some(5)),
            ("PUT vip /a/b/c", Some(6)),
        ],
    );
}
