//! `matches` routes.

use covey_router::{Cache, Router, specificity};

use crate::{check, check_in, config, takes, with_request};

#[test]
fn a_path_is_exact_and_a_prefix_is_plain_text() {
    takes(
        r#"matches { path "/api/health" }"#,
        &["GET h /api/health", "GET h //api/%68ealth?x"],
        &["GET h /api/health/", "GET h /api/healthcheck", "GET h /API/health"],
    );
    takes(r#"matches { path "/a"; path "/b" }"#, &["GET h /a", "GET h /b"], &["GET h /c"]);
    takes(
        r#"matches { path-prefix "/api/" }"#,
        &["GET h /api/", "GET h /api/users", "GET h /api/users/123"],
        &["GET h /apiv2/users", "GET h /api%2F"],
    );
    takes(r#"matches { path-prefix "/api" }"#, &["GET h /apiary"], &["GET h /api/../b"]);
}

#[test]
fn a_path_regex_matches_anywhere_unless_anchored() {
    for (regex, taken, left) in [
        (
            "/users/[0-9]+/profile",
            &["/users/123/profile", "/users/456/profile", "/v1/users/7/profile/x"][..],
            "/users/abc/profile",
        ),
        ("/api/v[0-9]+/.*", &["/api/v2/", "/api/v10/x"], "/api/vx/"),
        ("/users/[0-9]+", &["/users/7"], "/users/me"),
        ("/.*/health", &["/a/b/health"], "/health"),
        ("/[a-z]{2}/.*", &["/de/x"], "/deu/x"),
        ("^/-/health$", &["/-/health"], "/x/-/health"),
        ("/users/.*?/profile/.*", &["/users/a/b/profile/"], "/users/profile/"),
    ] {
        for (path, expected) in taken.iter().map(|path| (*path, Some(0))).chain([(left, None)]) {
            check(&[&format!("matches {{ path-regex {regex:?} }}")], &[(&format!("GET h {path}"), expected)]);
        }
    }
}

#[test]
fn hosts_ignore_case_port_and_a_trailing_dot() {
    takes(
        r#"matches { host "api.example.com"; host "[::1]" }"#,
        &["GET API.example.com.:80 /", "GET [::1] /", "GET [::1]:8080 /"],
        &["GET  /"],
    );
    takes(
        r#"matches { host "*.example.com" }"#,
        &["GET api.example.com /", "GET WWW.Example.com /"],
        &["GET example.com /", "GET deep.sub.example.com /", "GET .example.com /"],
    );
    takes(
        r#"matches { host-regex "^(api|WWW)\\.example\\.(com|io)$" }"#,
        &["GET api.example.io:8 /", "GET www.example.com /"],
        &["GET cdn.example.com /"],
    );
}

#[test]
fn methods_headers_and_query_parameters() {
    takes(r#"matches { method "GET" "post" }"#, &["GET h /", "POST h /"], &["PUT h /", "DELETE h /"]);
    takes(r#"matches { header "Authorization" }"#, &["GET h / authorization:"], &["GET h /"]);
    for header in [r#""X-Api-Version" value="2""#, r#""X-Api-Version" 2"#, r#"{ name "X-Api-Version"; value "2" }"#] {
        let taken = ["GET h / X-Api-Version:2", "GET h / x-api-version:1 x-api-version:2"];
        takes(
            &format!("matches {{ header {header} }}"),
            &taken,
            &["GET h / X-Api-Version:1", "GET h /", "GET h / X_Api_Version:2"],
        );
    }
    takes(
        r#"matches { query-param "debug" }"#,
        &["GET h /api?debug=true", "GET h /api?debug=", "GET h /api?a&debug"],
        &["GET h /api?other=value", "GET h /api?debugger"],
    );
    takes(
        r#"matches { query-param "version" value="2" }"#,
        &["GET h /api?version=2", "GET h /api?%76ersion=%32"],
        &["GET h /api?version=1"],
    );
    takes(r#"matches { query-param "q" "a b+" }"#, &["GET h /?q=a+b%2B"], &["GET h /?q=a+b+"]);
}

#[test]
fn all_conditions_must_hold() {
    takes(
        r#"matches { path-prefix "/admin/"; method "GET" "POST"; header "X-Admin-Token"; host "admin.example.com" }"#,
        &["POST admin.example.com /admin/x X-Admin-Token:t"],
        &[
            "POST admin.example.com /other X-Admin-Token:t",
            "PUT admin.example.com /admin/x X-Admin-Token:t",
            "POST admin.example.com /admin/x",
            "POST example.com /admin/x X-Admin-Token:t",
        ],
    );
}

#[test]
fn priorities_have_names_and_conditions_have_scores() {
    let named =
        ["priority critical", "priority \"high\"", "priority normal", "", "priority low", "priority background"];
    assert_eq!(
        config("", &named).routes.iter().map(|route| route.priority).collect::<Vec<_>>(),
        [1000, 100, 50, 50, 10, 1]
    );
    for (conditions, score) in [
        ("path \"/a\"", 1000),
        ("path-regex a", 500),
        ("path-prefix \"/a\"", 100),
        ("host a; host b", 50),
        ("header a b", 30),
        ("header a", 20),
        ("query-param a b", 25),
        ("query-param a", 15),
        ("method GET PUT", 10),
        ("path \"/api/users\"; method GET", 1010),
        ("path-prefix \"/api/\"; method GET", 110),
        ("path-regex a; path-prefix \"/a\"; method GET", 610),
        ("header a; header b", 40),
    ] {
        assert_eq!(specificity(&config("", &[format!("matches {{ {conditions} }}")]).routes[0]), score, "{conditions}");
    }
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
    check(
        &[
            r#"priority 50; matches { path-prefix "/api/" }"#,
            r#"priority 80; matches { path-prefix "/api/users" }"#,
            r#"priority 90; matches { path-regex "/api/users/[0-9]+" }"#,
            r#"priority 100; matches { path-regex "/users/[0-9]+/profile" }"#,
            r#"priority 1; matches { path-prefix "/" }"#,
        ],
        &[
            ("GET h /api/users/1/profile", Some(3)),
            ("GET h /api/users/123", Some(2)),
            ("GET h /api/users", Some(1)),
            ("GET h /api/x", Some(0)),
            ("GET h /", Some(4)),
        ],
    );
}

#[test]
fn a_default_route_takes_only_what_no_other_does() {
    let routes = ["", r#"priority background; matches { path "/low" }"#, r#"matches { path "/own" }"#];
    check_in("routing { default-route r0 }", &routes, &[("GET h /low", Some(1)), ("GET h /x", Some(0))]);
    check_in(
        "routing { default-route r1 }",
        &routes[1..],
        &[("GET h /own", Some(1)), ("GET h /x", Some(1)), ("GET h /low", Some(0))],
    );
}

#[test]
fn the_cache_evicts_the_least_recently_used_and_counts() {
    let (router, mut cache) = (Router::new(&config("", &[r#"matches { path "/a" }"#, ""])), Cache::new(2));
    let long = format!("/{}", "x".repeat(600));
    for path in ["/a", "/b", "/a?1", "/c", "/a?2", "/b", &long, &long] {
        with_request(&format!("GET h {path}"), |request| router.find(request, &mut cache));
    }
    let stats = cache.stats();
    assert_eq!((stats.entries, stats.hits, stats.misses, stats.evictions, stats.hits_by_route), (2, 2, 6, 2, vec![2]));
}
