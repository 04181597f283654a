//! A config file, as the commands read it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use covey_config::{Document, MAX_SOURCE_BYTES, Report, Severity};

use crate::terminal::{complain, count, stderr_has_color};

pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
}

impl Source {
    /// `-` is standard input.
    pub fn read(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
        let mut bytes = Vec::new();
        // One byte past the limit is enough for the parser to refuse it.
        let mut read = |input: &mut dyn Read| input.take(MAX_SOURCE_BYTES as u64 + 1).read_to_end(&mut bytes);
        let outcome =
            if is_stdin { read(&mut io::stdin()) } else { File::open(path).and_then(|mut file| read(&mut file)) };
        outcome.with_context(|| format!("cannot read {name}"))?;
        Ok(Self { name, bytes })
    }

    pub fn parse(&self) -> Result<Document, Report> {
        Document::parse(&self.name, &self.bytes)
    }

    /// Draws errors and warnings on standard error.
    pub fn parse_aloud(&self) -> Result<Document> {
        let parsed = self.parse();
        let report = parsed.as_ref().map_or_else(|report| report, |document| &document.warnings);
        if !report.problems.is_empty() {
            complain(report.draw(stderr_has_color()).strip_suffix('\n').unwrap_or_default());
        }
        parsed.map_err(|report| {
            let errors = report.problems.iter().filter(|problem| problem.severity == Severity::Error).count();
            anyhow!("{} has {}{}", self.name, if report.omitted > 0 { "at least " } else { "" }, count(errors, "error"))
        })
    }
}
