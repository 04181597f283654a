//! The expression language, against Kong's own implementation of it.

use atc_router::ast::{Type, Value};
use atc_router::context::Context;
use atc_router::schema::Schema;
use covey_config::{Document, quote};
use covey_router::path::canonical;
use covey_router::{Cache, Request, Router, query_values, split_port};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{answer, takes, with_request};

const TEXT_FIELD: &str = r"http\.path|http\.path|http\.host|http\.method|http\.headers\.x|http\.queries\.q|tls\.sni|net\.protocol|http\.path\.segments\.(0|1|0_1|1_2)";
const TEXT: &str = r##""(|/|/a|/a/b|a|ab|a/b|1|a\.test|\.test|https)"|r#"(/b|^/a|1$|^a|\[ab\]/)"#"##;

pub fn expression() -> impl Strategy<Value = String> {
    let text = (
        "|lower\\(|any\\(|any\\(lower\\(|lower\\( any\\(",
        TEXT_FIELD,
        r"==|!=|\^=|=\^|contains|~",
        TEXT.replace('^', "\\^").replace('$', "\\$").leak() as &str,
    );
    let text = text.prop_map(|(open, field, operator, constant)| {
        format!("{open}{field}{} {operator} {constant}", ")".repeat(open.matches('(').count()))
    });
    let other = r#"(net\.dst\.port|net\.src\.port|http\.path\.segments\.len) ?(==|!=|<|<=|>|>=) ?(0|2|80|0x51|0120|-1)|net\.(src|dst)\.ip (==|!=) (127\.0\.0\.1|::1)|net\.src\.ip (in|not in) (127\.0\.0\.0/8|10\.0\.0\.0/8|::/0)|http\.method == "GET""#;
    prop_oneof![3 => text, 1 => other].prop_recursive(3, 10, 3, |inner| {
        prop_oneof![
            (inner.clone(), r" && | \|\| |&&|\n\|\|", inner.clone())
                .prop_map(|(left, operator, right)| left + &operator + &right),
            ("!?", inner).prop_map(|(not, inner)| format!("{not}({inner})")),
        ]
    })
}

fn schema() -> Schema {
    let mut schema = Schema::default();
    let texts = [
        "http.path",
        "http.host",
        "http.method",
        "http.headers.*",
        "http.queries.*",
        "tls.sni",
        "net.protocol",
        "http.path.segments.*",
    ];
    texts.into_iter().for_each(|field| schema.add_field(field, Type::String));
    ["net.dst.port", "net.src.port", "http.path.segments.len"]
        .into_iter()
        .for_each(|field| schema.add_field(field, Type::Int));
    ["net.src.ip", "net.dst.ip"].into_iter().for_each(|field| schema.add_field(field, Type::IpAddr));
    schema
}

/// The fields as Kong's Lua would fill them in.
fn context<'a>(schema: &'a Schema, request: &Request<'_>) -> Context<'a> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let mut context = Context::new(schema);
    let path = text(&canonical(request.path));
    let (host, port) = split_port(request.host);
    let connection = request.connection;
    let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
    let mut add = |field: &str, value: String| context.add_value(field, Value::String(value));
    add("http.path", path.clone());
    add("http.host", text(host).to_lowercase().trim_end_matches('.').into());
    add("http.method", request.method.to_string());
    add("net.protocol", if connection.is_tls { "https" } else { "http" }.into());
    connection.sni.into_iter().for_each(|sni| add("tls.sni", sni.into()));
    query_values(request.query, "q").for_each(|value| add("http.queries.q", text(&value)));
    (0..)
        .map_while(|index| request.headers.field(index))
        .for_each(|(name, value)| add(&format!("http.headers.{}", text(name)), text(value)));
    for (name, range) in [("0", 0..1), ("1", 1..2), ("0_1", 0..2), ("1_2", 1..3)] {
        segments.get(range).into_iter().for_each(|parts| add(&format!("http.path.segments.{name}"), parts.join("/")));
    }
    context.add_value("http.path.segments.len", Value::Int(segments.len() as i64));
    context.add_value("net.dst.port", Value::Int(text(port).parse().unwrap_or(80)));
    context.add_value("net.src.port", Value::Int(connection.client.port().into()));
    context.add_value("net.src.ip", Value::IpAddr(connection.client.ip()));
    context.add_value("net.dst.ip", Value::IpAddr(connection.local.ip()));
    context
}

fn load(expression: &str) -> Result<Router, String> {
    let text = format!(
        "listeners {{ listener l address=\"[::]:80\" }}; routes {{ route r {{ builtin-handler health; matches {{ expression {} }} }} }}",
        quote(expression)
    );
    Document::parse("test", text.as_bytes())
        .map(|document| Router::new(&document.config))
        .map_err(|report| report.to_string())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 800, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn expressions_mean_what_they_do_to_atc_router(expression in expression(), requests in vec(crate::properties::request(), 20)) {
        let schema = schema();
        let ours = load(&expression).unwrap();
        let mut theirs = atc_router::router::Router::new(&schema);
        let mut cache = Cache::new(8);
        theirs.add_matcher(0, uuid::Uuid::nil(), &expression).unwrap();
        for line in &requests {
            let both = with_request(line, |request| (answer(&ours, &mut cache, request).is_some(), theirs.execute(&mut context(&schema, request))));
            prop_assert_eq!(both.0, both.1, "{}", line);
        }
    }

    #[test]
    fn what_atc_router_refuses_is_refused(
        expression in r#"(!|\(|!\(|)(http\.path|net\.dst\.port|net\.src\.ip|lower\(net\.dst\.port\)|upper\(http\.path\)|http\.nope) (==|<|~|in|not in|contains|=) ("a"|"\("|"\\d"|1|09|10\.0\.0\.1|10\.0\.0\.0/8|10\.0\.0\.1/8|a)\)?( &&)?"#,
    ) {
        let schema = schema();
        let theirs = atc_router::router::Router::new(&schema).add_matcher(0, uuid::Uuid::nil(), &expression);
        // It reads `09` as decimal, where `010` is octal.
        prop_assert_eq!(load(&expression).is_ok(), theirs.is_ok() && !expression.contains("09"));
    }
}

#[test]
fn or_binds_tighter_than_and() {
    let route = r##"matches { expression #"http.method == "PUT" && http.path == "/a" || http.path == "/b""# }"##;
    takes(route, &["PUT h /a", "PUT h /b"], &["GET h /b"]);
}

#[test]
fn a_mistake_is_shown_where_it_is() {
    for (expression, message) in [
        ("http.pth == \"/\"", "a field such as http.path at `http.pth"),
        ("http.path == 1", "text in double quotes to compare with"),
        ("http.path ~ \"\\d\"", "r#\"…\"# around text with backslashes at `\\d"),
        ("http.path ~ \"(\"", "unclosed group"),
        ("!http.path == \"/\"", "`(` after `!`"),
        ("(http.path == \"/\"", "`)` at its end"),
        ("http.path.segments.2_1 == \"a\"", "a field"),
        (&"(".repeat(100_000), "at most 32 levels"),
    ] {
        let error = load(expression).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}
