//! The header names that the gateway knows, and sets of them.

use std::ops::BitOr;

macro_rules! known_names {
    ($($variant:ident = $text:literal,)*) => {
        /// The names that the gateway acts on. Each is recognised once, when its field is added.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Name {
            $($variant,)*
            /// Any other name that speaks for a proxy, in any spelling that CGI would take for one.
            OtherForwarded,
            Other,
        }

        impl Name {
            pub(super) fn of(name: &[u8]) -> Self {
                $(if name.len() == $text.len() && name.eq_ignore_ascii_case($text.as_bytes()) {
                    return Self::$variant;
                })*
                if speaks_for_a_proxy(name) { Self::OtherForwarded } else { Self::Other }
            }

            pub(super) fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::OtherForwarded | Self::Other => unreachable!("stands for many names"),
                }
            }
        }
    };
}

known_names! {
    Connection = "Connection",
    ContentLength = "Content-Length",
    ContentType = "Content-Type",
    ContentTypeOptions = "X-Content-Type-Options",
    Cookie = "Cookie",
    CorrelationId = "X-Correlation-Id",
    Date = "Date",
    Forwarded = "Forwarded",
    ForwardedBy = "X-Forwarded-By",
    ForwardedFor = "X-Forwarded-For",
    ForwardedHost = "X-Forwarded-Host",
    ForwardedProto = "X-Forwarded-Proto",
    FrameOptions = "X-Frame-Options",
    Host = "Host",
    KeepAlive = "Keep-Alive",
    PoweredBy = "X-Powered-By",
    ProxyAuthenticate = "Proxy-Authenticate",
    ProxyAuthorization = "Proxy-Authorization",
    ProxyConnection = "Proxy-Connection",
    ReferrerPolicy = "Referrer-Policy",
    RequestId = "X-Request-Id",
    Server = "Server",
    Te = "TE",
    Trailer = "Trailer",
    TransferEncoding = "Transfer-Encoding",
    Upgrade = "Upgrade",
    XssProtection = "X-XSS-Protection",
}

fn speaks_for_a_proxy(name: &[u8]) -> bool {
    let spells = |name: &[u8], word: &[u8]| {
        let fold = |&byte: &u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        name.len() == word.len() && name.iter().map(fold).eq(word.iter().copied())
    };
    name.get(..12).is_some_and(|start| spells(start, b"x-forwarded-")) || spells(name, b"x-real-ip")
}

/// A set of [`Name`]s.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Names(u64);

impl Names {
    /// They describe one connection or its framing, and never pass to the next.
    pub const HOP_BY_HOP: Self = Self::of(&[
        Name::Connection,
        Name::ContentLength,
        Name::KeepAlive,
        Name::ProxyAuthenticate,
        Name::ProxyAuthorization,
        Name::ProxyConnection,
        Name::Te,
        Name::TransferEncoding,
        Name::Upgrade,
    ]);

    /// They tell an upstream where a request came from.
    pub const FORWARDING: Self = Self::of(&[
        Name::Forwarded,
        Name::ForwardedBy,
        Name::ForwardedFor,
        Name::ForwardedHost,
        Name::ForwardedProto,
        Name::OtherForwarded,
    ]);

    pub const fn of(names: &[Name]) -> Self {
        match names {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u8 | Self::of(rest).0),
        }
    }

    pub(super) fn contains(self, name: Name) -> bool {
        self.0 & 1 << name as u8 != 0
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(super) fn insert(&mut self, name: Name) {
        self.0 |= 1 << name as u8;
    }
}

impl BitOr for Names {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
