//! Reads YAML, and so JSON, as KDL nodes.
//!
//! `key: value` and `key: [a, b]` become a node with arguments, a mapping becomes a block, and a list of mappings
//! becomes a block for each. What is null or empty is left out, as Kong takes it to be absent.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{Location, Spanned as Located};

use crate::kdl::{Name, Node, Spanned, Value};
use crate::problem::{Finding, Span};

const MAX_DEPTH: usize = 32;
const MAX_NODES: usize = 20_000_000;
const MAX_ALIASES: usize = 1_000_000;
/// What all aliases together may expand to.
const MAX_EXPANSION: usize = 5_000_000;

enum Yaml {
    Scalar(Value<'static>),
    List(Vec<Located<Yaml>>),
    Map(Vec<(Located<String>, Located<Yaml>)>),
}

/// Also gives the text that the nodes' places refer to.
pub(super) fn parse(text: String) -> (String, Result<Node<'static>, Finding>) {
    // YAML forbids tabs in indentation, and editors put them there all the same.
    let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
    let tabbed = text.lines().map(|line| &line[..indent(line)]).filter(|indent| indent.contains('\t'));
    if let Some(most_spaces) = tabbed.map(|indent| indent.matches(' ').count()).max() {
        for width in [2, 4, 8].into_iter().filter(|&width| width > most_spaces) {
            let expand = |line: &str| line[..indent(line)].replace('\t', &" ".repeat(width)) + &line[indent(line)..];
            let expanded: String = text.split_inclusive('\n').map(expand).collect();
            if let Ok(root) = parse_exactly(&expanded) {
                return (expanded, Ok(root));
            }
        }
    }
    let root = parse_exactly(&text);
    (text, root)
}

fn parse_exactly(text: &str) -> Result<Node<'static>, Finding> {
    let options = serde_saphyr::options! {
        strict_booleans: true,
        with_snippet: false,
        emit_comments: false,
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: MAX_NODES,
            max_events: 2 * MAX_NODES,
            max_aliases: MAX_ALIASES,
            max_anchors: MAX_ALIASES,
            max_merge_keys: MAX_ALIASES,
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_EXPANSION },
    };
    match serde_saphyr::from_str_with_options(text, options) {
        Ok(Yaml::Map(entries)) => Ok(Node::root(nodes(entries, text))),
        Ok(_) => Err(Finding::error(Span::default(), "this is not a Kong file")
            .hint("one starts with `_format_version: \"3.0\"`")),
        Err(error) => {
            let at = error.location().map_or(Span::default(), |location| span(location, text));
            let why = error.to_string();
            Err(Finding::error(at, why.lines().next().unwrap_or_default())
                .hint("the file must be one YAML or JSON document"))
        }
    }
}

fn nodes(entries: Vec<(Located<String>, Located<Yaml>)>, text: &str) -> Vec<Node<'static>> {
    let mut all = Vec::new();
    for (key, value) in entries {
        let named =
            |children, at| Node { name: Name { text: key.value.clone().into(), span: at }, ..Node::root(children) };
        let mut leaf = named(Vec::new(), span(key.defined, text));
        let is_list = matches!(value.value, Yaml::List(_));
        let mut pending = vec![value];
        while let Some(Located { value, defined, .. }) = pending.pop() {
            match value {
                Yaml::Scalar(Value::Null) => {}
                Yaml::Scalar(value) => leaf.arguments.push(Spanned { value, span: span(defined, text) }),
                Yaml::List(items) => pending.extend(items.into_iter().rev()),
                Yaml::Map(entries) => {
                    let children = nodes(entries, text);
                    let at = children.first().map(|first| if is_list { first.name.span } else { leaf.name.span });
                    all.extend(at.map(|at| named(children, at)));
                }
            }
        }
        all.extend(Some(leaf).filter(|leaf| !leaf.arguments.is_empty()));
    }
    all
}

fn span(location: Location, text: &str) -> Span {
    let start = text.floor_char_boundary(location.span().byte_offset().unwrap_or(location.span().offset()) as usize);
    Span::new(start, text.floor_char_boundary(start + location.span().byte_len().unwrap_or(1) as usize))
}

/// decK fills these in before it parses, and so do we.
pub(super) fn fill_variables(text: &str, variables: &dyn Fn(&str) -> Option<String>) -> Result<String, Finding> {
    let (mut filled, mut copied) = (String::with_capacity(text.len()), 0);
    for (start, _) in text.match_indices("${{") {
        let Some(length) =
            text[start..].find(['}', '\n']).filter(|&end| start >= copied && text[start + end..].starts_with("}}"))
        else {
            continue;
        };
        let is_comment = text[..start].rsplit('\n').next().is_some_and(|line| line.trim_start().starts_with('#'));
        let call = text[start + 3..start + length].trim().strip_prefix("env ").filter(|_| !is_comment);
        let Some(name) = call.and_then(|call| call.split('"').nth(1)).map(|name| name.trim_end_matches('\\')) else {
            continue;
        };
        let place = Span::new(start, start + length + 2);
        let value = variables(name).ok_or_else(|| {
            Finding::error(place, format!("the variable {name} is not set")).hint("set it as for decK")
        })?;
        filled.extend([&text[copied..start], &value]);
        copied = place.end;
    }
    Ok(filled + &text[copied..])
}

impl<'de> Deserialize<'de> for Yaml {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

macro_rules! scalars {
    ($($method:ident($($name:ident: $type:ty)?) => $value:expr,)*) => {$(
        fn $method<E>(self $(, $name: $type)?) -> Result<Yaml, E> {
            Ok(Yaml::Scalar($value))
        }
    )*};
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Yaml;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    scalars! {
        visit_unit() => Value::Null,
        visit_none() => Value::Null,
        visit_bool(flag: bool) => Value::Bool(flag),
        visit_i64(number: i64) => Value::Integer(number.into()),
        visit_u64(number: u64) => Value::Integer(number.into()),
        visit_f64(number: f64) => Value::Float(number),
        visit_str(text: &str) => Value::Text(text.to_owned().into()),
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Yaml, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Yaml::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Yaml, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect::<Result<_, _>>().map(Yaml::Map)
    }
}
