use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::source::Source;

fn ours(nodes: &[Node<'_>]) -> String {
    let line = |node: &Node<'_>| {
        let arguments: Vec<_> = node.arguments.iter().map(|argument| &argument.value).collect();
        let properties: Vec<_> = node.properties.iter().map(|(key, value)| (&key.text, &value.value)).collect();
        format!("{:?} {arguments:?} {properties:?} {{{}}};", node.name.text, ours(&node.children))
    };
    nodes.iter().map(line).collect()
}

fn theirs(document: &::kdl::KdlDocument) -> String {
    fn value(entry: &::kdl::KdlEntry) -> Value<'_> {
        match entry.value() {
            ::kdl::KdlValue::String(text) => Value::Text(text.into()),
            ::kdl::KdlValue::Integer(number) => Value::Integer(*number),
            ::kdl::KdlValue::Float(number) => Value::Float(*number),
            ::kdl::KdlValue::Bool(flag) => Value::Bool(*flag),
            ::kdl::KdlValue::Null => Value::Null,
        }
    }
    let line = |node: &::kdl::KdlNode| {
        let arguments: Vec<_> = node.entries().iter().filter(|entry| entry.name().is_none()).map(value).collect();
        let properties: Vec<_> =
            node.entries().iter().filter_map(|entry| Some((entry.name()?.value(), value(entry)))).collect();
        let children = node.children().map(theirs).unwrap_or_default();
        format!("{:?} {arguments:?} {properties:?} {{{children}}};", node.name().value())
    };
    document.nodes().iter().map(line).collect()
}

fn error(source: &str) -> String {
    Source::single("f", source.into()).report(vec![parse(source).unwrap_err()]).to_string()
}

fn documents() -> impl Strategy<Value = String> {
    let value = prop_oneof![
        "[a-m][a-z0-9.:*-]{5,8}",
        r#""([a-zé /{};=#]|\\[nrt"\\s]|\\u\{1F426\}){0,8}""#,
        r##"#"[a-z\\]{1,4}"?[a-z]"#"##,
        "\"\"\"\n(  [a-z]{1,3}( \"x)?\n| ?\n){1,3}  \"\"\"",
        "[+-]?[0-9][0-9_]{0,5}(\\.[0-9]{1,3}(e-?[0-9])?)?",
        "-?0(x[0-9a-fA-F]{1,4}|o[0-7]{1,4}|b[01]{1,4})",
        "#(true|false|null)",
    ];
    let space = r"( |\t| /\* a /\* b \*/ \*/ | \\\n  | \\ // c\n)";
    let entry = (space, "(/-)?([a-m]{6}=)?", value).prop_map(|(space, key, value)| space + &key + &value);
    let head = ("(/-)?([a-m][a-z-]{5}|\"a b\")", prop::collection::vec(entry, 0..4))
        .prop_map(|(name, entries)| name + &entries.concat())
        .boxed();
    let end = "(\n|;|; | // note\n|\n\n// note\n)";
    let leaf = (head.clone(), end).prop_map(|(head, end)| head + &end);
    let node = leaf.prop_recursive(3, 20, 4, move |inner| {
        (head.clone(), prop::collection::vec(inner, 0..4), end)
            .prop_map(|(head, children, end)| format!("{head} {{ {} }}{end}", children.concat()))
    });
    prop::collection::vec(node, 0..4).prop_map(|nodes| nodes.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 200, ..ProptestConfig::default() })]

    #[test]
    fn reads_kdl_2_as_the_kdl_crate_does(source in documents()) {
        let expected = ::kdl::KdlDocument::parse_v2(&source);
        prop_assume!(expected.is_ok());
        prop_assert_eq!(ours(&parse(&source).unwrap()), theirs(&expected.unwrap()));
    }

    #[test]
    fn a_damaged_document_parses_or_gets_a_drawable_error(
        source in documents(),
        at: prop::sample::Index,
        damage in "[\"#\\\\/*{}=;ré\n\u{1b}-]{0,3}",
        truncate: bool,
    ) {
        let (before, after) = source.split_at(source.floor_char_boundary(at.index(source.len() + 1)));
        let source = format!("{before}{damage}{}", if truncate { "" } else { after });
        if let Err(finding) = parse(&source) {
            prop_assert!(Source::single("f", source.to_owned()).report(vec![finding]).draw(false).contains("hint:"));
        }
    }
}

#[test]
fn the_two_versions_mix() {
    let mixed = r##"a true null r"x\y" r#"q"q"# "a\/b" { b high }"##;
    let plain = r#"a #true #null "x\\y" "q\"q" "a/b" { b "high"; }"#;
    assert_eq!(ours(&parse(mixed).unwrap()), ours(&parse(plain).unwrap()));
}

#[test]
fn syntax_errors_name_the_place_and_the_cure() {
    for (source, expected) in [
        ("a \"x\nb \"y\"\nc \"z\"", "f:1:3: this string is not closed on its line"),
        ("a {\n b {\n}", "f:1:3: this block is never closed"),
        ("a\n}", "f:2:1: this `}` closes nothing"),
        ("a\n{\n}", "a block opens on the same line"),
        ("a = 1", "without `=`"),
        ("# note", "comments start with `//`"),
        ("a 127.0.0.1:80", "quote it: \"127.0.0.1:80\""),
        ("a /api", "in double quotes"),
        ("a http://x", "this URL has no quotes"),
        ("a “x”", "use plain double quotes"),
        ("a \"\\d\"", "`\\d` is not a valid escape"),
        ("a { b } c", "goes on after its block"),
        ("a /* b", "this comment never ends"),
    ] {
        assert!(error(source).contains(expected), "{source:?} gave {}", error(source));
    }
}

#[test]
fn deep_nesting_is_refused_without_using_up_the_stack() {
    assert!(error(&"a {".repeat(1_000_000)).contains("nested more than 32 deep"));
    assert!(error(&"/*".repeat(1_000_000)).contains("never ends"));
}
