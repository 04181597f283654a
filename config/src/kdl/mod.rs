//! A KDL parser that takes versions 1 and 2, mixed freely, and keeps every position.
//!
//! Real gateway configs mix the two (`cookie-secure true` beside `priority high`), which no parser of a single
//! version accepts. The `kdl` crate is the oracle of this one's tests.

mod cursor;
mod parser;
mod scalar;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fmt;

use crate::problem::Span;
pub(crate) use parser::parse;

/// `name argument key=value { children }`
#[derive(Clone, Debug)]
pub(crate) struct Node<'a> {
    pub name: Name<'a>,
    pub arguments: Vec<Spanned<'a>>,
    pub properties: Vec<(Name<'a>, Spanned<'a>)>,
    pub children: Vec<Node<'a>>,
    /// The node with the comments before it and the one that ends its line.
    pub extent: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct Name<'a> {
    pub text: Cow<'a, str>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct Spanned<'a> {
    pub value: Value<'a>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Text(Cow<'a, str>),
    Integer(i128),
    Float(f64),
    Bool(bool),
    Null,
}

impl<'a> Node<'a> {
    /// A nameless node around the top-level ones.
    pub fn root(children: Vec<Self>) -> Self {
        let name = Name { text: "".into(), span: Span::default() };
        Self { name, arguments: Vec::new(), properties: Vec::new(), children, extent: Span::default() }
    }
}

/// Writes `text` as a string that reads back the same, with no variable seen in it.
pub fn quote(text: &str) -> String {
    let is_plain = |c: char| !c.is_control() && !cursor::is_newline(c);
    if (text.contains(['"', '\\']) || text.contains("${")) && text.chars().all(is_plain) && !text.starts_with("\"\"") {
        let hashes =
            text.split('"').skip(1).map(|rest| rest.len() - rest.trim_start_matches('#').len()).max().unwrap_or(0);
        return format!("{0}\"{text}\"{0}", "#".repeat(hashes + 1));
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if is_plain(c) => c.into(),
        _ => c.escape_unicode().to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>().replace("${", "\\u{24}{"))
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) if text.len() > 80 => write!(f, "{:?}…", &text[..text.floor_char_boundary(80)]),
            Self::Text(text) => write!(f, "{text:?}"),
            Self::Integer(number) => write!(f, "{number}"),
            Self::Float(number) => write!(f, "{number:?}"),
            Self::Bool(flag) => write!(f, "#{flag}"),
            Self::Null => f.write_str("#null"),
        }
    }
}
