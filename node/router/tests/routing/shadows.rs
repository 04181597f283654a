//! Routes that can never win.

use covey_router::Router;

use crate::config;

#[test]
fn a_route_is_shadowed_only_if_every_request_for_it_goes_elsewhere() {
    for (above, below, is_shadowed) in [
        ("", "path \"/a\"", true),
        ("path-prefix \"/\"", "host a", true),
        ("path-prefix \"/a\"", "path-prefix \"/ab\"; method GET", true),
        ("path-prefix \"/a\"", "path-regex \"^/a/[0-9]\"", true),
        ("path-regex \"b+\"", "path \"/abb\"", true),
        ("path-regex \"[0-9]x\"", "path-regex \"[0-9]x\"", true),
        ("host \"*.test\"; method GET PUT", "host a.test; method PUT", true),
        ("header A", "header a 1; query-param q", true),
        ("path-prefix \"/ab\"", "path-prefix \"/a\"", false),
        ("path-prefix \"/a\"", "path-regex \"/a/[0-9]\"", false),
        ("path \"/a\"", "path \"/a\"; path \"/b\"", false),
        ("host \"*.test\"", "host a.b.test", false),
        ("method GET", "method GET PUT", false),
        ("header a 1", "header a", false),
    ] {
        let routes = [format!("matches {{ {below} }}"), format!("priority high; matches {{ {above} }}")];
        assert_eq!(
            Router::new(&config("", &routes)).shadowed(),
            Vec::from_iter(is_shadowed.then_some((0, 1))),
            "{below} under {above}"
        );
    }
    assert_eq!(Router::new(&config("", &["", "kong { paths \"/a\" }"])).shadowed(), [(1, 0)]);
}
