//! A change of one entry parses little, and is judged as the whole result would be.
#![allow(clippy::unwrap_used)]

use covey_config::{Config, Document, Kind, render};

const BASE: &str = r#"
listeners { listener a { address "127.0.0.1:80"; default-route last } }
filters { filter edit { type headers } }
routes {
    route first { matches { path "/a" }; upstream app; filters edit }
    route last { upstream "sp\u{61}re" }
}
upstreams {
    upstream app { target "127.0.0.1:1" }
    upstream spare { target "127.0.0.1:2" }
    upstream unused { target "127.0.0.1:3" }
}"#;

fn edit(known: &Config, kind: Kind, id: &str, text: Option<&str>) -> Result<Config, String> {
    let base = Document::parse("base", BASE.as_bytes()).unwrap().config;
    let edited = Document::edited(base.entries(), known, (kind, id), text.map(str::as_bytes));
    edited.map(|document| document.config).map_err(|report| report.to_string())
}

#[test]
fn an_entry_keeps_its_place_and_a_new_one_is_the_last_of_its_kind() {
    let base = Document::parse("base", BASE.as_bytes()).unwrap().config;
    let outdated = Document::parse("outdated", BASE.replace(":1", ":9").as_bytes()).unwrap().config;
    for (kind, id, text, ids) in [
        (Kind::Route, "first", Some("route first { upstream unused }"), "a edit first last app spare unused"),
        (Kind::Route, "new", Some("route new { upstream app }"), "a edit first last new app spare unused"),
        (Kind::Filter, "edit", Some("filter edit { type compress }"), "a edit first last app spare unused"),
        (Kind::Upstream, "unused", None, "a edit first last app spare"),
    ] {
        for known in [&base, &outdated, &Config::default()] {
            let config = edit(known, kind, id, text).unwrap();
            assert_eq!(Vec::from_iter(config.entries().iter().map(|entry| &*entry.id)).join(" "), ids);
            let whole = Document::parse("whole", render(config.entries()).as_bytes()).unwrap().config;
            assert_eq!(
                (config.filters, config.routes, config.upstreams),
                (whole.filters, whole.routes, whole.upstreams)
            );
        }
    }
}

#[test]
fn a_change_that_breaks_another_entry_is_refused() {
    let redirect = "filter edit { type redirect; replace-prefix-match \"/b\" }";
    for (kind, id, text, words) in [
        (Kind::Upstream, "spare", None, "no upstream named \"spare\""),
        (Kind::Route, "last", None, "no route named \"last\""),
        (Kind::Listener, "a", None, "no listener"),
        (Kind::Listener, "b", Some("listener b { address \"0.0.0.0:80\" }"), "listener \"a\" already takes"),
        (Kind::Route, "first", Some("route last { upstream app }"), "already a route named \"last\""),
        (Kind::Filter, "edit", Some(redirect), "route \"first\" has no `path-prefix`"),
    ] {
        let error = edit(&Config::default(), kind, id, text).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_problem_that_quotes_another_entry_does_not_show_its_secret() {
    for secret in ["; secret hunter2", " secret=hunter2", "; secret \\\n hunter2", "; /**/secret/**/ hunter2"] {
        // The key's name holds the ids of two upstreams, so this filter is read again when either is removed.
        let filter = format!("filter auth {{ type jwt; key app-unused {{ algorithm HS256{secret} }} }}");
        let text = format!("{BASE}\nfilters {{ {filter} }}");
        let base = Document::parse("base", text.as_bytes()).unwrap().config;
        let remove = |id| Document::edited(base.entries(), &base, (Kind::Upstream, id), None);
        for report in [remove("unused").unwrap().warnings(), remove("app").unwrap_err()] {
            let drawn = report.draw(false);
            assert!(drawn.contains("under 32 bytes") && drawn.contains("*******"), "{drawn}");
            assert!(!drawn.contains("hunter2"), "{drawn}");
        }
    }
}
