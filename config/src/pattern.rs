//! Regular expressions, with what an index needs to know of them.

use std::fmt;
use std::sync::Arc;

use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::hir::{Hir, HirKind, Look};

use crate::value::{Expected, Parsed, expected};

const MAX_SOURCE_BYTES: usize = 8 << 10;
const MAX_COMPILED_BYTES: usize = 10 << 20;
pub(crate) const MAX_NESTING: u32 = 32;

/// It matches anywhere unless it is anchored, in time linear in the text. Clones share one compiled form.
#[derive(Clone)]
pub struct Pattern(Arc<Compiled>);

struct Compiled {
    regex: Regex,
    prefix: Vec<u8>,
    literals: Vec<Vec<u8>>,
}

impl Pattern {
    pub(crate) fn new(source: &str) -> Parsed<Self> {
        if source.len() > MAX_SOURCE_BYTES {
            return expected(format!("a regular expression of at most {MAX_SOURCE_BYTES} bytes"));
        }
        let mut parser = regex_syntax::ParserBuilder::new().utf8(false).nest_limit(2 * MAX_NESTING).build();
        let hir = parser.parse(source).map_err(syntax_error)?;
        let regex = RegexBuilder::new(source).size_limit(MAX_COMPILED_BYTES).build().map_err(|_| {
            Expected(format!(
                "a regular expression that compiles to at most {} MiB; use smaller counts",
                MAX_COMPILED_BYTES >> 20
            ))
        })?;

        let mut literals = vec![Vec::new()];
        collect_literals(&hir, &mut literals);
        let is_anchored = hir.properties().look_set_prefix().contains(Look::Start);
        let prefix = if is_anchored { literals[0].clone() } else { Vec::new() };
        literals.retain(|literal| !literal.is_empty());
        Ok(Self(Arc::new(Compiled { regex, prefix, literals })))
    }

    pub fn regex(&self) -> &Regex {
        &self.0.regex
    }

    pub fn as_str(&self) -> &str {
        self.0.regex.as_str()
    }

    /// Every text that matches starts with this.
    pub fn prefix(&self) -> &[u8] {
        &self.0.prefix
    }

    /// Every text that matches holds each of these.
    pub fn literals(&self) -> &[Vec<u8>] {
        &self.0.literals
    }
}

fn syntax_error(error: regex_syntax::Error) -> Expected {
    let why = match &error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => error.kind().to_string(),
        other => other.to_string(),
    };
    Expected(format!("a regular expression in Rust's syntax, but: {why}"))
}

/// Extends the last run while the bytes are certain and adjacent, and starts a new run wherever they are not.
fn collect_literals(hir: &Hir, runs: &mut Vec<Vec<u8>>) {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => {}
        HirKind::Literal(literal) => runs.last_mut().into_iter().for_each(|run| run.extend(&*literal.0)),
        HirKind::Capture(group) => collect_literals(&group.sub, runs),
        HirKind::Concat(parts) => parts.iter().for_each(|part| collect_literals(part, runs)),
        HirKind::Repetition(repeated) if repeated.min > 0 => {
            collect_literals(&repeated.sub, runs);
            runs.push(Vec::new());
        }
        HirKind::Repetition(_) | HirKind::Class(_) | HirKind::Alternation(_) => runs.push(Vec::new()),
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
