//! What is wrong with a config, and where.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt;

use crate::Kind;

/// More problems than this are counted and not shown.
const MAX_SHOWN: usize = 100;
/// A longer source line is cut down to this many characters around the problem.
const MAX_EXCERPT_CHARS: usize = 200;

/// Whether a problem stops the config from being used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

/// One problem at one place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub severity: Severity,
    pub message: String,
    pub hint: String,
    pub file: String,
    /// Counted from 1.
    pub line: usize,
    /// Counted from 1, in characters.
    pub column: usize,
    /// The source line.
    pub text: String,
    /// The part of `text` at fault.
    mark: Span,
}

/// Every problem of one config, in the order of their places.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub problems: Vec<Problem>,
    /// How many more there were.
    pub omitted: usize,
}

impl Report {
    /// `place` gives the file and the line of an offset in `source`.
    pub(crate) fn new<'a>(source: &str, mut findings: Vec<Finding>, place: impl Fn(usize) -> (&'a str, usize)) -> Self {
        // Errors first, so that a flood of warnings cannot push them out.
        findings.sort_by_key(|finding| (finding.severity == Severity::Warning, finding.span.start));
        let omitted = findings.len().saturating_sub(MAX_SHOWN);
        findings.truncate(MAX_SHOWN);
        findings.sort_by_key(|finding| finding.span.start);
        let problems = findings.into_iter().map(|finding| finding.locate(source, &place)).collect();
        Self { problems, omitted }
    }

    /// Draws each problem under its source line, for a terminal.
    pub fn draw(&self, color: bool) -> String {
        let mut out: String = self.problems.iter().map(|problem| problem.draw(color)).collect();
        if self.omitted > 0 {
            out += &format!("and {} more\n", self.omitted);
        }
        out
    }
}

/// One line for each problem, as compilers print them.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Problem { file, line, column, message, hint, .. }) in self.problems.iter().enumerate() {
            let separator = if index == 0 { "" } else { "\n" };
            write!(f, "{separator}{file}:{line}:{column}: {message} ({hint})")?;
        }
        if self.omitted > 0 {
            write!(f, "\nand {} more", self.omitted)?;
        }
        Ok(())
    }
}

impl std::error::Error for Report {}

impl Problem {
    fn draw(&self, color: bool) -> String {
        let Self { severity, message, hint, file, line, column, text, mark } = self;
        let (on, off) = match severity {
            _ if !color => ("", ""),
            Severity::Error => ("\x1b[1;31m", "\x1b[0m"),
            Severity::Warning => ("\x1b[1;33m", "\x1b[0m"),
        };
        let gutter = " ".repeat(line.to_string().len());
        let lead: String = text[..mark.start].chars().map(|c| if c == '\t' { c } else { ' ' }).collect();
        let carets = "^".repeat(text[mark.start..mark.end].chars().count().max(1));
        format!(
            "{on}{severity}{off}: {message}\n\
             {gutter}--> {file}:{line}:{column}\n\
             {line} | {text}\n\
             {gutter} | {lead}{on}{carets}{off}\n\
             {gutter} = hint: {hint}\n\n"
        )
    }
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Error => "error",
            Self::Warning => "warning",
        })
    }
}

/// A range of bytes in the source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }
}

/// A problem whose line has not been worked out yet.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    severity: Severity,
    span: Span,
    message: String,
    hint: String,
}

/// A finding that still lacks its hint. Every finding gets one.
pub(crate) struct Draft(Finding);

impl Draft {
    pub fn hint(self, hint: impl Into<String>) -> Finding {
        Finding { hint: hint.into(), ..self.0 }
    }
}

impl Finding {
    pub fn error(span: Span, message: impl Into<String>) -> Draft {
        Draft(Self { severity: Severity::Error, span, message: message.into(), hint: String::new() })
    }

    pub fn warning(span: Span, message: impl Into<String>) -> Draft {
        Draft(Self { severity: Severity::Warning, ..Self::error(span, message).0 })
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    fn locate<'a>(self, source: &str, place: impl Fn(usize) -> (&'a str, usize)) -> Problem {
        let (file, line) = place(self.span.start);
        let start = source[..self.span.start].rfind('\n').map_or(0, |at| at + 1);
        let column = source[start..self.span.start].chars().count() + 1;
        let masked = crate::secret::masked_line(source, start);
        let (lead, rest) = masked.split_at(self.span.start - start);
        let shown_lead = &lead[lead.char_indices().rev().nth(MAX_EXCERPT_CHARS / 2).map_or(0, |(at, _)| at)..];
        let shown_rest = &rest[..rest.char_indices().nth(MAX_EXCERPT_CHARS / 2).map_or(rest.len(), |(at, _)| at)];
        let marked = (self.span.end - self.span.start).min(shown_rest.len());
        Problem {
            severity: self.severity,
            message: printable(&self.message),
            hint: printable(&self.hint),
            file: printable(file),
            line,
            column,
            text: printable(shown_lead) + &printable(shown_rest),
            mark: Span::new(shown_lead.len(), shown_lead.len() + marked),
        }
    }
}

/// Keeps a file from driving the terminal that shows its errors. Byte offsets stay as they were.
fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\t' {
            out.extend(std::iter::repeat_n('?', c.len_utf8()));
        } else {
            out.push(c);
        }
    }
    out
}

/// Collects findings, so that reading goes on and all of them show at once.
#[derive(Default)]
pub(crate) struct Findings {
    found: RefCell<Vec<Finding>>,
    /// Places where a further finding would only be a consequence of one already made.
    settled: RefCell<HashSet<usize>>,
    references: RefCell<Vec<Reference>>,
}

/// One entry naming another, which may come later in the file.
pub(crate) struct Reference {
    pub kind: Kind,
    pub id: String,
    pub span: Span,
}

impl Findings {
    pub fn add(&self, finding: Finding) {
        if !self.settled.borrow().contains(&finding.span.start) {
            self.found.borrow_mut().push(finding);
        }
    }

    /// Adds the last finding that will be made at its place.
    pub fn add_final(&self, finding: Finding) {
        let start = finding.span.start;
        self.add(finding);
        self.settled.borrow_mut().insert(start);
    }

    pub fn refer(&self, reference: Reference) {
        self.references.borrow_mut().push(reference);
    }

    pub fn take_references(&self) -> Vec<Reference> {
        self.references.take()
    }

    pub fn into_vec(self) -> Vec<Finding> {
        self.found.into_inner()
    }
}
