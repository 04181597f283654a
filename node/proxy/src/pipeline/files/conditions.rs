//! Conditional requests and ranges (RFC 9110, 13 and 14).

use std::fs::Metadata;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::message::{Fields, decimal};

pub(super) struct Validators {
    /// From the size and the time alone, so that nodes with faithful copies of a file agree on it.
    etag: String,
    modified: SystemTime,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Part {
    Whole,
    Range(Range<u64>),
    Unchanged,
    Unsatisfiable,
}

impl Validators {
    pub fn of(metadata: &Metadata) -> Self {
        // HTTP dates end with the year 9999.
        const LATEST: u64 = 253_402_300_799;
        let since_epoch =
            metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        let seconds = since_epoch.as_secs().min(LATEST);
        let etag = format!("\"{:x}-{:x}\"", since_epoch.as_nanos(), metadata.len());
        Self { etag, modified: UNIX_EPOCH + Duration::from_secs(seconds) }
    }

    pub fn describe(&self, fields: &mut Fields) {
        fields.append("ETag", &self.etag);
        fields.append("Last-Modified", httpdate::fmt_http_date(self.modified));
        fields.append("Accept-Ranges", "bytes");
    }

    /// What to send of a file of `size` bytes. Nothing, if a precondition fails.
    pub fn select(&self, request: &Fields, size: u64) -> Option<Part> {
        let date = |name| httpdate::parse_http_date(str::from_utf8(request.find(name)?).ok()?).ok();
        let may_proceed = match request.find("If-Match") {
            Some(tags) => self.is_among(tags, |tag| tag),
            None => date("If-Unmodified-Since").is_none_or(|date| self.modified <= date),
        };
        let is_unchanged = match request.find("If-None-Match") {
            Some(tags) => self.is_among(tags, |tag| tag.strip_prefix(b"W/").unwrap_or(tag)),
            None => date("If-Modified-Since").is_some_and(|date| self.modified <= date),
        };
        let is_same_file = request
            .find("If-Range")
            .is_none_or(|tag| tag == self.etag.as_bytes() || date("If-Range") == Some(self.modified));
        let range = request.find("Range").filter(|_| is_same_file).and_then(|range| byte_range(range, size));
        may_proceed.then(|| if is_unchanged { Part::Unchanged } else { range.unwrap_or(Part::Whole) })
    }

    fn is_among(&self, tags: &[u8], compared: fn(&[u8]) -> &[u8]) -> bool {
        tags == b"*" || tags.split(|&byte| byte == b',').any(|tag| compared(tag.trim_ascii()) == self.etag.as_bytes())
    }
}

/// Nothing for a malformed range or for several, which a server may answer with the whole file.
fn byte_range(value: &[u8], size: u64) -> Option<Part> {
    let (first, last) = str::from_utf8(value).ok()?.strip_prefix("bytes=")?.split_once('-')?;
    let number = |digits: &str| decimal(digits.as_bytes());
    let range = match (first, last) {
        ("", suffix) => size.saturating_sub(number(suffix)?)..size,
        (first, "") => number(first)?..size,
        (first, last) if number(first)? <= number(last)? => number(first)?..size.min(number(last)?.saturating_add(1)),
        _ => return None,
    };
    Some(if range.is_empty() { Part::Unsatisfiable } else { Part::Range(range) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_clamped_refused_or_ignored() {
        for (range, part) in [
            ("bytes=0-0", Some(Part::Range(0..1))),
            ("bytes=90-18446744073709551615", Some(Part::Range(90..100))),
            ("bytes=-200", Some(Part::Range(0..100))),
            ("bytes=99-", Some(Part::Range(99..100))),
            ("bytes=100-", Some(Part::Unsatisfiable)),
            ("bytes=-0", Some(Part::Unsatisfiable)),
            ("bytes=5-4", None),
            ("bytes=0-1,3-4", None),
            ("bytes=-", None),
            ("lines=0-1", None),
        ] {
            assert_eq!(byte_range(range.as_bytes(), 100), part, "{range}");
        }
    }
}
