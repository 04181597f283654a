//! Turns the bytes of files into text with one kind of line ending, and places in that text back into files and lines.

use crate::problem::{Finding, Report, Span};

/// The largest config that is read.
pub const MAX_SOURCE_BYTES: usize = 128 << 20;

/// The text of a config, which may have been spliced together from several files.
#[derive(Debug, Default)]
pub(crate) struct Source {
    pub text: String,
    parts: Vec<Part>,
}

#[derive(Debug)]
struct Part {
    start: usize,
    file: String,
    first_line: usize,
}

impl Source {
    pub fn single(name: &str, text: String) -> Self {
        Self { text, parts: vec![Part { start: 0, file: name.into(), first_line: 1 }] }
    }

    pub fn append(&mut self, file: &str, first_line: usize, text: &str) {
        if !self.parts.is_empty() {
            self.text.push('\n');
        }
        self.parts.push(Part { start: self.text.len(), file: file.into(), first_line });
        self.text += text;
    }

    pub fn report(&self, findings: Vec<Finding>) -> Report {
        Report::new(&self.text, findings, |at| {
            let part = &self.parts[self.parts.partition_point(|part| part.start <= at) - 1];
            let line_ends = self.text.as_bytes()[part.start..at].iter().filter(|&&byte| byte == b'\n').count();
            (&part.file, part.first_line + line_ends)
        })
    }
}

/// Decodes UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<String, Report> {
    if bytes.len() > MAX_SOURCE_BYTES {
        let finding = Finding::error(Span::default(), format!("the config is over {} MiB", MAX_SOURCE_BYTES >> 20));
        return Err(
            Source::single(name, String::new()).report(vec![finding.hint("check that this is the file you meant")])
        );
    }
    // A config starts with ASCII, so a zero among the first two bytes gives away unmarked UTF-16.
    let decoded = match bytes {
        [0xff, 0xfe, rest @ ..] | rest @ [1..=255, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] | rest @ [0, 1..=255, ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => utf8(rest),
    };
    decoded.map(unix_newlines).map_err(|readable| {
        let mut text = unix_newlines(readable);
        let start = text.len();
        text.push(char::REPLACEMENT_CHARACTER);
        let finding = Finding::error(Span::new(start, text.len()), "this is neither UTF-8 nor UTF-16 text");
        Source::single(name, text).report(vec![finding.hint("save the file as UTF-8")])
    })
}

/// On failure, returns the text before the first bad byte.
fn utf8(bytes: &[u8]) -> Result<String, String> {
    match std::str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => Err(String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned()),
    }
}

/// On failure, returns the text before the first bad unit.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(c) => text.push(c),
            Err(_) => return Err(text),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}

fn unix_newlines(text: String) -> String {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}
