//! `kong` routes.

use covey_router::{Cache, Router};

use crate::{answer, check, check_in, config, takes, with_request};

fn kong<const N: usize>(blocks: [&str; N]) -> [String; N] {
    blocks.map(|block| format!("kong {{ {block} }}"))
}

/// Each block outranks the next for `request`, whichever stands first in the file.
#[track_caller]
fn ranks(order: &str, request: &str, blocks: &[&str]) {
    for pair in blocks.windows(2) {
        let [winner, loser] = kong([pair[0], pair[1]]);
        let top = format!("routing {{ kong-order {order} }}");
        check_in(&top, &[&loser], &[(request, Some(0))]);
        check_in(&top, &[&loser, &winner], &[(request, Some(1))]);
    }
}

#[test]
fn routes_rank_as_kong_runs() {
    ranks(
        "actual",
        "GET a.b.test:80 /ab x:1 y:2",
        &[
            r#"expression "http.path ^= \"/\""; priority 2"#,
            r#"expression "http.path ^= \"/\""; priority 1"#,
            r#"methods GET; paths "/"; hosts "*.test""#,
            r#"methods GET; hosts a.b.test"#,
            r#"headers { x 1; y 2 }; methods GET"#,
            r#"headers { x 1 }; methods GET"#,
            r#"methods GET; paths "~/a"; regex-priority 1"#,
            r#"methods GET; paths "~/ab""#,
            r#"methods GET; paths "~/ab"; regex-priority -1"#,
            r#"methods GET; paths "/ab""#,
            r#"hosts "a.b.test:80""#,
            r#"hosts a.b.test"#,
            r#"paths "/a""#,
            r#"hosts "*.test:80""#,
            r#"hosts "*.b.test""#,
            r#"hosts "*.test""#,
            "methods GET",
        ],
    );
}

#[test]
fn routes_can_rank_as_kongs_manual_says() {
    ranks(
        "documented",
        "GET a.test /ab",
        &["methods GET", r#"hosts "*.test"; paths "/ab""#, r#"paths "/ab""#, r#"paths "/a""#],
    );
    ranks("actual", "GET a.test /ab", &[r#"hosts "*.test"; paths "/ab""#, r#"paths "/ab""#, "methods GET"]);
}

#[test]
fn each_path_ranks_by_itself_and_one_wildcard_demotes_all_hosts() {
    let [two, middle] = kong([r#"paths "/a" "/a/b/c""#, r#"paths "/a/b""#]);
    check(&[&two, &middle], &[("GET h /a/b/c", Some(0)), ("GET h /a/b", Some(1)), ("GET h /a", Some(0))]);
    ranks("actual", "GET a.test /", &["hosts a.test", r#"hosts a.test "*.other""#]);
}

#[test]
fn at_equal_priority_kong_routes_follow_the_others() {
    let [strong] = kong([r#"methods GET; hosts h; paths "/a""#]);
    check(&[&strong, ""], &[("GET h /a", Some(1))]);
    check(&[&format!("priority 51; {strong}"), ""], &[("GET h /a", Some(0))]);
}

#[test]
fn conditions_follow_kong() {
    let [hosts, ports, headers, paths, snis] = kong([
        r#"hosts "*.Example.com" "shop.*" "[::1]""#,
        r#"hosts "a.test:80" "b.test:81""#,
        r#"headers { X-Env "Prod" "~*^te\\S+$" }"#,
        r#"paths "/a b" "~/v\\d+$""#,
        r#"snis "a.test" "*.b.test""#,
    ]);
    takes(
        &hosts,
        &["GET a.b.EXAMPLE.com:9 /", "GET shop.co.uk /", "GET [::1]:80 /"],
        &["GET example.com /", "GET shop /"],
    );
    takes(&ports, &["GET a.test /", "GET b.test:81 /"], &["GET a.test:81 /", "GET b.test /"]);
    takes(&headers, &["GET h / x_env:PROD", "GET h / X-Env:no X-Env:TEST"], &["GET h / X-Env:prod,test", "GET h /"]);
    takes(&paths, &["GET h /a%20bc", "GET h //v12"], &["GET h /x/v1", "GET h /a%20b%FF"]);
    takes(&snis, &["GET h / @a.test", "GET h / @x.b.test", "GET h /"], &["GET h / @c.test"]);
    takes(r#"kong { expression "http.path ^= \"/\""; protocols http }"#, &["GET h /"], &["GET h / @h"]);
}

#[test]
fn the_forwarded_path_is_stripped_joined_and_normalised() {
    for (block, sent, forwarded) in [
        (r#"paths "/r""#, "/r/x/", "/x/"),
        (r#"paths "/r""#, "/r", "/"),
        (r#"paths "/r"; strip-path #false; service-path "/s/""#, "/r/x", "/s/r/x"),
        (r#"paths "/r"; service-path "/s""#, "/rx", "/s/x"),
        (r#"paths "/r"; service-path "/s""#, "/r/", "/s/"),
        (r#"paths "/r"; service-path "/s/""#, "/r", "/s"),
        (r#"paths "/r"; service-path "/s""#, "/r../x", "/s/x"),
        (r#"paths "/r"; service-path "/s""#, "/r%2e%2e", "/s"),
        (r#"paths "/r"; service-path "/s""#, "/r/%%32e%%32e/x", "/s/%252e%252e/x"),
        (r#"paths "~/r/\\d+""#, "/r/12/x", "/x"),
        (r#"hosts h; service-path "/é %41""#, "//%61/b%20%c3%a9%2f", "/%C3%A9%20%41/a/b%20%C3%A9%2F"),
        (r#"paths "/r"; protocols grpc"#, "/r/x", "/r/x"),
        (r#"expression "http.method == \"GET\" && (http.path ^= \"/x\" || http.path ^= \"/r\")""#, "/r/x", "/x"),
        (r#"expression "http.path =^ \".js\"""#, "/r/x.js", "/r/x.js"),
    ] {
        let router = Router::new(&config("", &kong([block])));
        let found = with_request(&format!("GET h {sent}"), |request| answer(&router, &mut Cache::new(0), request));
        assert_eq!(found.unwrap().1, forwarded, "{sent} by {block}");
    }
}
