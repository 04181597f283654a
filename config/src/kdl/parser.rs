//! The structure of a document: nodes, their entries and their children.

use super::cursor::{Cursor, is_newline};
use super::scalar::scalar;
use super::{Name, Node, Spanned, Value};
use crate::problem::{Finding, Span};

/// Bounds the recursion here and in everything that walks the result.
const MAX_DEPTH: usize = 32;

/// Stops at the first syntax error: what follows one cannot be read with any confidence.
pub(crate) fn parse(source: &str) -> Result<Vec<Node<'_>>, Finding> {
    let mut cursor = Cursor::new(source);
    let parsed = nodes(&mut cursor, 0).and_then(|nodes| match cursor.peek() {
        None => Ok(nodes),
        Some(_) => Err(Finding::error(cursor.here(), "this `}` closes nothing")
            .hint("remove it, or look above for a block that lacks its `{`")),
    });
    parsed.map_err(|finding| match cursor.runaway_string {
        Some(span) => Finding::error(span, "this string is not closed on its line").hint("add the missing `\"`"),
        None => finding,
    })
}

/// Reads up to a `}` or the end of the source.
fn nodes<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Vec<Node<'a>>, Finding> {
    let mut nodes = Vec::new();
    let mut comments_from = None;
    loop {
        cursor.take_while(|c| c.is_whitespace() || c == ';');
        let start = *comments_from.get_or_insert(cursor.at);
        cursor.skip_line_space()?;
        match cursor.peek() {
            None | Some('}') => return Ok(nodes),
            Some(';') => continue,
            Some(_) => {}
        }
        let commented_out = slashdash(cursor)?;
        let node = node(cursor, start, depth)?;
        if !commented_out {
            nodes.push(node);
            comments_from = None;
        }
    }
}

fn node<'a>(cursor: &mut Cursor<'a>, start: usize, depth: usize) -> Result<Node<'a>, Finding> {
    let name = name(scalar(cursor)?)?;
    let extent = cursor.span_from(start);
    let mut node = Node { name, arguments: Vec::new(), properties: Vec::new(), children: Vec::new(), extent };
    let mut has_children = false;
    loop {
        let previous_end = cursor.at;
        cursor.skip_node_space()?;
        if cursor.skip_line_comment() {
            node.extent.end = cursor.at;
            return Ok(node);
        }
        if cursor.peek().is_none_or(|c| c == ';' || c == '}' || is_newline(c)) {
            node.extent.end = previous_end;
            return Ok(node);
        }
        let commented_out = slashdash(cursor)?;
        if has_children && !commented_out {
            return Err(Finding::error(cursor.here(), format!("`{}` goes on after its block", node.name.text))
                .hint("start a new line here, or put `;` after the `}`"));
        }
        if cursor.peek() == Some('{') {
            let children = children(cursor, depth + 1)?;
            if !commented_out {
                (node.children, has_children) = (children, true);
            }
            continue;
        }
        let unspaced = cursor.at == previous_end;
        let (key, value) = entry(cursor)?;
        if unspaced {
            return Err(Finding::error(value.span, "this follows the text before it without a space")
                .hint("separate values with spaces; write a quote inside a string as `\\\"`"));
        }
        match key {
            _ if commented_out => {}
            Some(key) => node.properties.push((key, value)),
            None => node.arguments.push(value),
        }
    }
}

fn children<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Vec<Node<'a>>, Finding> {
    let brace = cursor.here();
    if depth > MAX_DEPTH {
        return Err(Finding::error(brace, format!("blocks are nested more than {MAX_DEPTH} deep"))
            .hint("look above for blocks that lack their `}`"));
    }
    cursor.eat("{");
    let nodes = nodes(cursor, depth)?;
    if !cursor.eat("}") {
        return Err(Finding::error(brace, "this block is never closed")
            .hint("add the missing `}`, to this block or to one inside it"));
    }
    Ok(nodes)
}

/// An argument, or a property with its key.
fn entry<'a>(cursor: &mut Cursor<'a>) -> Result<(Option<Name<'a>>, Spanned<'a>), Finding> {
    let first = scalar(cursor)?;
    cursor.skip_node_space()?;
    if !cursor.eat("=") {
        cursor.at = first.span.end;
        return Ok((None, first));
    }
    cursor.skip_node_space()?;
    Ok((Some(name(first)?), scalar(cursor)?))
}

fn name(Spanned { value, span }: Spanned<'_>) -> Result<Name<'_>, Finding> {
    match value {
        Value::Text(text) => Ok(Name { text, span }),
        other => Err(Finding::error(span, format!("expected a name, found {other}"))
            .hint("a setting and its values share one line; a name like this one needs quotes")),
    }
}

/// `/-` comments out the node, entry or block that follows it.
fn slashdash(cursor: &mut Cursor<'_>) -> Result<bool, Finding> {
    let start = cursor.at;
    if !cursor.eat("/-") {
        return Ok(false);
    }
    cursor.skip_line_space()?;
    if cursor.peek().is_none_or(|c| c == '}' || c == ';') {
        return Err(Finding::error(Span::new(start, start + 2), "`/-` has nothing to comment out").hint("remove it"));
    }
    Ok(true)
}
