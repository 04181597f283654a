//! Config files as an operator meets them: what they mean, and what is said about bad ones.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use covey_config::*;

const FULL: &str = r#"// Tuned for the edge.
system {
    worker-threads 3
    graceful-shutdown-timeout-secs 5
}

listeners {
    listener "web" {
        address "127.0.0.1:8080"
        request-timeout-secs 0.5
        keepalive-timeout-secs "2m"
        trusted-proxies "10.0.0.0/8" "::1"
    }
}

routes {
    // Café orders.
    route "api" {
        priority high
        matches { path-prefix "/api/"; host "API.example.com." "*.example.org"; method "get" "POST" }
        upstream "app"
    } // until June

    /-route "old" { upstream "gone" }
    route "rest" { upstream "app" }
}

upstreams {
    upstream "app" {
        target "10.0.0.1:80" weight=2
        targets {
            target { address "App.internal:80" weight=3 }
            target address="[::1]:80"
        }
        timeouts { connect-secs 1; request 2; read_secs 3; write "250ms" }
    }
}
"#;

const LISTENER: &str = "listeners { listener \"l\" { address \"127.0.0.1:1\" } }\n";

fn parse(text: &str) -> Config {
    Document::parse("test.kdl", text.as_bytes()).unwrap().config
}

fn errors(text: &str) -> Report {
    Document::parse("test.kdl", text.as_bytes()).unwrap_err()
}

#[test]
fn every_setting_reaches_the_model() {
    let config = parse(FULL);
    assert_eq!(config.system.worker_threads.unwrap().get(), 3);
    assert_eq!(config.system.graceful_shutdown_timeout, Duration::from_secs(5));
    let listener = &config.listeners[0];
    assert_eq!((listener.request_timeout.as_millis(), listener.keepalive_timeout.as_secs()), (500, 120));
    assert_eq!(listener.trusted_proxies, ["10.0.0.0/8".parse().unwrap(), "::1/128".parse().unwrap()]);
    let api = &config.routes[0];
    assert_eq!((api.priority, api.matches().unwrap().path_prefix.as_deref()), (100, Some("/api/")));
    let hosts = [HostPattern::Exact("api.example.com".into()), HostPattern::SubdomainOf("example.org".into())];
    assert_eq!(api.matches().unwrap().hosts, hosts);
    assert_eq!(api.matches().unwrap().methods, ["GET", "POST"]);
    let app = &config.upstreams[0];
    let targets: Vec<_> = app.targets.iter().map(|t| format!("{} {}", t.address, t.weight)).collect();
    assert_eq!(targets, ["10.0.0.1:80 2", "app.internal:80 3", "[::1]:80 1"]);
    let Timeouts { connect, request, read, write, .. } = app.timeouts;
    assert_eq!([connect, request, read, write].map(|t| t.as_millis()), [1000, 2000, 3000, 250]);
}

#[test]
fn absent_settings_have_their_documented_defaults() {
    let config = parse(&format!(
        "{LISTENER} routes {{ route r {{ upstream u }} }}\nupstreams {{ upstream u {{ target a:1 }} }}"
    ));
    assert_eq!((config.system.worker_threads, config.system.graceful_shutdown_timeout.as_secs()), (None, 30));
    let listener = &config.listeners[0];
    assert_eq!((listener.request_timeout.as_secs(), listener.keepalive_timeout.as_secs()), (60, 75));
    assert_eq!((config.routes[0].priority, config.routes[0].matches().unwrap()), (50, &Matches::default()));
    let Timeouts { connect, request, read, write, .. } = config.upstreams[0].timeouts;
    assert_eq!([connect, request, read, write].map(|t| t.as_secs()), [10, 60, 30, 30]);
}

#[test]
fn the_pipelines_settings_have_their_documented_defaults() {
    let routes = "routes { route r { upstream u; retry-policy }; route s { static-files root=www } }";
    let config = parse(&format!("{LISTENER}{routes}; upstreams {{ upstream u {{ target a:1; tls }} }}"));
    let Limits { max_header_count, max_header_size, max_body_size, max_total_connections, .. } = *config.limits;
    assert_eq!((max_header_count, max_header_size, max_body_size, max_total_connections), (100, 8192, 10 << 20, None));
    let (upstream, pool) = (&config.upstreams[0], config.upstreams[0].pool);
    assert_eq!(
        (pool.max_connections, pool.max_idle, pool.idle_timeout.as_secs(), pool.max_lifetime),
        (100, 20, 60, None)
    );
    assert_eq!(upstream.tls, Some(UpstreamTls { sni: None, ca_cert: None, client: None, insecure_skip_verify: false }));
    let retry = config.routes[0].retry_policy.as_ref().unwrap();
    assert_eq!((retry.max_attempts, retry.backoff.as_millis(), retry.max_backoff.as_secs()), (3, 100, 2));
    let Service::Static(files) = &config.routes[1].service else { panic!("not static") };
    assert_eq!((&*files.index, &files.fallback), ("index.html", &None));
    assert_eq!((config.listeners[0].max_concurrent_streams, &config.observability.access_log), (100, &None));
}

#[test]
fn entries_render_back_to_the_file_with_its_comments() {
    assert_eq!(render(parse(FULL).entries()), FULL);
}

#[test]
fn a_cramped_file_renders_to_the_same_entries() {
    let config =
        parse("upstreams{upstream u{target a:1};upstream v{target b:1}};listeners{listener l address=\"[::]:1\"}");
    assert_eq!(parse(&render(config.entries())), config);
}

#[test]
fn only_changed_entries_are_parsed_again() {
    let before = parse(FULL);
    let edited = parse(&FULL.replace("priority high", "priority low"));
    let after = Config::from_entries(edited.entries().to_vec(), &before).unwrap();
    assert_eq!(after, edited);
    assert!(!Arc::ptr_eq(&before.routes[0], &after.routes[0]));
    assert!(Arc::ptr_eq(&before.routes[1], &after.routes[1]) && Arc::ptr_eq(&before.upstreams[0], &after.upstreams[0]));
}

#[test]
fn a_stored_entry_that_this_version_cannot_read_is_named() {
    let entry = Entry { kind: Kind::Route, id: "r".into(), text: "route r { upstream u; teleport 1 }".into() };
    let error = Config::from_entries(vec![entry], &Config::default()).unwrap_err().to_string();
    assert!(error.starts_with("route \"r\"") && error.contains("unknown key `teleport`"), "{error}");
}

#[test]
fn encodings_and_line_endings_do_not_matter() {
    let windows = FULL.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let files = [
        marked.clone().into_bytes(),
        FULL.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
    ];
    for file in files {
        assert_eq!(Document::parse("test.kdl", &file).unwrap().config, parse(FULL));
    }
    let latin1 = Document::parse("test.kdl", b"\n// caf\xe9\n").unwrap_err();
    assert_eq!(latin1.to_string(), "test.kdl:2:7: this is neither UTF-8 nor UTF-16 text (save the file as UTF-8)");
}

#[test]
fn all_errors_show_at_once_in_file_order() {
    let text = FULL
        .replace("worker-threads", "worker-treads")
        .replace("1:8080", "1")
        .replace("upstream \"app\"\n", "upstream \"ap\"\n");
    let report = errors(&text);
    let found: Vec<_> = report.problems.iter().map(|p| (p.line, p.column, p.text.trim(), p.hint.as_str())).collect();
    assert_eq!(found[0], (3, 5, "worker-treads 3", "did you mean `worker-threads`?"));
    assert_eq!((found[1].0, found[1].2), (9, "address \"127.0.0.1\""));
    assert_eq!(found[2], (21, 18, "upstream \"ap\"", "did you mean \"app\"?"));
    assert_eq!(found.len(), 3);
    let drawn = report.draw(false);
    assert!(drawn.contains("--> test.kdl:3:5\n3 |     worker-treads 3\n  |     ^^^^^^^^^^^^^\n"), "{drawn}");
}

#[test]
fn each_kind_of_mistake_is_named() {
    let route = |body: &str| {
        format!("routes {{ route r {{ upstream u; {body} }} }}; upstreams {{ upstream u {{ target a:1 }} }}")
    };
    let upstream = |body: &str| format!("upstreams {{ upstream u {{ {body} }} }}");
    let listener = |body: &str| format!("listeners {{ listener m {{ address \"127.0.0.1:2\"; {body} }} }}");
    for (text, expected) in [
        (route("priority urgent"), "\"urgent\" is not a valid `priority`"),
        (route("priority 1; priority 2"), "`priority` appears twice in route \"r\""),
        (route("priority"), "`priority` has no value"),
        (route("priority 1 2"), "`priority` takes one value"),
        (route("priority 1 { a }"), "`priority` takes no block"),
        (route("matches \"/a\""), "`matches` does not take \"/a\""),
        (route("matches { path \"api\" }"), "a path that starts with `/`"),
        (route("matches { path \"/a?b\" }"), "without `?`"),
        (route("matches { host \"a.test:80\" }"), "no scheme or port"),
        (route("matches { method \"GET,POST\" }"), "one method in each pair of quotes"),
        (route("matches { method GET path=\"/a\" }"), "`path` does not belong to `method`"),
        ("routes { route r matches=1 upstream=u }".into(), "`matches` is a block"),
        ("routes { route { upstream u } }".into(), "this route has no name"),
        ("routes { route r }".into(), "route \"r\" has no `upstream`"),
        ("route r { upstream u }".into(), "did you mean `routes`?"),
        (upstream(""), "upstream \"u\" has no target"),
        (upstream("target \"http://a:1\""), "without a scheme"),
        (upstream("target \"10.0.1:80\""), "a host and a port"),
        (upstream("target \"a:0\""), "a host and a port"),
        (upstream("target a:1; target A:1"), "a:1 is listed twice"),
        (upstream("target a:1; timeouts { read-secs 0 }"), "seconds above zero"),
        (upstream("target a:1; timeouts { read-secs 1e30 }"), "up to a year"),
        (upstream("target a:1; tls { client-cert c }"), "`client-cert` and `client-key` go together"),
        (upstream("target a:1; h2c #true; tls"), "h2c is HTTP/2 without TLS"),
        (upstream("target a:1; http-version { min-version 2; max-version 1 }"), "no version of HTTP is left"),
        (route("builtin-handler health"), "cannot have both `upstream` and `builtin-handler`"),
        (route("service-type static"), "does not go with `upstream`"),
        (route("retry-policy { retry-on \"4xx\" }"), "or a status from 400 to 599"),
        (route("policies { max-body-size \"1 parsec\" }"), "a size such as"),
        (route("policies { request-headers { set { Content-Length 1 } } }"), "Covey writes this one itself"),
        (route("policies { request-headers { set { A \"1\\r\\nB: 2\" } } }"), "without line breaks"),
        (route("policies { request-headers { set { A 1 2 } } }"), "`A` takes one value"),
        ("routes { route r { static-files { root a; index \"../b\" } } }".into(), "a file inside the root"),
        (listener("protocol https"), "has no `tls`"),
        (listener("protocol h2c; tls { cert-file c; key-file k }"), "this protocol has no TLS"),
        (listener("tls { cert-file c }"), "has no `key-file`"),
        (listener("tls { cert-file c; key-file k; client-auth #true }"), "has no `ca-file`"),
        (listener("tls { cert-file c; key-file k; min-version \"1.1\" }"), "\"1.2\" or \"1.3\""),
        (
            listener("tls { cert-file c; key-file k; max-version 1.2; cipher-suite TLS_AES_128_GCM_SHA256 }"),
            "none of these",
        ),
        (LISTENER.into(), "there is already a listener named \"l\""),
        ("listeners { listener m { address \"0.0.0.0:1\" } }".into(), "listener \"l\" already takes 127.0.0.1:1"),
    ] {
        let report = errors(&format!("{LISTENER}{text}")).to_string();
        assert!(report.contains(expected), "{text}\ngave {report}");
    }
    assert!(errors("").to_string().contains("the config has no listener"));
}

#[test]
fn a_flood_of_errors_is_cut_short_and_cannot_drive_the_terminal() {
    let report = errors(&format!("{LISTENER}{}", "\"\u{1b}[2J\" 1; ".repeat(5000)));
    assert_eq!((report.problems.len(), report.omitted), (100, 4900));
    assert!(!report.draw(false).contains('\u{1b}'));
    assert!(report.problems.iter().all(|problem| problem.text.len() < 250));
}
