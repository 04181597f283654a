//! Kong's language of routing expressions. The router evaluates them.

mod parser;

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::Pattern;
use crate::kdl::Value;
use crate::value::{Expected, Parsed, text};

/// An expression that has passed the type check.
#[derive(Clone, Debug, PartialEq)]
pub struct Expression {
    pub source: Arc<str>,
    pub root: Arc<Term>,
}

#[derive(Debug, PartialEq)]
pub enum Term {
    All(Vec<Term>),
    Any(Vec<Term>),
    Not(Box<Term>),
    /// Fails if the field is absent. If it has several values, all must pass, or with `any` one.
    Text {
        field: TextField,
        lower: bool,
        any: bool,
        test: TextTest,
    },
    Number {
        field: NumberField,
        order: Comparison,
        value: i64,
    },
    /// An address by itself is a network of one.
    Address {
        field: AddressField,
        within: bool,
        network: IpNet,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub enum TextField {
    Protocol,
    Sni,
    Method,
    Host,
    Path,
    /// In lower case, with `_` for `-`.
    Header(String),
    Query(String),
    /// From and to, inclusive, counted from 0.
    Segments(usize, usize),
}

#[derive(Debug, PartialEq)]
pub enum TextTest {
    Equals(String),
    Differs(String),
    StartsWith(String),
    EndsWith(String),
    Contains(String),
    Matches(Pattern),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberField {
    SourcePort,
    DestinationPort,
    SegmentCount,
}

/// Which outcomes of comparing the field with the constant pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub less: bool,
    pub equal: bool,
    pub greater: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressField {
    Source,
    Destination,
}

/// A constant as it was written.
enum Constant {
    Text(String),
    Number(i64),
    Address(IpAddr),
    Network(IpNet),
}

impl Expression {
    pub(crate) fn read(value: &Value<'_>) -> Parsed<Self> {
        let source = text(value)?;
        let root = parser::parse(source).map_err(|(at, what)| {
            let rest: String = source[at..].chars().take(30).collect();
            Expected(if rest.is_empty() { format!("{what} at its end") } else { format!("{what} at `{rest}`") })
        })?;
        Ok(Self { source: source.into(), root: root.into() })
    }
}
