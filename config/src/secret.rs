//! Values that must not be shown: where they stand in a config, and how to put something else in their place.

use std::fmt;

use crate::entry::{Entry, Kind};
use crate::kdl::{self, Node, Spanned, Value};
use crate::value::{Parsed, expected, same_word, scalar_text};

/// How a key that holds a secret ends.
const KEYS: [&str; 5] = ["api-key", "password", "secret", "secret-base64", "token"];
/// The blocks that have such keys. In others, such a word is a header's name or a claim's.
const BLOCKS: [&str; 3] = ["consumer", "discovery", "key"];

#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    /// How the text begins that stands for a secret in a config that is shown.
    pub const PLACEHOLDER: &str = "hidden:";

    pub(crate) fn is_placeholder(&self) -> bool {
        self.0.starts_with(Self::PLACEHOLDER)
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

pub(crate) fn secret(value: &Value<'_>) -> Parsed<Secret> {
    match scalar_text(value) {
        Ok(text) if !text.is_empty() => Ok(Secret(text)),
        _ => expected("text that is not empty"),
    }
}

impl Entry {
    /// The entry with each secret exchanged for what `replace` gives, or kept where that is nothing. Both are KDL as it
    /// is written, quotes and all, so that exchanging them back gives the very same text.
    pub fn map_secrets(&self, mut replace: impl FnMut(&str) -> Option<String>) -> Self {
        if !matches!(self.kind, Kind::Upstream | Kind::Filter | Kind::Agent) {
            return self.clone();
        }
        let (nodes, mut found) = (kdl::parse(&self.text).unwrap_or_default(), Vec::new());
        nodes.iter().for_each(|node| find(node, self.kind == Kind::Agent, &mut found));
        found.sort_by_key(|value| value.span.start);
        found.dedup_by_key(|value| value.span.start);
        let (mut text, mut copied) = (String::new(), 0);
        for Spanned { span, .. } in found {
            if let Some(other) = replace(&self.text[span.start..span.end]) {
                text.extend([&self.text[copied..span.start], &other]);
                copied = span.end;
            }
        }
        Self { text: (text + &self.text[copied..]).into(), ..self.clone() }
    }
}

fn is_key(word: &str) -> bool {
    let word = word.to_ascii_lowercase().replace('_', "-");
    KEYS.iter().any(|key| word.strip_suffix(key).is_some_and(|before| before.is_empty() || before.ends_with('-')))
}

/// An agent's settings are its own, so there any block may have secrets, and only text is taken for one.
fn find<'a>(node: &'a Node<'a>, is_agent: bool, found: &mut Vec<&'a Spanned<'a>>) {
    if is_agent || BLOCKS.iter().any(|name| same_word(name, &node.name.text)) {
        // A property that follows a setting on its line belongs to the block.
        let properties = node.properties.iter().chain(node.children.iter().flat_map(|child| &child.properties));
        let properties = properties.filter(|(name, _)| is_key(&name.text)).map(|(_, value)| value);
        let arguments =
            node.children.iter().filter(|child| is_key(&child.name.text)).flat_map(|child| &child.arguments);
        found.extend(properties.chain(arguments).filter(|one| !is_agent || matches!(one.value, Value::Text(_))));
    }
    node.children.iter().for_each(|child| find(child, is_agent, found));
}

/// A value as an error message may quote it.
pub(crate) fn shown(key: &str, value: &Value<'_>) -> String {
    if is_key(key) || value.to_string().contains("PRIVATE KEY") { "this".into() } else { value.to_string() }
}

/// The line at `start`, starred out from its first secret on, at the same length. It goes by words, since the line may
/// not parse.
pub(crate) fn masked_line(source: &str, start: usize) -> String {
    let end = source[start..].find('\n').map_or(source.len(), |length| start + length);
    // A backslash carries a setting on to the next line, so the key may stand further up.
    let continued = source[..start].split_inclusive('\n').rev().take_while(|line| line.trim_end().ends_with('\\'));
    let mut shown = start - continued.map(str::len).sum::<usize>();
    let is_boundary = |c: char| c.is_whitespace() || "{};=:\\\"'".contains(c);
    for word in source[shown..end].replace("/*", "  ").replace("*/", "  ").split_inclusive(is_boundary) {
        shown += word.len();
        if is_key(word.trim_end_matches(is_boundary)) {
            break;
        }
    }
    let shown = shown.max(start);
    source[start..shown].to_owned() + &"*".repeat(end - shown)
}
