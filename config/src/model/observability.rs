//! The `observability` block.

use std::path::{Path, PathBuf};

use crate::kdl::Value;
use crate::reader::Block;
use crate::value::{Parsed, bytes, choice, expected, file, flag, text};

/// What a node records of its traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observability {
    pub access_log: Option<AccessLog>,
    /// What the name of every metric starts with, before an underscore.
    pub metrics_prefix: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessLog {
    /// Absent means standard output.
    pub file: Option<PathBuf>,
    pub format: AccessLogFormat,
    /// How many bytes of lines a worker gathers before it hands them to the writer.
    pub buffer_size: usize,
    pub include_trace_id: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessLogFormat {
    Json,
    Combined,
}

impl Default for Observability {
    fn default() -> Self {
        Self { access_log: None, metrics_prefix: "covey".into() }
    }
}

impl Observability {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let access_log = block.block("logging", |logging| logging.block("access-log", AccessLog::read));
        let prefix = block.block("metrics", |metrics| metrics.get("prefix", prefix)).flatten();
        Self {
            access_log: access_log.flatten().flatten(),
            metrics_prefix: prefix.unwrap_or(Self::default().metrics_prefix),
        }
    }
}

impl AccessLog {
    fn read(block: &mut Block<'_>) -> Option<Self> {
        let formats = [("json", AccessLogFormat::Json), ("combined", AccessLogFormat::Combined)];
        let is_stdout = |path: &PathBuf| ["stdout", "-", "/dev/stdout"].iter().any(|name| path == Path::new(name));
        let log = Self {
            file: block.get("file", file).filter(|path| !is_stdout(path)),
            format: block.get("format", choice(&formats)).unwrap_or(AccessLogFormat::Json),
            buffer_size: block.get("buffer-size", bytes(0..=1 << 20)).unwrap_or(8192) as usize,
            include_trace_id: block.get("include-trace-id", flag).unwrap_or(true),
        };
        block.get("enabled", flag).unwrap_or(true).then_some(log)
    }
}

fn prefix(value: &Value<'_>) -> Parsed<String> {
    let prefix = text(value).unwrap_or_default().trim_end_matches('_');
    let is_word = prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    match is_word && prefix.starts_with(|first: char| first.is_ascii_alphabetic()) {
        true => Ok(prefix.to_owned()),
        false => expected("a letter followed by letters, digits and underscores"),
    }
}
