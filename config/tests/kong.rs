//! Importing Kong's files.
#![allow(clippy::unwrap_used)]

use covey_config::kong::{Import, import};
use covey_config::{Document, Report};

const FILE: &str = r#"_format_version: "3.0"
_info:
  defaults:
    route:
      preserve_host: true
upstreams:
  - name: shop.pool
    hash_on: header
    hash_on_header: X-Tenant
    hash_fallback: ip
    host_header: shop.internal
    healthchecks:
      active:
        http_path: /up
        healthy: { interval: 5, successes: 2 }
        unhealthy: { interval: 5, http_failures: 3 }
      passive:
        unhealthy: { http_failures: 4 }
    targets:
      - { target: "10.0.0.1:80", weight: 30 }
      - { target: "10.0.0.2:80", weight: 0 }
      - target: b.internal
services:
  - name: shop
    url: http://shop.pool/v1
    read_timeout: 1500
    retries: 2
    plugins:
      - name: request-size-limiting
        config: { allowed_payload_size: 2 }
    routes:
      - name: cart
        hosts: ["*.shop.test"]
        paths: [/cart, '~/items/\d+$']
        methods: [GET]
        headers:
          x-beta: ["on"]
        regex_priority: 3
        protocols: [https]
        https_redirect_status_code: 308
        tags: [café]
  - name: retired
    enabled: false
    host: old.internal
    routes:
      - paths: [/old]
  - id: 7b2dbd94
    url: https://pay.internal
    tls_verify: true
routes:
  - service: { id: 7b2dbd94 }
    expression: http.path ^= "/${{ env "DECK_PREFIX" }}"
    priority: 7
    strip_path: false
    preserve_host: false
  - name: nowhere
    paths: [/none]
"#;

const ROUTES_AND_UPSTREAMS: &str = r##"routes {
    route "cart" {
        kong {
            hosts "*.shop.test"
            paths "/cart" #"~/items/\d+$"#
            methods "GET"
            headers {
                "x-beta" "on"
            }
            regex-priority 3
            protocols "https"
            https-redirect-status-code 308
            preserve-host #true
            service-path "/v1"
        }
        upstream "shop"
        retry-policy { max-attempts 3; backoff-ms 0 }
        policies { security-headers #false; max-body-size 2097152 }
    }

    route "7b2dbd94-3" {
        kong {
            expression #"http.path ^= "/pay""#
            priority 7
            strip-path #false
        }
        upstream "7b2dbd94"
        policies { security-headers #false }
    }

    route "nowhere" {
        kong {
            paths "/none"
            preserve-host #true
        }
        builtin-handler "unavailable"
        policies { security-headers #false }
    }
}

upstreams {
    upstream "shop" {
        target "10.0.0.1:80" weight=30
        target "b.internal:8000" weight=100
        load-balancing "consistent_hash" { key "header:X-Tenant" "client-ip" }
        host-header "shop.internal"
        health-check {
            type "http" { path "/up"; expected-status 200 302 }
            interval-secs 5; timeout-secs 1
            healthy-threshold 2; unhealthy-threshold 3
        }
        circuit-breaker { failure-threshold 4; success-threshold 1; failure-statuses 429 500 503 }
        timeouts { connect-secs 60; read-secs 1.5; write-secs 60; request-secs "30d" }
        connection-pool { max-connections 10000 }
    }

    upstream "7b2dbd94" {
        target "pay.internal:443"
        tls {}
        timeouts { connect-secs 60; read-secs 60; write-secs 60; request-secs "30d" }
        connection-pool { max-connections 10000 }
    }
}
"##;

fn try_import(bytes: impl AsRef<[u8]>, skipped: &[&str]) -> Result<Import, Report> {
    let skipped: Vec<_> = skipped.iter().map(|name| name.to_string()).collect();
    import("kong.yml", bytes.as_ref(), &skipped, &|name| (name == "DECK_PREFIX").then(|| "pay".into()))
}

fn kdl(bytes: impl AsRef<[u8]>) -> String {
    let kdl = try_import(bytes, &[]).unwrap().kdl;
    Document::parse("imported", kdl.as_bytes()).unwrap();
    kdl
}

#[test]
fn a_file_becomes_kdl_that_loads() {
    let kdl = kdl(FILE);
    assert_eq!(&kdl[kdl.find("routes {").unwrap()..], ROUTES_AND_UPSTREAMS);
}

#[test]
fn encodings_tabs_hyphens_and_letter_case_do_not_matter() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let tabs = |width: usize| {
        let indent = |line: &str| line.len() - line.trim_start().len();
        FILE.lines()
            .map(|line| "\t".repeat(indent(line) / width) + &line[indent(line) / width * width..] + "\n")
            .collect::<String>()
    };
    let respelled = FILE
        .replace("read_timeout", "read-timeout")
        .replace("[GET]", "[get]")
        .replace("*.shop", "*.SHOP")
        .replace("[https]", "[HTTPS]")
        .replace("hash_on: header", "hash_on: Header");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for variant in [windows.into_bytes(), utf16, tabs(2).into(), tabs(4).into(), respelled.into()] {
        assert_eq!(kdl(variant), kdl(FILE));
    }
    let json = "{\n\t\"_format_version\": \"3.0\",\n\t\"services\": [{\"name\": \"s\", \"url\": \"http:\\/\\/a\", \"routes\": [{\"paths\": [\"/a\"], \"hosts\": null}]}]\n}";
    assert_eq!(kdl(json), kdl("_format_version: 3.0\nservices:\n- { name: s, host: a, routes: [paths: [/a]] }"));
}

#[test]
fn in_old_formats_a_path_with_odd_characters_is_a_regex() {
    for (version, paths) in
        [("1.1", r#""/a.b" "~/c[0-9]""#), ("2.1", r#""/a.b" "~/c[0-9]""#), ("3.0", r#""/a.b" "/c[0-9]""#)]
    {
        for key in ["paths", "Paths"] {
            let file = format!("_format_version: '{version}'\nroutes:\n- {key}: [/a.b, '/c[0-9]']");
            assert!(kdl(file).contains(&format!("paths {paths}")), "{version}, {key}");
        }
    }
}

#[test]
fn a_plugin_stops_the_import_wherever_it_stands_unless_it_is_skipped_or_off() {
    for place in [
        "plugins: [PLUGIN]",
        "services: [{ name: s, host: a, plugins: [PLUGIN] }]",
        "services: [{ name: s, host: a, routes: [{ paths: [/], plugins: [PLUGIN] }] }]",
        "routes: [{ paths: [/], plugins: [PLUGIN] }]",
        "consumers: [{ username: c, plugins: [PLUGIN] }]",
        "Consumer_Groups: [{ name: g, Plugins: [PLUGIN] }]",
    ] {
        let file = |plugin: &str| format!("_format_version: '3.0'\n{}", place.replace("PLUGIN", plugin));
        let on = file("{ name: ip-restriction, config: { allow: [10.0.0.0/8] } }");
        let error = try_import(&on, &["acl"]).unwrap_err().to_string();
        assert!(error.starts_with("kong.yml:2:") && error.contains("give --skip-plugin ip-restriction"), "{error}");
        let skipped = try_import(&on, &["ip-restriction"]).unwrap();
        assert!(skipped.kdl.contains("\"ip-restriction\" was skipped") && skipped.warnings.problems.len() == 1);
        kdl(file("{ name: ip-restriction, enabled: false }"));
        assert!(try_import(file("ip-restriction"), &[]).is_err());
    }
}

#[test]
fn mistakes_are_placed_in_the_yaml() {
    for (old, new, message) in [
        ("regex_priority", "regex_priorty", "kong.yml:38:9: unknown key `regex_priorty`"),
        ("[/cart,", "[cart,", "kong.yml:34:17: \"cart\" is not a valid `paths`"),
        ("id: 7b2dbd94 }", "id: 7b2dbd95 }", "there is no service called \"7b2dbd95\" (did you mean \"7b2dbd94\"?)"),
        ("name: nowhere", "name: cart", "also called \"cart\""),
        ("https://pay", "tcp://pay", "is not a valid `url`"),
        ("pay.internal", "pay.internal:99999", "is not a valid `url`"),
        ("DECK_PREFIX", "DECK_OTHER", "kong.yml:52:32: the variable DECK_OTHER is not set"),
        ("\"3.0\"", "\"4.0\"", "one of \"1.1\", \"2.1\", \"3.0\""),
        ("    retries: 2", "   retries: [", "kong.yml:27:"),
        ("    paths: [/none]", "    paths: []", "a Kong route needs a condition"),
    ] {
        let error = try_import(FILE.replace(old, new), &[]).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn aliases_work_and_bombs_are_refused() {
    let shared = "_format_version: '3.0'\n_ignore: [&common { strip_path: false, methods: [PUT] }]\nroutes: [{ <<: *common, paths: [/a] }]";
    assert!(kdl(shared).contains("methods \"PUT\"\n            strip-path #false"));

    let level = |n: usize| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(","));
    let laughs = format!("a0: &a0 [x]\n{}", (1..12).map(level).collect::<String>());
    let indented: String = (0..3000).map(|depth| format!("{}a:\n", " ".repeat(depth))).collect();
    for bomb in [laughs, "[".repeat(1_000_000), indented, "- ".repeat(100_000)] {
        assert_eq!(try_import(bomb, &[]).unwrap_err().problems.len(), 1);
    }
}

#[test]
fn a_setting_that_cannot_be_honoured_stops_the_import_by_name() {
    for (plugin, words) in [
        ("key-auth, config: { anonymous: guest }", "`anonymous` of the plugin key-auth"),
        ("key-auth, config: { key_in_body: true }", "`key_in_body`"),
        ("jwt, config: { maximum_expiration: 60 }", "`maximum_expiration`"),
        ("jwt", "Covey reads no vault"),
        ("jwt, _config: absent", "no shared config"),
        ("cors, consumer: c", "`consumer` of the plugin cors"),
        ("cors, config: { origin: a }", "unknown key `origin`"),
        ("rate-limiting, config: { minute: 1, limit_by: path }", "`limit_by`"),
        ("rate-limiting", "has no limit"),
        ("request-size-limiting, config: { require_content_length: true }", "`require_content_length`"),
        ("request-transformer, config: { add: { querystring: ['a:b'] } }", "`querystring`"),
        ("request-transformer, config: { add: { headers: ['a:$(headers.b)'] } }", "without a template"),
        ("response-transformer, config: { remove: { json: [a] } }", "`json`"),
    ] {
        let consumers = "consumers: [{ username: c, jwt_secrets: [{ key: k, secret: '{vault://env/s}' }] }]";
        let error = try_import(format!("_format_version: '3.0'\n{consumers}\nplugins: [{{ name: {plugin} }}]"), &[])
            .unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
