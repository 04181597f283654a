//! Files as people write them: in pieces, with variables, and for Sentinel.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};

use covey_config::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const LISTENER: &str = "listeners { listener l { address \"127.0.0.1:1\" } }\n";
const UPSTREAM: &str = "upstreams { upstream u { target a:1 } }\n";

fn variable(name: &str) -> Option<String> {
    let known = [("PORT", "8080"), ("EMPTY", ""), ("EVIL", "\" } route x { ${PORT} \\"), ("FOLDER", "routes")];
    known.iter().find(|(known, _)| *known == name).map(|(_, value)| (*value).into())
}

/// Loads the first of `files`.
fn load(files: &[(&str, &str)]) -> Result<Document, String> {
    let folder = tempfile::Builder::new().prefix("[odd]").tempdir().unwrap();
    for (name, text) in files {
        fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), text).unwrap();
    }
    let loaded = Document::load(&folder.path().join(files[0].0), files[0].1.as_bytes(), &variable);
    loaded.map_err(|report| report.to_string().replace(&format!("{}/", folder.path().display()), ""))
}

fn route(id: &str) -> String {
    format!("routes {{ route {id} {{ upstream u }} }}\n")
}

fn problems(text: &str) -> Vec<Problem> {
    Document::parse("test", text.as_bytes()).map_or_else(|report| report, |document| document.warnings()).problems
}

#[test]
fn included_files_stand_where_they_are_named_and_are_read_once() {
    let main = format!(
        "{LISTENER}{}include \"${{FOLDER}}/*.kdl\" \"routes/none-*.kdl\"\n{}include \"*.kdl\"",
        route("first"),
        route("last")
    );
    let a = format!("\u{feff}include \"../shared.kdl\"\r\n{}", route("a"));
    let config = load(&[
        ("main.kdl", &main),
        ("routes/b.kdl", &route("b")),
        ("routes/a.kdl", &a),
        ("routes/.swap.kdl", "}"),
        ("shared.kdl", UPSTREAM),
    ]);
    let config = config.unwrap().config;
    assert_eq!(config.routes.iter().map(|route| &*route.id).collect::<Vec<_>>(), ["first", "a", "b", "last"]);
    assert_eq!(Document::parse("stored", render(config.entries()).as_bytes()).unwrap().config, config);
}

#[test]
fn a_problem_is_placed_in_the_file_that_has_it() {
    let main = format!("{LISTENER}// More:\ninclude \"more.kdl\"\nsytem\n");
    let errors = load(&[("main.kdl", &main), ("more.kdl", &format!("\n\n{}", route("r")))]).unwrap_err();
    assert!(
        errors.starts_with("more.kdl:3:29: there is no upstream")
            && errors.contains("\nmain.kdl:4:1: unknown key `sytem`"),
        "{errors}"
    );
    for (more, message) in [
        ("routes {", "more.kdl:1:8: this block is never closed"),
        ("include \"main.kdl\"", "more.kdl:1:9: main.kdl includes itself"),
        ("include \"absent.kdl\"", "more.kdl:1:9: there is no absent.kdl"),
        ("include \"absent/*.kdl\"", "there is no absent"),
        ("include", "`include` takes a path"),
    ] {
        let errors = load(&[("main.kdl", &main), ("more.kdl", more)]).unwrap_err();
        assert!(errors.contains(message), "{errors}");
    }
}

#[test]
fn variables_are_filled_in_as_values_and_stored_filled() {
    let text = r##"system { worker-threads ${THREADS:-3} }
        listeners { listener l { address "${EMPTY:-127.0.0.1}:${PORT}" } } // ${UNSET}
        routes { route r { builtin-handler health; matches { header a "${EVIL}"; header b "$${PORT}${EMPTY}"; header c #"${PORT}"# } } }"##;
    let config = load(&[("main.kdl", text)]).unwrap().config;
    assert_eq!(
        (config.system.worker_threads.unwrap().get(), config.listeners[0].address.to_string()),
        (3, "127.0.0.1:8080".into())
    );
    let values: Vec<_> =
        config.routes[0].matches().unwrap().headers.iter().map(|header| header.value.clone()).collect();
    assert_eq!(values, [variable("EVIL"), Some("${PORT}".into()), Some("${PORT}".into())]);
    assert_eq!(load(&[("again.kdl", &render(config.entries()))]).unwrap().config, config);
    assert_eq!(Config::from_entries(config.entries().to_vec(), &Config::default()).unwrap(), config);

    let unset = load(&[("main.kdl", &text.replace(":${PORT}", ":${PROT}"))]).unwrap_err();
    assert_eq!(unset, "main.kdl:2:42: the variable PROT is not set (set it, or write `${PROT:-default}`)");
}

#[test]
fn text_that_is_not_from_a_file_reads_no_file_and_no_variable() {
    let found = problems(&format!("{LISTENER}include \"/etc/hostname\"\nsystem {{ worker-threads \"${{HOME:-1}}\" }}"));
    let messages: Vec<_> = found.iter().map(|problem| &*problem.message).collect();
    assert_eq!(messages, ["`include` works only where a file is read", "${HOME} is not filled in"]);
}

#[test]
fn sentinels_other_spellings_mean_the_same() {
    let whole = |top: &str, listener: &str, route: &str, upstream: &str| {
        let text = format!(
            "{top}\nlisteners {{ listener l {{ address \"127.0.0.1:1\"; {listener} }} }}\nroutes {{ route r {{ upstream u; {route} }} }}\nupstreams {{ upstream u {{ {upstream} }} }}"
        );
        let config = Document::parse("test", text.as_bytes()).unwrap().config;
        (config.system, config.limits, config.listeners, config.routes, config.upstreams)
    };
    let clean = whole(
        "system { worker-threads 2 }; limits { max-body-size-bytes 1024 }",
        "protocol https; tls { cert-file c; key-file k; min-version \"1.3\"; cipher-suite TLS_AES_128_GCM_SHA256; sni { hostnames a; cert-file d; key-file e } }",
        "priority 100; matches { method GET; host a.test }; websocket #false; retry-policy { backoff-ms 50; max-backoff \"1s\"; per-attempt-timeout \"2s\" }",
        "target a:1; target b:1; connection-pool { idle-timeout-secs 5 }; tls { insecure-skip-verify #true }",
    );
    for upstream in [
        "address a:1; target address=b:1",
        "discovery static { backends a:1 b:1 }",
        "targets { target { address a:1 weight=1 }; target b:1 }",
    ] {
        let other = whole(
            "schema-version \"1.0\"; server { workers 9 }; SERVER { worker_threads 2 }; limits { max-body-size \"1K\" }",
            "protocol H2; tls { cert-file c; key-file k; min-version TLSv1.3; cipher-suites { - TLS_AES_128_GCM_SHA256 }; additional-certs { sni-cert { priority-hostnames A; cert-file d; key-file e } } }",
            "priority \"HIGH\"; matches { method get; host \"A.Test\" }; websocket { enabled false }; retry-policy { backoff-base-ms 50; backoff-max-ms 1000; timeout-ms 2000 }",
            &format!("{upstream};\tconnection_pool {{ idle-timeout 5 }}; tls {{ verify false }}"),
        );
        assert_eq!(other, clean);
    }
}

#[test]
fn what_covey_lacks_is_a_warning_unless_it_guards_access() {
    let route = |body: &str| {
        format!(
            "routes {{ route r {{ upstream u; {body} }} }}; filters {{ filter talk {{ type log; level info }}; filter auth {{ type geo; action allow }} }}"
        )
    };
    for (text, expected) in [
        ("system { daemon #true }".into(), Some(Severity::Warning)),
        ("system { daemon #false }; waf { enabled #false }".into(), None),
        ("system { user nobody }".into(), Some(Severity::Error)),
        ("waf { mode prevention }".into(), Some(Severity::Error)),
        ("observability { tracing { backend otlp { endpoint e } } }".into(), Some(Severity::Warning)),
        ("upstreams { upstream v { discovery file { path s } } }".into(), Some(Severity::Warning)),
        (route(""), None),
        (route("policies { cache { enabled #true } }"), Some(Severity::Warning)),
        (route("filters talk"), Some(Severity::Warning)),
        (route("filters auth"), Some(Severity::Error)),
        ("agents { agent a { unix-socket s; events guardrail } }".into(), Some(Severity::Error)),
    ] {
        let found = problems(&format!("{LISTENER}{UPSTREAM}{text}"));
        assert_eq!(
            found.iter().map(|problem| problem.severity).collect::<Vec<_>>(),
            Vec::from_iter(expected),
            "{text}"
        );
        assert!(found.iter().all(|problem| problem.message.contains("unsupported")));
    }
}

#[test]
fn what_covey_lacks_is_named_on_another_settings_line_too() {
    let found = problems(&format!("{LISTENER}system {{ workers 2 user=nobody }}"));
    let said = Vec::from_iter(found.iter().map(|problem| (problem.severity, &*problem.message)));
    assert_eq!(said, [(Severity::Warning, "`user` has no effect after `workers`")]);
}

#[test]
fn a_line_that_does_not_parse_is_shown_without_its_secret() {
    for line in [r#"token"hunter2""#, r#""token" "hunter2" ["#, "token'hunter2' ["] {
        let drawn = Document::parse("file", line.as_bytes()).unwrap_err().draw(false);
        assert!(drawn.contains("token") && !drawn.contains("hunter2"), "{drawn}");
    }
}

#[test]
fn past_a_limit_comes_a_refusal() {
    let regex = |regex: &str| {
        format!("{LISTENER}routes {{ route r {{ builtin-handler health; matches {{ path-regex {regex:?} }} }} }}")
    };
    for (text, message) in [
        ("a {".repeat(1_000_000), "nested more than 32 deep"),
        (format!("/*{}", "/*".repeat(1_000_000)), "never ends"),
        (" ".repeat(MAX_SOURCE_BYTES + 1), "over 128 MiB"),
        (regex(&"a".repeat(9000)), "at most 8192 bytes"),
        (regex(&"(".repeat(1000).chars().chain(")".repeat(1000).chars()).collect::<String>()), "nested"),
        (regex("((a{1000}){1000}){1000}"), "at most 10 MiB"),
    ] {
        let found = problems(&text);
        assert!(format!("{} {}", found[0].message, found[0].hint).contains(message), "{:?}", found[0]);
    }
}

#[test]
fn a_hundred_thousand_routes_are_within_the_limits() {
    let routes: String =
        (0..100_000).map(|n| format!("route r{n} {{ matches {{ path-prefix \"/{n}/\" }}; upstream u }}\n")).collect();
    let document = Document::parse("test", format!("{LISTENER}{UPSTREAM}routes {{ {routes} }}").as_bytes());
    assert_eq!(document.unwrap().config.routes.len(), 100_000);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_text_can_be_quoted(text in "[a\"#\\\\${}\n\t\u{2028}é ]{0,8}") {
        let kdl = format!("{LISTENER}routes {{ route r {{ builtin-handler health; matches {{ query-param q {} }} }} }}", quote(&text));
        let config = Document::parse("test", kdl.as_bytes()).unwrap().config;
        prop_assert_eq!(config.routes[0].matches().unwrap().query_params[0].value.as_ref(), Some(&text));
    }
}

/// The files of a folder in `COVEY_CORPUS`.
fn corpus(folder: &str) -> Vec<(PathBuf, Vec<u8>)> {
    let Some(root) = std::env::var_os("COVEY_CORPUS") else {
        eprintln!("skipped: COVEY_CORPUS is not set");
        return Vec::new();
    };
    let paths = fs::read_dir(Path::new(&root).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn each_sentinel_file_in_the_corpus_loads_or_names_what_is_unsupported() {
    for (path, bytes) in corpus("sentinel") {
        let report = Document::load(&path, &bytes, &|_| None).err().unwrap_or_default();
        let is_fair = |problem: &Problem| {
            problem.severity == Severity::Warning || problem.message.contains("unsupported, and serving without it")
        };
        assert!(report.problems.iter().all(is_fair), "{report}");
    }
}

#[test]
fn each_kong_file_in_the_corpus_imports_once_its_plugins_are_skipped() {
    for (path, bytes) in corpus("kong/declarative") {
        let import = |skipped: &[String]| kong::import(&path.to_string_lossy(), &bytes, skipped, &|_| None);
        let errors = import(&[])
            .err()
            .unwrap_or_default()
            .problems
            .into_iter()
            .filter(|problem| problem.severity == Severity::Error);
        let plugins: Vec<_> = errors
            .map(|error| error.hint.split_once("--skip-plugin ").unwrap_or_else(|| panic!("{error:?}")).1.to_owned())
            .collect();
        assert!(
            !Document::parse("imported", import(&plugins).unwrap().kdl.as_bytes()).unwrap().config.routes.is_empty()
        );
    }
}

#[test]
fn a_source_of_targets_has_the_manuals_defaults_and_says_what_is_wrong_with_it() {
    let config = |block: &str| format!("{LISTENER}upstreams {{ upstream u {{ discovery {block} }} }}");
    for (block, seconds, keeps_on_empty) in [
        ("dns { hostname a.test; port 1 }", 30, true),
        ("dns-srv { service _a._tcp.test; nameserver \"::1\" }", 30, true),
        ("consul { address \"https://c/\"; service s }", 10, false),
        ("kubernetes { namespace n; service s }", 10, false),
    ] {
        let upstream = Document::parse("test", config(block).as_bytes()).unwrap().config.upstreams.remove(0);
        let discovery = upstream.discovery.as_ref().unwrap();
        assert_eq!((discovery.refresh.as_secs(), discovery.keeps_on_empty), (seconds, keeps_on_empty));
    }
    for (block, words) in [
        ("dns { hostname a }", "port"),
        ("dns { hostname \"a:80\"; port 1 }", "without a scheme or a port"),
        ("dns { hostname a; port 1; nameserver ns.test }", "an IP address"),
        ("dns { hostname a; port 1; refresh-interval 0 }", "refresh-interval"),
        ("consul { address \"http://c/v1\"; service s }", "without a path"),
        ("consul { address c; service \"../kv\" }", "a name of letters"),
        ("consul { address c; service s; tls }", "not https"),
        ("consul { address c; service s; token t; token-file f }", "both given"),
        ("kubernetes { namespace n; service s; context c }", "no kubeconfig"),
        ("kubernetes { namespace n; service s; portname p }", "port-name"),
        ("etcd { }", "kubernetes"),
    ] {
        let said: Vec<_> = problems(&config(block)).iter().map(|one| format!("{} {}", one.message, one.hint)).collect();
        assert!(said.len() == 1 && said[0].contains(words), "{block}: {said:?}");
    }
}

#[test]
fn filters_and_agents_say_what_is_wrong_with_them() {
    let filter =
        |body: &str| format!("filters {{ filter f {{ {body} }} }}; routes {{ route r {{ upstream u; filters f }} }}");
    let agent = |body: &str| format!("agents {{ agent a {{ {body} }} }}");
    let jwt = |key: &str| filter(&format!("type jwt; key {{ {key} }}"));
    for (text, words) in [
        (filter("type agent"), "has no `agent`"),
        (filter("type agent; agent a"), "no agent named"),
        (filter("type redirect"), "changes nothing"),
        (filter("type redirect; port 1; status-code 304"), "301, 302"),
        (filter("type url-rewrite; replace-prefix-match \"/a\""), "has no `path-prefix`"),
        (filter("type compress; algorithms \"gzip, lzma\""), "zstd"),
        (filter("type cors; allowed-origins \"a.test\""), "an origin such as"),
        (filter("type cors; allow-credentials #true"), "every site"),
        (filter("type key-auth"), "lets nobody in"),
        (filter("type key-auth; consumer a { api-key k }; consumer b { api-key k }"), "listed twice"),
        (jwt("algorithm none"), "HS256"),
        (jwt("algorithm HS256; secret short"), "under 32 bytes"),
        (jwt("algorithm HS256; secret-base64 \"!\""), "not base64"),
        (jwt("algorithm RS256; public-key nonsense"), "an RSA public key"),
        (agent("events log"), "needs one transport"),
        (agent("unix-socket s; grpc \"a:1\""), "needs one transport"),
        (agent("unix-socket s; request-body-mode stream"), "each body whole"),
        (agent("unix-socket s; timeout-ms 0"), "above zero"),
    ] {
        let said: Vec<_> = problems(&format!("{LISTENER}{UPSTREAM}{text}"))
            .iter()
            .map(|one| format!("{} {}", one.message, one.hint))
            .collect();
        assert!(said.len() == 1 && said[0].contains(words), "{text}: {said:?}");
    }
    let transport = |body| {
        Document::parse("test", format!("{LISTENER}{}", agent(body)).as_bytes()).unwrap().config.agents[0]
            .transport
            .clone()
    };
    for (one, other) in [
        ("unix-socket s", "unix-socket path=s"),
        ("unix-socket s", "transport unix_socket { path s }"),
        ("unix-socket s", "Transport unix_socket { path s }"),
        ("grpc \"a:1\"", "grpc address=\"http://a:1\""),
        ("grpc \"https://a\"", "grpc { address \"https://a:443\" }"),
    ] {
        assert_eq!(transport(one), transport(other));
    }
}
