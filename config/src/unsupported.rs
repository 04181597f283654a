//! Names the features of Sentinel that Covey lacks, so that none is dropped without a word.

use crate::kdl::{Node, Value};
use crate::problem::{Finding, Span};
use crate::reader::{Block, Key};
use crate::value::flag;

/// What it would mean to serve without a feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Risk {
    Safe,
    GuardsAccess,
}

impl Risk {
    /// `advice` says what to do instead, and may be empty.
    pub(crate) fn finding(self, span: Span, what: &str, advice: &str) -> Finding {
        let message = format!("{what} is unsupported");
        match (self, advice) {
            (Self::Safe, "") => {
                Finding::warning(span, message).hint("Covey serves without it; remove it to silence this")
            }
            (Self::Safe, _) => Finding::warning(span, message).hint(advice),
            (Self::GuardsAccess, _) => {
                let advice = if advice.is_empty() { "remove it only if you can do without" } else { advice };
                Finding::error(span, format!("{message}, and serving without it would not be safe")).hint(advice)
            }
        }
    }
}

impl Block<'_> {
    /// Reports each of `keys` that is present and not turned off.
    pub fn lacks(&mut self, risk: Risk, keys: &[Key]) {
        keys.iter().for_each(|key| self.lacks_with(risk, key, ""));
    }

    pub fn lacks_with(&mut self, risk: Risk, key: Key, advice: &str) {
        let (nodes, properties) = self.skip(key);
        let nodes = nodes.into_iter().filter(|node| !is_off(node)).map(|node| &node.name);
        let properties = properties.into_iter().filter(|(_, value)| value.value != Value::Bool(false));
        for name in nodes.chain(properties.map(|(name, _)| name)) {
            self.report(risk.finding(name.span, &format!("`{}`", name.text), advice));
        }
    }

    /// For a flag whose behaviour Covey always has.
    pub fn always(&mut self, key: Key) {
        if self.get(key, flag) == Some(false) {
            self.report(Risk::Safe.finding(self.span_of(key), &format!("`{key} #false`"), ""));
        }
    }

    /// For a value that is known and not supported.
    pub fn lacks_value(&self, risk: Risk, key: Key, name: &str, advice: &str) {
        self.report(risk.finding(self.span_of(key), &format!("{name:?}"), advice));
    }
}

/// `daemon #false`, or `cache { enabled #false }`.
fn is_off(node: &Node<'_>) -> bool {
    let is_false = |node: &Node<'_>| node.arguments.first().is_some_and(|only| only.value == Value::Bool(false));
    is_false(node) || node.children.iter().any(|child| child.name.text == "enabled" && is_false(child))
}
