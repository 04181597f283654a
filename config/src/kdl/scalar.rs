//! Strings, numbers and keywords.

use std::borrow::Cow;

use super::cursor::{Cursor, is_newline, is_space};
use super::{Spanned, Value};
use crate::problem::{Finding, Span};

pub(super) fn scalar<'a>(cursor: &mut Cursor<'a>) -> Result<Spanned<'a>, Finding> {
    let start = cursor.at;
    let rest = cursor.rest();
    // KDL 1 writes a raw string as r#"…"#, and KDL 2 as #"…"#.
    let unprefixed = rest.strip_prefix('r').unwrap_or(rest);
    let from_quote = unprefixed.trim_start_matches('#');
    let value = if from_quote.starts_with('"') {
        let hashes = &unprefixed[..unprefixed.len() - from_quote.len()];
        cursor.at += rest.len() - from_quote.len();
        Value::Text(string(cursor, start, (cursor.at > start).then_some(hashes))?)
    } else if let Some(variable) = rest.strip_prefix("${").and_then(|_| bare_variable(rest)) {
        cursor.at += variable.len();
        Value::Text(variable.into())
    } else {
        word(cursor)?
    };
    Ok(Spanned { value, span: cursor.span_from(start) })
}

/// Not KDL, but how people write a number that comes from the environment: `worker-threads ${THREADS:-4}`.
fn bare_variable(rest: &str) -> Option<&str> {
    rest.find(|c: char| c == '}' || c.is_whitespace())
        .filter(|&end| rest[end..].starts_with('}'))
        .map(|end| &rest[..=end])
}

/// `raw` holds the hashes that close a raw string.
fn string<'a>(cursor: &mut Cursor<'a>, start: usize, raw: Option<&str>) -> Result<Cow<'a, str>, Finding> {
    let block = cursor.rest().starts_with("\"\"\"\n");
    let quotes = if block { "\"\"\"" } else { "\"" };
    cursor.eat(quotes);
    let body_start = cursor.at;
    let body = loop {
        cursor.take_while(|c| c != '"' && c != '\\');
        let end = cursor.at;
        if cursor.eat(quotes) && cursor.eat(raw.unwrap_or_default()) {
            break &cursor.source[body_start..end];
        }
        cursor.at = end;
        if raw.is_none() {
            cursor.eat("\\");
        }
        if cursor.peek().is_none() {
            return Err(Finding::error(Span::new(start, cursor.at), "this string never ends")
                .hint(format!("close it with `{quotes}{}`", raw.unwrap_or_default())));
        }
        cursor.at = cursor.here().end;
    };
    let span = cursor.span_from(start);
    if !block && raw.is_none() && body.contains('\n') {
        cursor.runaway_string.get_or_insert(span);
    }
    let text = if block { Cow::Owned(dedent(body, span)?) } else { Cow::Borrowed(body) };
    if raw.is_none() && text.contains('\\') { unescape(&text, span).map(Cow::Owned) } else { Ok(text) }
}

/// Takes the indentation of a `"""` string's closing line off each of its lines.
fn dedent(body: &str, span: Span) -> Result<String, Finding> {
    let misaligned = || {
        Finding::error(span, "this `\"\"\"` string is not lined up")
            .hint("give the closing `\"\"\"` a line of its own, indented no further than the text")
    };
    let (lines, indent) =
        body.rsplit_once('\n').filter(|(_, last)| last.chars().all(is_space)).ok_or_else(misaligned)?;
    let stripped = lines.split('\n').skip(1).map(|line| match line.chars().all(is_space) {
        true => Ok(""),
        false => line.strip_prefix(indent).ok_or_else(misaligned),
    });
    Ok(stripped.collect::<Result<Vec<_>, _>>()?.join("\n"))
}

fn unescape(text: &str, span: Span) -> Result<String, Finding> {
    let mut out = String::with_capacity(text.len());
    let mut rest = text;
    while let Some((plain, escape)) = rest.split_once('\\') {
        out += plain;
        let mut chars = escape.chars();
        let letter = chars.next().unwrap_or(' ');
        rest = chars.as_str();
        let invalid = || {
            Finding::error(span, format!("`\\{letter}` is not a valid escape"))
                .hint("write a backslash as `\\\\`, or use a raw string: #\"…\"#")
        };
        match letter {
            'n' => out.push('\n'),
            'r' => out.push('\r'),
            't' => out.push('\t'),
            'b' => out.push('\u{8}'),
            'f' => out.push('\u{c}'),
            's' => out.push(' '),
            '\\' | '"' | '/' => out.push(letter),
            'u' => {
                let (digits, after) = rest.strip_prefix('{').and_then(|r| r.split_once('}')).ok_or_else(invalid)?;
                out.push(u32::from_str_radix(digits, 16).ok().and_then(char::from_u32).ok_or_else(invalid)?);
                rest = after;
            }
            c if c.is_whitespace() => rest = rest.trim_start(),
            _ => return Err(invalid()),
        }
    }
    Ok(out + rest)
}

/// Anything without quotes: a keyword, a number or a bare string.
fn word<'a>(cursor: &mut Cursor<'a>) -> Result<Value<'a>, Finding> {
    let start = cursor.at;
    let word = cursor.take_while(|c| !(is_space(c) || c.is_control() || is_newline(c) || "\\/(){};[]\"=".contains(c)));
    let span = cursor.span_from(start);
    let error = |message: String, hint: &str| Err(Finding::error(span, message).hint(hint));
    match word {
        "" => Err(unexpected(cursor)),
        // Left alone, the `//` of a bare URL would turn the rest of it into a comment.
        _ if word.ends_with(':') && cursor.rest().starts_with("//") => {
            error("this URL has no quotes".into(), "put it in double quotes")
        }
        "true" | "#true" => Ok(Value::Bool(true)),
        "false" | "#false" => Ok(Value::Bool(false)),
        "null" | "#null" => Ok(Value::Null),
        _ if word.starts_with('#') => error(
            format!("`{word}` is not a keyword"),
            "comments start with `//`; keywords are #true, #false and #null",
        ),
        _ if word.starts_with(['\'', '‘', '“', '„', '`']) => {
            error("this is not a quotation mark that KDL knows".into(), "use plain double quotes: \"…\"")
        }
        _ if word.strip_prefix(['+', '-']).unwrap_or(word).starts_with(|c: char| c.is_ascii_digit()) => {
            let hint = format!("if it is text, quote it: \"{word}\"");
            number(word).map_or_else(|| error(format!("`{word}` is not a number"), &hint), Ok)
        }
        _ => Ok(Value::Text(Cow::Borrowed(word))),
    }
}

fn number(word: &str) -> Option<Value<'static>> {
    let plain = word.replace('_', "");
    let unsigned = plain.strip_prefix(['+', '-']).unwrap_or(&plain);
    let (radix, digits) = match unsigned.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        Some(("0b", digits)) => (2, digits),
        _ if unsigned.contains(['.', 'e', 'E']) => return plain.parse().ok().map(Value::Float),
        _ => (10, unsigned),
    };
    let magnitude = i128::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with(['+', '-']))?;
    Some(Value::Integer(if plain.starts_with('-') { -magnitude } else { magnitude }))
}

fn unexpected(cursor: &Cursor<'_>) -> Finding {
    let (found, hint) = match cursor.peek() {
        None => ("the end of the file".into(), "add the missing value"),
        Some(c) if is_newline(c) => ("the end of the line".into(), "add the missing value"),
        Some('{') => ("`{`".into(), "a block opens on the same line as its name"),
        Some('=') => ("`=`".into(), "write a setting as `name value`, without `=`"),
        Some('[') => ("`[`".into(), "write a list as values separated by spaces: \"a\" \"b\""),
        Some('(') => ("`(`".into(), "type annotations have no meaning here; remove it"),
        Some(c) => (format!("`{}`", c.escape_debug()), "put text that contains this character in double quotes"),
    };
    Finding::error(cursor.here(), format!("expected a name or a value, found {found}")).hint(hint)
}
