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
#[derive(Debug)]
pub(crate) struct Node<'a> {
    pub name: Name<'a>,
    pub arguments: Vec<Spanned<'a>>,
    pub properties: Vec<(Name<'a>, Spanned<'a>)>,
    pub children: Vec<Node<'a>>,
    /// The node with the comments before it and the one that ends its line.
    pub extent: Span,
}

#[derive(Debug)]
pub(crate) struct Name<'a> {
    pub text: Cow<'a, str>,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) struct Spanned<'a> {
    pub value: Value<'a>,
    pub span: Span,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Text(Cow<'a, str>),
    Integer(i128),
    Float(f64),
    Bool(bool),
    Null,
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
