//! The first line is a path, and the rest an expression. If that loads, the index agrees with a scan.
#![no_main]

use covey_config::{Document, quote};
use covey_router::{Cache, Connection, Request, Router};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (path, expression) = text.split_once('\n').unwrap_or(("", text));
    let route = format!("route r {{ builtin-handler health; kong {{ expression {} }} }}", quote(expression));
    if let Ok(document) = Document::parse(
        "fuzz",
        format!("listeners {{ listener l address=\"[::]:1\" }}; routes {{ {route} }}").as_bytes(),
    ) {
        let (router, path, headers) =
            (Router::new(&document.config), format!("/{path}"), vec![("x".into(), path.into())]);
        let (path, connection) = (path.as_bytes(), Connection::default());
        let request = Request {
            method: &http::Method::GET,
            host: b"a.test",
            path,
            query: &path[1..],
            headers: &headers,
            connection,
        };
        let found = router.find(&request, &mut Cache::new(1));
        assert_eq!(found, router.explain(&request).0);
        assert!(
            found
                .and_then(|found| router.rewrite(found, &request))
                .is_none_or(|rewrite| rewrite.path.starts_with(b"/"))
        );
    }
});
