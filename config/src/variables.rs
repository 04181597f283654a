//! Fills in `${NAME}` and `${NAME:-default}`.
//!
//! This works on values, after parsing, so a variable cannot add structure to a file. What is stored is the result,
//! written so that reading it again changes nothing.

use crate::kdl::{Node, Spanned, Value, quote};
use crate::problem::{Finding, Findings, Span};

/// Looks a variable up. Absent where a config is not read from a file, as in the admin API.
pub(crate) type Variables<'a> = Option<&'a dyn Fn(&str) -> Option<String>>;

/// Gives, in order, the text to store in place of each value that changed.
pub(crate) fn fill(
    root: &mut Node<'_>,
    source: &str,
    variables: Variables<'_>,
    findings: &Findings,
) -> Vec<(Span, String)> {
    let mut replaced = Vec::new();
    if source.contains("${") {
        visit(root, &mut |Spanned { value, span }| {
            let written = &source[span.start..span.end];
            let Value::Text(text) = value else { return };
            if written.starts_with(['"', '$']) && written.contains("${") {
                match expand(text, *span, variables) {
                    Ok(filled) => *text = filled.into(),
                    Err(finding) => findings.add_final(finding),
                }
                replaced.push((*span, quote(text)));
            }
        });
    }
    replaced.sort_by_key(|(span, _)| span.start);
    replaced
}

fn visit<'a>(node: &mut Node<'a>, change: &mut impl FnMut(&mut Spanned<'a>)) {
    node.arguments.iter_mut().chain(node.properties.iter_mut().map(|(_, value)| value)).for_each(&mut *change);
    node.children.iter_mut().for_each(|child| visit(child, change));
}

fn expand(mut rest: &str, span: Span, variables: Variables<'_>) -> Result<String, Finding> {
    let malformed = || {
        Finding::error(span, "this variable is malformed")
            .hint("write `${NAME}` or `${NAME:-default}`, or `$${` for `${`")
    };
    let mut filled = String::new();
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (inside, after) = after.split_once('}').ok_or_else(malformed)?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_name || inside.contains("${") {
            return Err(malformed());
        }
        let Some(look_up) = variables else {
            let hint = "send the file with `covey apply`, which does that";
            return Err(Finding::error(span, format!("${{{name}}} is not filled in")).hint(hint));
        };
        let value = match (look_up(name), default) {
            (Some(value), None) => value,
            (Some(value), Some(_)) if !value.is_empty() => value,
            (_, Some(default)) => default.to_owned(),
            (None, None) => {
                let hint = format!("set it, or write `${{{name}:-default}}`");
                return Err(Finding::error(span, format!("the variable {name} is not set")).hint(hint));
            }
        };
        filled.extend([before, &value]);
        rest = after;
    }
    Ok(filled + rest)
}
