//! Which route wins, in each dialect.
#![allow(clippy::unwrap_used)]

mod corpus;
mod expressions;
mod kong;
mod matches;
mod properties;
mod shadows;

use covey_config::{Config, Document};
use covey_router::path::resolve_dots;
use covey_router::{Cache, Connection, Request, Router};

/// Routes `r0`, `r1` and so on, with these bodies. `top` is more of the config.
fn config(top: &str, routes: &[impl AsRef<str>]) -> Config {
    let route = |(number, body): (usize, &str)| format!("route r{number} {{ upstream u; {body} }}\n");
    let routes: String = routes.iter().map(AsRef::as_ref).enumerate().map(route).collect();
    let text = format!(
        "{top}\nlisteners {{ listener l address=\"[::]:80\" }}; upstreams {{ upstream u {{ target a:1 }} }}; routes {{ {routes} }}"
    );
    Document::parse("test", text.as_bytes()).unwrap_or_else(|report| panic!("{}", report.draw(false))).config
}

/// `METHOD HOST TARGET`, and then any number of `Name:value`, or of `@sni` for TLS.
fn with_request<T>(line: &str, look: impl FnOnce(&Request<'_>) -> T) -> T {
    let words: Vec<_> = line.split(' ').collect();
    let headers = words[3..]
        .iter()
        .filter_map(|field| field.split_once(':'))
        .map(|(name, value)| (name.to_owned(), value.to_owned()));
    let (sni, (path, query)) =
        (words[3..].iter().find_map(|word| word.strip_prefix('@')), words[2].split_once('?').unwrap_or((words[2], "")));
    let connection = Connection { listener: "l", is_tls: sni.is_some(), sni, ..Connection::default() };
    let method = words[0].parse().unwrap();
    let path = resolve_dots(path.as_bytes());
    let headers = headers.collect::<Vec<_>>();
    look(&Request {
        method: &method,
        host: words[1].as_bytes(),
        path: &path,
        query: query.as_bytes(),
        headers: &headers,
        connection,
    })
}

/// The winner's position and the path that it forwards. The scan, a miss of the cache and a hit must all agree.
fn answer(router: &Router, cache: &mut Cache, request: &Request<'_>) -> Option<(usize, String)> {
    let scanned = router.explain(request).0;
    assert_eq!(
        [router.find(request, cache), router.find(request, cache)],
        [scanned; 2],
        "the index differs from the scan"
    );
    let path = router.rewrite(scanned?, request).map_or(request.path.to_vec(), |rewrite| rewrite.path);
    Some((scanned?.route, String::from_utf8(path).unwrap()))
}

#[track_caller]
fn check_in(top: &str, routes: &[&str], requests: &[(&str, Option<usize>)]) {
    let (router, mut cache) = (Router::new(&config(top, routes)), Cache::new(100));
    for (line, expected) in requests {
        assert_eq!(
            with_request(line, |request| answer(&router, &mut cache, request)).map(|(route, _)| route),
            *expected,
            "{line} in {routes:?}"
        );
    }
}

#[track_caller]
fn check(routes: &[&str], requests: &[(&str, Option<usize>)]) {
    check_in("", routes, requests);
}

/// For one route: the requests that it takes, and those that it does not.
#[track_caller]
fn takes(route: &str, taken: &[&str], left: &[&str]) {
    let taken = taken.iter().map(|line| (*line, Some(0)));
    check(&[route], &taken.chain(left.iter().map(|line| (*line, None))).collect::<Vec<_>>());
}
