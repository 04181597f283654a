//! Parses an expression and checks its types.
//!
//! As in Kong, `||` binds tighter than `&&`, and `!` applies only to parentheses.

use super::{AddressField, Comparison, Constant, NumberField, Term, TextField, TextTest};
use crate::pattern::{MAX_NESTING, Pattern};
use crate::reader::nearest;

/// Where the fault is, and what was expected there.
type Parsed<T> = Result<T, (usize, String)>;

const OPERATORS: [&str; 12] = ["==", "!=", "~", "^=", "=^", ">=", ">", "<=", "<", "in", "not", "contains"];
const FIELDS: [&str; 13] = [
    "http.method",
    "http.host",
    "http.path",
    "http.path.segments.N",
    "http.path.segments.len",
    "http.headers.NAME",
    "http.queries.NAME",
    "net.protocol",
    "net.src.ip",
    "net.src.port",
    "net.dst.ip",
    "net.dst.port",
    "tls.sni",
];

enum Field {
    Text(TextField),
    Number(NumberField),
    Address(AddressField),
}

struct Parser<'a> {
    source: &'a str,
    at: usize,
}

pub(super) fn parse(source: &str) -> Parsed<Term> {
    let mut parser = Parser { source, at: 0 };
    let root = parser.conjunction(0)?;
    if parser.rest().is_empty() { Ok(root) } else { parser.fail("`&&` or `||`") }
}

impl<'a> Parser<'a> {
    fn conjunction(&mut self, depth: u32) -> Parsed<Term> {
        self.series("&&", Term::All, |parser| parser.series("||", Term::Any, |parser| parser.term(depth)))
    }

    fn series(
        &mut self,
        operator: &str,
        join: fn(Vec<Term>) -> Term,
        item: impl Fn(&mut Self) -> Parsed<Term>,
    ) -> Parsed<Term> {
        let mut terms = vec![item(self)?];
        while self.eat(operator) {
            terms.push(item(self)?);
        }
        Ok(if terms.len() == 1 { terms.remove(0) } else { join(terms) })
    }

    fn term(&mut self, depth: u32) -> Parsed<Term> {
        let is_negated = self.eat("!");
        if !self.eat("(") {
            return if is_negated { self.fail("`(` after `!`") } else { self.predicate() };
        }
        if depth == MAX_NESTING {
            return self.fail(format!("at most {MAX_NESTING} levels of parentheses"));
        }
        let inner = self.conjunction(depth + 1)?;
        self.expect(")")?;
        Ok(if is_negated { Term::Not(inner.into()) } else { inner })
    }

    fn predicate(&mut self) -> Parsed<Term> {
        let (mut lower, mut any, mut open) = (false, false, 0);
        let (start, name) = loop {
            self.skip_space();
            let (start, name) = (self.at, self.take(|c| c.is_ascii_alphanumeric() || c == '_' || c == '.'));
            match name {
                _ if !self.eat("(") => break (start, name),
                "lower" => lower = true,
                "any" => any = true,
                _ => return Err((start, "`lower(` or `any(`".into())),
            }
            open += 1;
        };
        let field = field(name).ok_or_else(|| match nearest(name, FIELDS.into_iter()) {
            Some(known) => (start, format!("a field such as {known}")),
            None => (start, format!("a field ({})", FIELDS.join(", "))),
        })?;
        (0..open).try_for_each(|_| self.expect(")"))?;
        let Some(operator) = OPERATORS.into_iter().find(|operator| self.eat(operator)) else {
            return self.fail("an operator");
        };
        if operator == "not" {
            self.expect("in")?;
        }
        let constant = self.constant()?;
        typed(field, lower, any, operator, constant).map_err(|what| (start, what))
    }

    fn constant(&mut self) -> Parsed<Constant> {
        if self.eat("r#\"") {
            let Some((raw, _)) = self.source[self.at..].split_once("\"#") else { return self.fail("a closing `\"#`") };
            self.at += raw.len() + 2;
            return Ok(Constant::Text(raw.into()));
        }
        if self.eat("\"") {
            return self.string().map(Constant::Text);
        }
        let start = self.at;
        let word = self.take(|c| c.is_ascii_alphanumeric() || ".:/-".contains(c));
        let network =
            || word.parse().ok().filter(|network: &ipnet::IpNet| network.trunc() == *network).map(Constant::Network);
        let constant =
            number(word).map(Constant::Number).or_else(|| word.parse().ok().map(Constant::Address)).or_else(network);
        constant.ok_or((start, "text in double quotes, a number, an IP address or a network".into()))
    }

    fn string(&mut self) -> Parsed<String> {
        let mut text = String::new();
        loop {
            text += self.take(|c| c != '"' && c != '\\');
            match self.source.as_bytes()[self.at..] {
                [b'"', ..] => break,
                [b'\\', escaped @ (b'"' | b'\\'), ..] => text.push(escaped.into()),
                [b'\\', b'n', ..] => text.push('\n'),
                [b'\\', b'r', ..] => text.push('\r'),
                [b'\\', b't', ..] => text.push('\t'),
                [] => return self.fail("a closing quote"),
                _ => return self.fail("r#\"…\"# around text with backslashes"),
            }
            self.at += 2;
        }
        self.at += 1;
        Ok(text)
    }

    fn skip_space(&mut self) {
        self.take(|c| matches!(c, ' ' | '\t' | '\r' | '\n'));
    }

    /// Skips white space first.
    fn rest(&mut self) -> &'a str {
        self.skip_space();
        &self.source[self.at..]
    }

    fn take(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = &self.source[self.at..];
        let taken = &rest[..rest.find(|c| !wanted(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    fn eat(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) { Ok(()) } else { self.fail(format!("`{token}`")) }
    }

    fn fail<T>(&self, what: impl Into<String>) -> Parsed<T> {
        Err((self.at, what.into()))
    }
}

fn field(name: &str) -> Option<Field> {
    let after = |start| name.strip_prefix(start).filter(|rest| !rest.is_empty());
    let segments = |range: &str| match range.split_once('_') {
        Some((from, to)) => from.parse().ok().zip(to.parse().ok()).filter(|(from, to)| from < to),
        None => range.parse().ok().map(|only| (only, only)),
    };
    Some(match name {
        "net.protocol" => Field::Text(TextField::Protocol),
        "tls.sni" => Field::Text(TextField::Sni),
        "http.method" => Field::Text(TextField::Method),
        "http.host" => Field::Text(TextField::Host),
        "http.path" => Field::Text(TextField::Path),
        "http.path.segments.len" => Field::Number(NumberField::SegmentCount),
        "net.src.port" => Field::Number(NumberField::SourcePort),
        "net.dst.port" | "net.port" => Field::Number(NumberField::DestinationPort),
        "net.src.ip" => Field::Address(AddressField::Source),
        "net.dst.ip" => Field::Address(AddressField::Destination),
        _ => Field::Text(if let Some(header) = after("http.headers.") {
            TextField::Header(header.to_ascii_lowercase())
        } else if let Some(parameter) = after("http.queries.") {
            TextField::Query(parameter.into())
        } else {
            let (from, to) = segments(after("http.path.segments.")?)?;
            TextField::Segments(from, to)
        }),
    })
}

fn number(word: &str) -> Option<i64> {
    let (sign, digits) = word.strip_prefix('-').map_or((1, word), |digits| (-1, digits));
    let (radix, digits) = match digits.strip_prefix("0x") {
        Some(hex) => (16, hex),
        None if digits.starts_with('0') => (8, digits),
        None => (10, digits),
    };
    i64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('-')).map(|number| sign * number)
}

fn typed(field: Field, lower: bool, any: bool, operator: &str, constant: Constant) -> Result<Term, String> {
    match (field, operator, constant) {
        (Field::Text(field), _, Constant::Text(mut text)) => {
            // Hosts reach the matcher in lower case.
            if matches!(field, TextField::Host | TextField::Sni) && operator != "~" {
                text.make_ascii_lowercase();
            }
            let test = match operator {
                "==" => TextTest::Equals(text),
                "!=" => TextTest::Differs(text),
                "^=" => TextTest::StartsWith(text),
                "=^" => TextTest::EndsWith(text),
                "contains" => TextTest::Contains(text),
                "~" => TextTest::Matches(Pattern::new(&text).map_err(|expected| expected.0)?),
                _ => return Err("one of == != ^= =^ ~ contains, for text".into()),
            };
            Ok(Term::Text { field, lower, any, test })
        }
        (Field::Text(_), ..) => Err("text in double quotes to compare with".into()),
        _ if lower => Err("a text field inside `lower()`".into()),
        (Field::Number(field), "==" | "!=" | "<" | "<=" | ">" | ">=", Constant::Number(value)) => {
            let passes = |sign| operator == "!=" || operator.contains(sign);
            let order = Comparison {
                less: passes('<'),
                equal: operator != "!=" && operator.contains('='),
                greater: passes('>'),
            };
            Ok(Term::Number { field, order, value })
        }
        (Field::Number(_), ..) => Err("one of == != < <= > >= and a number".into()),
        (Field::Address(field), "==" | "!=", Constant::Address(address)) => {
            Ok(Term::Address { field, within: operator == "==", network: address.into() })
        }
        (Field::Address(field), "in" | "not", Constant::Network(network)) => {
            Ok(Term::Address { field, within: operator == "in", network })
        }
        (Field::Address(_), ..) => Err("== or != and an address, or `in` or `not in` and a network".into()),
    }
}
