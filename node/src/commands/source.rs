//! A config file, as the commands read it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use covey_config::{Config, Document, MAX_SOURCE_BYTES, Report, Severity};
use covey_router::Router;

use super::Admin;
use crate::cli::ConfigSource;
use crate::terminal::{complain, count, stderr_has_color};

pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
    /// Included files are found from here.
    path: PathBuf,
}

impl Source {
    /// `-` is standard input. A folder stands for the `.kdl` files in it.
    pub fn read(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
        if path.is_dir() {
            return Ok(Self { name, bytes: b"include \"*.kdl\"".into(), path: path.join("*.kdl") });
        }
        let mut bytes = Vec::new();
        // One byte past the limit is enough for the parser to refuse it.
        let mut read = |input: &mut dyn Read| input.take(MAX_SOURCE_BYTES as u64 + 1).read_to_end(&mut bytes);
        let outcome =
            if is_stdin { read(&mut io::stdin()) } else { File::open(path).and_then(|mut file| read(&mut file)) };
        outcome.with_context(|| format!("cannot read {name}"))?;
        Ok(Self { path: if is_stdin { name.clone().into() } else { path.into() }, name, bytes })
    }

    pub fn parse(&self) -> Result<Document, Report> {
        Document::load(&self.path, &self.bytes, &variable).map(with_routing_warnings)
    }

    /// Draws errors and warnings on standard error.
    pub fn parse_aloud(&self) -> Result<Document> {
        self.aloud(self.parse(), Document::warnings)
    }

    /// Draws the errors or the warnings of anything that was made from this file.
    pub fn aloud<T>(&self, outcome: Result<T, Report>, warnings: impl Fn(&T) -> Report) -> Result<T> {
        let report = outcome.as_ref().map_or_else(Report::clone, warnings);
        if !report.problems.is_empty() {
            complain(report.draw(stderr_has_color()).strip_suffix('\n').unwrap_or_default());
        }
        let errors = report.problems.iter().filter(|problem| problem.severity == Severity::Error).count();
        let at_least = if errors == report.problems.len() && report.omitted > 0 { "at least " } else { "" };
        outcome.map_err(|_| anyhow!("{} has {at_least}{}", self.name, count(errors, "error")))
    }
}

impl ConfigSource {
    /// Shows errors, and leaves warnings to `validate`.
    pub async fn load(&self) -> Result<Config> {
        let Some(path) = &self.config else {
            let (revision, text) =
                Admin::of(&self.remote)?.config(true).await.context("there is no --config, so a node was asked")?;
            return Ok(if revision == 0 {
                Config::default()
            } else {
                Document::parse("config", text.as_bytes())?.config
            });
        };
        let source = Source::read(path)?;
        Ok(source.aloud(Document::load(&source.path, &source.bytes, &variable), |_| Report::default())?.config)
    }
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

pub fn with_routing_warnings(mut document: Document) -> Document {
    for (route, winner) in Router::new(&document.config).shadowed() {
        let [route, winner] = [route, winner].map(|position| document.config.routes[position].id.clone());
        let message = format!("route {route:?} can never win: route {winner:?} ranks above it and takes its requests");
        document.warn_of_route(&route, message, "raise its priority, or narrow the other");
    }
    document
}
