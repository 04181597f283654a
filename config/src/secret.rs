//! Values that must not be shown: where they stand in a config, and how to put something else in their place.

use std::fmt;

use crate::entry::{Entry, Kind};
use crate::kdl::{self, Node, Spanned, Value, quote};
use crate::value::{Parsed, expected, same_word, scalar_text};

/// Every value under a key of one of these names is a secret.
const KEYS: [&str; 1] = ["token"];

#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// An error quotes the value, so this refuses only what holds nothing.
pub(crate) fn secret(value: &Value<'_>) -> Parsed<Secret> {
    match scalar_text(value) {
        Ok(text) if !text.is_empty() => Ok(Secret(text)),
        _ => expected("text that is not empty"),
    }
}

impl Entry {
    /// The entry with each secret exchanged for what `replace` gives. Where that is nothing, the secret stays.
    pub fn map_secrets(&self, mut replace: impl FnMut(&str) -> Option<String>) -> Self {
        if !matches!(self.kind, Kind::Upstream | Kind::Filter) {
            return self.clone();
        }
        let (nodes, mut found) = (kdl::parse(&self.text).unwrap_or_default(), Vec::new());
        nodes.iter().for_each(|node| find(node, &mut found));
        found.sort_by_key(|value| value.span.start);
        let (mut text, mut copied) = (String::new(), 0);
        for Spanned { value, span } in found {
            if let Some(other) = scalar_text(value).ok().and_then(|secret| replace(&secret)) {
                text.extend([&self.text[copied..span.start], &quote(&other)]);
                copied = span.end;
            }
        }
        Self { text: (text + &self.text[copied..]).into(), ..self.clone() }
    }
}

fn is_key(word: &str) -> bool {
    KEYS.iter().any(|key| same_word(key, word))
}

fn find<'a>(node: &'a Node<'a>, found: &mut Vec<&'a Spanned<'a>>) {
    found.extend(node.arguments.iter().filter(|_| is_key(&node.name.text)));
    found.extend(node.properties.iter().filter(|(name, _)| is_key(&name.text)).map(|(_, value)| value));
    node.children.iter().for_each(|child| find(child, found));
}

/// Stars out a line from its first secret on, and keeps its length. It goes by words, since the line may not parse.
pub(crate) fn mask(line: &str) -> String {
    let (is_boundary, mut shown) = (|c: char| c.is_whitespace() || "{;=".contains(c), 0);
    for piece in line.split_inclusive(is_boundary) {
        shown += piece.len();
        if is_key(piece.trim_end_matches(is_boundary).trim_matches('"')) {
            break;
        }
    }
    line[..shown].to_owned() + &"*".repeat(line.len() - shown)
}
