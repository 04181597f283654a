//! Compares hosts without regard to case, port or a trailing dot.

use covey_config::HostPattern;

/// The name within a `Host` value.
pub(crate) fn name(authority: &[u8]) -> &[u8] {
    let host = match authority.iter().rposition(|&byte| byte == b':') {
        Some(colon) if !authority.ends_with(b"]") => &authority[..colon],
        _ => authority,
    };
    host.strip_suffix(b".").unwrap_or(host)
}

pub(crate) fn matches(pattern: &HostPattern, name: &[u8]) -> bool {
    match pattern {
        HostPattern::Exact(exact) => name.eq_ignore_ascii_case(exact.as_bytes()),
        HostPattern::SubdomainOf(parent) => match name.iter().position(|&byte| byte == b'.') {
            Some(dot @ 1..) => name[dot + 1..].eq_ignore_ascii_case(parent.as_bytes()),
            _ => false,
        },
    }
}
