//! Sticky cookies: `NUMBER.SIGNATURE`.
//!
//! The number is a keyed hash of the upstream and the target's address. It means the same on every node, whatever other
//! targets there are, and tells a client nothing of the address.

use std::collections::HashMap;

use covey_config::{StickyCookie, Upstream};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// Hex digits, which is half of the HMAC.
const SIGNATURE_LENGTH: usize = 32;

#[derive(Debug)]
pub(crate) struct Cookies {
    by_number: HashMap<Vec<u8>, (usize, Vec<u8>)>,
    /// A whole `Set-Cookie` value for each target.
    headers: Vec<String>,
}

impl Cookies {
    pub fn new(upstream: &Upstream, cookie: &StickyCookie, key: &[u8]) -> Self {
        let sign = |purpose: &str, text: &str| {
            let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update([purpose, &upstream.id, text].join("\0")).finalize().into_bytes()
        };
        let StickyCookie { name, ttl, path, secure, same_site } = cookie;
        let flags = if *secure { "; HttpOnly; Secure" } else { "" };
        let mut cookies = Self { by_number: HashMap::new(), headers: Vec::new() };
        for (position, target) in upstream.targets.iter().enumerate() {
            let number = sign("number", &target.address.to_string())
                .iter()
                .take(8)
                .fold(0, |number, &byte| number << 8 | u64::from(byte))
                .to_string();
            let signature: String = sign("signature", &number)
                .iter()
                .take(SIGNATURE_LENGTH / 2)
                .map(|byte| format!("{byte:02x}"))
                .collect();
            cookies.headers.push(format!(
                "{name}={number}.{signature}; Path={path}; Max-Age={}{flags}; SameSite={same_site}",
                ttl.as_secs().max(1)
            ));
            cookies.by_number.insert(number.into(), (position, signature.into()));
        }
        cookies
    }

    /// Also takes the cookies of `other`, which has another key.
    pub fn accept(&mut self, other: Self) {
        self.by_number.extend(other.by_number);
    }

    pub fn target(&self, value: &[u8]) -> Option<usize> {
        let (number, signature) = value.split_at_checked(value.len().checked_sub(SIGNATURE_LENGTH)?)?;
        let (target, expected) = self.by_number.get(number.strip_suffix(b".")?)?;
        // It takes as long wherever the first difference is.
        (signature.iter().zip(expected).fold(0, |differences, (a, b)| differences | (a ^ b)) == 0).then_some(*target)
    }

    pub fn header(&self, target: usize) -> &str {
        &self.headers[target]
    }
}
