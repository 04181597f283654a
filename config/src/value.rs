//! Reads single values into types that cannot hold a bad one.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use crate::kdl::Value;

/// The longest duration that a setting may have: a year.
const MAX_SECONDS: f64 = 365.0 * 86_400.0;

/// Says what would have been right in place of a value.
pub(crate) struct Expected(pub String);

pub(crate) type Parsed<T> = Result<T, Expected>;

pub(crate) fn expected<T>(what: impl Into<String>) -> Parsed<T> {
    Err(Expected(what.into()))
}

pub(crate) fn text<'v>(value: &'v Value<'_>) -> Parsed<&'v str> {
    match value {
        Value::Text(text) if !text.is_empty() => Ok(text),
        _ => expected("text in double quotes, not empty"),
    }
}

/// Text that may be empty, or what a number or a flag looks like.
pub(crate) fn scalar_text(value: &Value<'_>) -> Parsed<String> {
    match value {
        Value::Text(text) => Ok(text.to_string()),
        Value::Bool(flag) => Ok(flag.to_string()),
        Value::Null => expected("text in double quotes"),
        number => Ok(number.to_string()),
    }
}

pub(crate) fn flag(value: &Value<'_>) -> Parsed<bool> {
    let words = [("true", true), ("false", false), ("yes", true), ("no", false), ("on", true), ("off", false)];
    match value {
        Value::Bool(flag) => Ok(*flag),
        _ => choice(&words)(value).or_else(|_| expected("#true or #false")),
    }
}

/// A file or folder. Each node has its own, so whether it exists is not a matter of validation.
pub(crate) fn file(value: &Value<'_>) -> Parsed<PathBuf> {
    match text(value) {
        Ok(path) if !path.contains(char::is_control) => Ok(path.into()),
        _ => expected("a path in double quotes"),
    }
}

/// A count where zero means that there is no limit.
pub(crate) fn limit(value: &Value<'_>) -> Parsed<Option<usize>> {
    integer(0..=u32::MAX as usize)(value).map(|count| (count > 0).then_some(count))
}

/// A number of bytes, or text with a unit. Units are powers of 1,024.
pub(crate) fn bytes(range: RangeInclusive<u64>) -> impl Fn(&Value<'_>) -> Parsed<u64> {
    move |value| {
        let with_unit = || {
            let (number, unit) = split_unit(text(value).ok()?)?;
            let unit = unit.to_ascii_lowercase();
            let units: [&[&str]; 4] = [&["b"], &["k", "kb", "kib"], &["m", "mb", "mib"], &["g", "gb", "gib"]];
            let power = units.iter().position(|names| names.contains(&&*unit))?;
            (number > 0.0).then(|| (number * 1024_f64.powi(power as i32)).ceil() as u64)
        };
        match integer(range.clone())(value).ok().or_else(with_unit) {
            Some(count) if range.contains(&count) => Ok(count),
            _ if *range.end() == u64::MAX => expected("a number of bytes, or a size such as \"10MB\""),
            _ => expected(format!("{} to {} bytes, or a size such as \"16KB\"", range.start(), range.end())),
        }
    }
}

/// The name of a listener, route or upstream. It appears in URLs, logs and metric labels.
pub(crate) fn id(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(id) if id.len() <= 255 && !id.contains(char::is_control) && id.trim() == id => Ok(id.to_owned()),
        _ => expected("a name in double quotes, of 1 to 255 bytes, with no space at either end"),
    }
}

pub(crate) fn integer<T>(range: RangeInclusive<T>) -> impl Fn(&Value<'_>) -> Parsed<T>
where
    T: TryFrom<i128> + PartialOrd + std::fmt::Display,
{
    move |value| {
        let number = match value {
            Value::Integer(number) => Some(*number),
            Value::Text(digits) => digits.parse().ok(),
            _ => None,
        };
        match number.and_then(|number| T::try_from(number).ok()) {
            Some(number) if range.contains(&number) => Ok(number),
            _ => expected(format!("a whole number from {} to {}", range.start(), range.end())),
        }
    }
}

/// A duration above zero: a number of seconds, or text with a unit.
pub(crate) fn seconds(value: &Value<'_>) -> Parsed<Duration> {
    match duration(value, 1.0) {
        Some(duration) if !duration.is_zero() => Ok(duration),
        _ => expected("seconds above zero and up to a year, such as 30 or 0.5, or a duration such as \"250ms\""),
    }
}

/// Like [`seconds`], where zero has a meaning.
pub(crate) fn seconds_or_zero(value: &Value<'_>) -> Parsed<Duration> {
    duration(value, 1.0).map_or_else(|| expected("seconds, such as 0, 30 or 0.5, or a duration such as \"250ms\""), Ok)
}

/// A duration that may be zero: a number of milliseconds, or text with a unit.
pub(crate) fn milliseconds(value: &Value<'_>) -> Parsed<Duration> {
    duration(value, 0.001).map_or_else(|| expected("milliseconds, such as 100, or a duration such as \"2s\""), Ok)
}

/// `bare_unit` is the length in seconds of a number that names no unit.
fn duration(value: &Value<'_>, bare_unit: f64) -> Option<Duration> {
    let seconds = match value {
        Value::Integer(number) => *number as f64 * bare_unit,
        Value::Float(number) => number * bare_unit,
        Value::Text(text) => {
            let (number, unit) = split_unit(text)?;
            let units = [("", bare_unit), ("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)];
            number * units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?.1
        }
        _ => return None,
    };
    (0.0..=MAX_SECONDS).contains(&seconds).then(|| Duration::from_secs_f64(seconds))
}

fn split_unit(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    Some((number.trim().parse().ok()?, unit.trim()))
}

/// One of a fixed set of words. Letter case does not matter, nor `-` against `_`.
pub(crate) fn choice<T: Clone>(options: &[(&str, T)]) -> impl Fn(&Value<'_>) -> Parsed<T> {
    move |value| {
        let word = text(value).unwrap_or_default();
        match options.iter().find(|(name, _)| same_word(name, word)) {
            Some((_, option)) => Ok(option.clone()),
            None => {
                let names: Vec<_> = options.iter().map(|(name, _)| format!("\"{name}\"")).collect();
                expected(if names.len() == 1 { names.concat() } else { format!("one of {}", names.join(", ")) })
            }
        }
    }
}

pub(crate) fn same_word(a: &str, b: &str) -> bool {
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    a.len() == b.len() && a.bytes().map(fold).eq(b.bytes().map(fold))
}
