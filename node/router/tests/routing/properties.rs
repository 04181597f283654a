//! Random routes of all dialects against random requests, from a small alphabet so that they often meet.

use covey_router::{Cache, Router};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::{answer, config, with_request};

const PATH: &str = "(/[ab1]{0,2}){1,3}";
const REGEX: &str = r"(\(\?i\))?\^?(/|/a|b|ab|1|\[ab\]|\[0-9\]\+|\(a\|/b\)|a\?|\(/a\)\+|\.\*){1,4}\$?(\|/b)?";

/// One time in `odds`, the line that `write` makes of a value. Otherwise nothing.
fn maybe<S: Strategy<Value: Clone + 'static> + 'static>(
    odds: f64,
    values: S,
    write: fn(S::Value) -> String,
) -> BoxedStrategy<String> {
    proptest::option::weighted(1.0 / odds, values).prop_map(move |value| value.map(write).unwrap_or_default()).boxed()
}

fn route() -> impl Strategy<Value = String> {
    let matches = vec![
        maybe(5.0, vec(PATH, 1..3), |paths| paths.iter().map(|path| format!("path {path:?};")).collect()),
        maybe(2.5, PATH, |prefix| format!("path-prefix {prefix:?};")),
        maybe(2.0, REGEX, |regex| format!("path-regex {regex:?};")),
        maybe(3.0, select(&["a.test", "b.a.test", "\"*.test\"", "\"*.a.test\" a.test"]), |hosts| {
            format!("host {hosts};")
        }),
        maybe(6.0, select(&["^a", "b.a", "test$"]), |regex| format!("host-regex {regex:?};")),
        maybe(4.0, select(&["GET", "PUT"]), |method| format!("method {method};")),
        maybe(3.0, select(&["x", "x 1", "y 2"]), |header| format!("header {header};")),
        maybe(4.0, select(&["q", "q 1"]), |parameter| format!("query-param {parameter};")),
    ];
    let kong = vec![
        vec(prop_oneof![PATH.prop_map(|path| path), REGEX.prop_map(|regex| format!("~{regex}"))], 1..3)
            .prop_map(|paths| paths.iter().map(|path| format!("paths {path:?};")).collect())
            .boxed(),
        maybe(1.5, select(&["a.test", "\"*.test\" \"b.*\"", "\"a.test:81\"", "\"b.a.*:80\""]), |hosts| {
            format!("hosts {hosts};")
        }),
        maybe(3.0, select(&["x 1", "y \"~*2\""]), |header| format!("headers {{ {header} }};")),
        maybe(4.0, Just(()), |()| "snis a.test;".into()),
    ];
    let conditions = prop_oneof![
        4 => matches.prop_map(|lines| format!("matches {{ {} }}", lines.concat())),
        3 => kong.prop_map(|lines| format!("kong {{ {} }}", lines.concat())),
        1 => crate::expressions::expression().prop_map(|text| format!("matches {{ expression {} }}", covey_config::quote(&text))),
    ];
    (0..3, conditions).prop_map(|(priority, conditions)| format!("priority {priority}; {conditions}"))
}

pub fn request() -> impl Strategy<Value = String> {
    r"(GET|PUT) (a\.test|A\.test:81|b\.a\.test|b\.test\.|other) (/[abA1]{0,2}){1,4}(\?q|\?q=1|\?q=2&q=1)?( x:1| x:A)?( x:1)?( y:2)?( @a\.test| @b)?"
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 100, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_index_and_the_cache_agree_with_a_scan_and_no_shadowed_route_wins(
        routes in prop_oneof![vec(route(), 1..8), vec(route(), 30..90)],
        requests in vec(request(), 150),
        capacity in select(&[0, 3, 1000]),
    ) {
        // Each winner is then taken away, so that the rules behind it are put to the test too.
        let mut config = config("", &routes);

        for _ in 0..3 {
            let (router, mut cache) = (Router::new(&config), Cache::new(capacity));

            let winners: Vec<_> = requests.iter().filter_map(|line| with_request(line, |request| answer(&router, &mut cache, request))).map(|(route, _)| route).collect();
            prop_assert!(router.shadowed().iter().all(|(route, _)| !winners.contains(route)));
            let losers = config.routes.iter().enumerate().filter(|(position, _)| !winners.contains(position));
            config.routes = losers.map(|(_, route)| route.clone()).collect();
        }
    }
}
