//! Evaluates Kong's expressions.

use std::cmp::Ordering;

use covey_config::expression::{AddressField, NumberField, Term, TextField, TextTest};

use crate::request::{Facts, query_values};

pub(crate) fn holds(term: &Term, facts: &Facts<'_>) -> bool {
    let connection = &facts.request.connection;
    match term {
        Term::All(terms) => terms.iter().all(|term| holds(term, facts)),
        Term::Any(terms) => terms.iter().any(|term| holds(term, facts)),
        Term::Not(term) => !holds(term, facts),
        Term::Text { field, lower, any, test } => {
            let passes = |value: &[u8]| {
                if *lower {
                    passes(test, String::from_utf8_lossy(value).to_lowercase().as_bytes())
                } else {
                    passes(test, value)
                }
            };
            match field {
                TextField::Protocol => passes(if connection.is_tls { b"https" } else { b"http" }),
                TextField::Sni => connection.sni.is_some_and(|name| passes(name.as_bytes())),
                TextField::Method => passes(facts.request.method.as_str().as_bytes()),
                TextField::Host => passes(&facts.host),
                TextField::Path => passes(&facts.path),
                TextField::Segments(from, to) => segments(&facts.path, *from, *to).is_some_and(passes),
                TextField::Header(name) => quantify(*any, facts.kong_header_values(name).map(passes)),
                TextField::Query(name) => {
                    quantify(*any, query_values(facts.request.query, name).map(|value| passes(&value)))
                }
            }
        }
        Term::Number { field, order, value } => {
            let number = match field {
                NumberField::SourcePort => connection.client.port().into(),
                NumberField::DestinationPort => facts.port().into(),
                NumberField::SegmentCount => each_segment(&facts.path).count() as i64,
            };
            match number.cmp(value) {
                Ordering::Less => order.less,
                Ordering::Equal => order.equal,
                Ordering::Greater => order.greater,
            }
        }
        Term::Address { field, within, network } => {
            let address = if *field == AddressField::Source { connection.client } else { connection.local };
            network.contains(&address.ip()) == *within
        }
    }
}

/// Whether it looks at more than the method, the host and the path.
pub(crate) fn is_dynamic(term: &Term) -> bool {
    match term {
        Term::All(terms) | Term::Any(terms) => terms.iter().any(is_dynamic),
        Term::Not(term) => is_dynamic(term),
        Term::Text { field, .. } => {
            !matches!(field, TextField::Method | TextField::Host | TextField::Path | TextField::Segments(..))
        }
        Term::Number { field, .. } => *field != NumberField::SegmentCount,
        Term::Address { .. } => true,
    }
}

/// Tests of `field`, one of which passes whenever `term` holds. Nothing if there are no such tests.
pub(crate) fn necessary<'t, K>(
    term: &'t Term,
    field: &TextField,
    key: &impl Fn(&'t TextTest) -> Option<K>,
) -> Option<Vec<K>> {
    match term {
        Term::All(terms) => terms.iter().find_map(|term| necessary(term, field, key)),
        Term::Any(terms) => terms
            .iter()
            .map(|term| necessary(term, field, key))
            .collect::<Option<Vec<_>>>()
            .map(|keys| keys.into_iter().flatten().collect()),
        Term::Text { field: tested, lower: false, test, .. } if tested == field => key(test).map(|key| vec![key]),
        _ => None,
    }
}

/// How much of the start of the path the last passing test of it covers. `term` holds.
pub(crate) fn matched_prefix(term: &Term, facts: &Facts<'_>) -> Option<usize> {
    match term {
        Term::All(terms) => terms.iter().rev().find_map(|term| matched_prefix(term, facts)),
        Term::Any(terms) => matched_prefix(terms.iter().find(|term| holds(term, facts))?, facts),
        Term::Text { field: TextField::Path, test: TextTest::Equals(text) | TextTest::StartsWith(text), .. } => {
            Some(text.len())
        }
        Term::Text { field: TextField::Path, test: TextTest::Matches(pattern), .. } => facts.prefix_matched_by(pattern),
        _ => None,
    }
}

fn passes(test: &TextTest, value: &[u8]) -> bool {
    match test {
        TextTest::Equals(text) => value == text.as_bytes(),
        TextTest::Differs(text) => value != text.as_bytes(),
        TextTest::StartsWith(text) => value.starts_with(text.as_bytes()),
        TextTest::EndsWith(text) => value.ends_with(text.as_bytes()),
        TextTest::Contains(text) => memchr::memmem::find(value, text.as_bytes()).is_some(),
        TextTest::Matches(pattern) => pattern.regex().is_match(value),
    }
}

/// An absent field fails either way.
fn quantify(any: bool, results: impl Iterator<Item = bool>) -> bool {
    results.reduce(|so_far, passed| if any { so_far || passed } else { so_far && passed }).unwrap_or(false)
}

fn each_segment(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty())
}

/// With the slashes between them. The path is canonical, so those are single.
fn segments(path: &[u8], from: usize, to: usize) -> Option<&[u8]> {
    each_segment(path).nth(to)?;
    let length_before = |count| each_segment(path).take(count).map(|segment| segment.len() + 1).sum::<usize>();
    path.get(length_before(from) + 1..length_before(to + 1))
}
