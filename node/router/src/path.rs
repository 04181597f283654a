//! The two forms of a request's path: the one forwarded and the one matched.
//!
//! The path matched is derived from the path forwarded, so a request is never routed by segments that its upstream does
//! not get.

use std::borrow::Cow;

/// Escapes of these mean something else than the characters do.
const RESERVED: &[u8] = b"%:/?#[]@!$&'()*+,;=";

/// The path to forward: as sent, with `.` and `..` segments resolved (RFC 3986, 5.2.4), escaped ones included.
pub fn resolve_dots(path: &[u8]) -> Cow<'_, [u8]> {
    let segments = || path.split(|&byte| byte == b'/').skip(1);
    if !segments().any(|segment| dots(segment) > 0) {
        return Cow::Borrowed(path);
    }
    let mut kept = Vec::new();
    for segment in segments() {
        match dots(segment) {
            0 => kept.push(segment),
            1 => {}
            _ => drop(kept.pop()),
        }
    }
    if segments().last().is_some_and(|last| dots(last) > 0) {
        kept.push(b"");
    }
    Cow::Owned(kept.into_iter().flat_map(|segment| [b"/", segment]).flatten().copied().collect())
}

/// The path to match: repeated slashes merged, and escapes decoded unless they hide a reserved character or `%`.
pub fn canonical(path: &[u8]) -> Cow<'_, [u8]> {
    if !path.contains(&b'%') && !path.windows(2).any(|pair| pair == b"//") {
        return Cow::Borrowed(path);
    }
    let mut out = Vec::with_capacity(path.len());
    let mut rest = path;
    while let Some(&first) = rest.first() {
        let escape = unescape(rest);
        match escape {
            Some(byte) if RESERVED.contains(&byte) => out.extend(rest[..3].to_ascii_uppercase()),
            Some(byte) => out.push(byte),
            None if first == b'/' && out.ends_with(b"/") => {}
            None => out.push(first),
        }
        rest = &rest[if escape.is_some() { 3 } else { 1 }..];
    }
    Cow::Owned(out)
}

/// Makes a path fit to send. A canonical one holds only escapes of reserved characters, so any other `%` in it is
/// escaped, or else it would be decoded a second time. One from a config, `as_written`, keeps all its escapes.
pub fn escape(path: &[u8], as_written: bool) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(path.len());
    for (at, &byte) in path.iter().enumerate() {
        let is_escape = || unescape(&path[at..]).is_some_and(|hidden| as_written || RESERVED.contains(&hidden));
        match byte.is_ascii_alphanumeric() || b"-._~:/[]@!$&'()*+,;=".contains(&byte) || is_escape() {
            true => escaped.push(byte),
            false => escaped.extend(format!("%{byte:02X}").bytes()),
        }
    }
    escaped
}

/// Decodes each escape whose byte is `wanted`.
pub fn decode_where(mut text: &[u8], wanted: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let escape = unescape(text).filter(|&byte| wanted(byte));
        decoded.push(escape.unwrap_or(first));
        text = &text[if escape.is_some() { 3 } else { 1 }..];
    }
    decoded
}

/// The byte that `text` starts with, if it starts with an escape.
fn unescape(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    u8::try_from(char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?).ok()
}

/// 1 for `.`, 2 for `..`, and 0 for any other segment.
fn dots(mut segment: &[u8]) -> usize {
    let mut count = 0;
    while let [b'.', rest @ ..] | [b'%', b'2', b'e' | b'E', rest @ ..] = segment {
        (segment, count) = (rest, count + 1);
    }
    if segment.is_empty() && count <= 2 { count } else { 0 }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn only_dot_segments_change_in_the_forwarded_path() {
        for (sent, forwarded) in [
            ("/a/../b/x", "/b/x"),
            ("/a/%2e%2E/b", "/b"),
            ("/a/.%2e", "/"),
            ("/a/./b/.", "/a/b/"),
            ("/../../a", "/a"),
            ("/a//../b", "/a/b"),
            ("/a/.../.b/..c", "/a/.../.b/..c"),
            ("//p/a%2Fb/%7e", "//p/a%2Fb/%7e"),
        ] {
            assert_eq!(&*resolve_dots(sent.as_bytes()), forwarded.as_bytes(), "{sent}");
        }
    }

    #[test]
    fn spellings_of_one_path_match_alike() {
        for (sent, matched) in [
            ("//a///b", "/a/b"),
            ("/%61dmin/%7E", "/admin/~"),
            ("/caf%C3%a9", "/café"),
            ("/a%2fb%3f", "/a%2Fb%3F"),
            ("/%2561", "/%2561"),
            ("/100%/%4", "/100%/%4"),
        ] {
            assert_eq!(&*canonical(sent.as_bytes()), matched.as_bytes(), "{sent}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn no_dot_segment_survives_into_the_matched_path(sent in r"/(/|\.|\.\.|%2e|%2E|%2f|%|2e|a){0,12}") {
            let forwarded = resolve_dots(sent.as_bytes());
            prop_assert!(forwarded.starts_with(b"/"));
            prop_assert_eq!(&resolve_dots(&forwarded), &forwarded);
            prop_assert!(canonical(&forwarded).split(|&b| b == b'/').all(|s| s != b"." && s != b".."));
        }
    }
}
