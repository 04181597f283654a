//! The `observability` block.

use std::path::{Path, PathBuf};

use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, bytes, choice, expected, file, flag, text};

/// What a node records of its traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observability {
    /// For the node's own log. Its flags outrank these two.
    pub log_level: Option<LogLevel>,
    pub log_format: Option<LogFormat>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl LogLevel {
    pub const NAMES: [(&str, Self); 5] = [
        ("error", Self::Error),
        ("warn", Self::Warn),
        ("info", Self::Info),
        ("debug", Self::Debug),
        ("trace", Self::Trace),
    ];
}

impl LogFormat {
    pub const NAMES: [(&str, Self); 3] = [("text", Self::Text), ("pretty", Self::Text), ("json", Self::Json)];
}

impl Default for Observability {
    fn default() -> Self {
        Self { log_level: None, log_format: None, access_log: None, metrics_prefix: "covey".into() }
    }
}

impl Observability {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let mut settings = Self::default();
        block.block("logging", |logging| {
            settings.log_level = logging.get("level", choice(&LogLevel::NAMES));
            settings.log_format = logging.get("format", choice(&LogFormat::NAMES));
            settings.access_log = logging.block("access-log", AccessLog::read).flatten();
            logging.always("timestamps");
            logging.lacks(Risk::Safe, &["audit-log"]);
            logging.lacks_with(Risk::Safe, "error-log", "a node logs to standard error");
        });
        block.block("metrics", |metrics| {
            let advice = "metrics are always at /-/metrics on the admin port, and on any route with `builtin-handler \"metrics\"`";
            if let Some(prefix) = metrics.get("prefix", prefix) { settings.metrics_prefix = prefix; }
            metrics.lacks_with(Risk::Safe, "address|path", advice);
            metrics.lacks(Risk::Safe, &["high-cardinality"]);
            metrics.always("enabled");
        });
        block.lacks(Risk::Safe, &["tracing"]);
        settings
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
