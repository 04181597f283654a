//! A hash that is the same on every node and in every version: nodes name things to each other by it.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

pub fn hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = SipHasher13::new_with_keys(0x636f_7665_795f_6b31, 0x636f_7665_795f_6b32);
    for part in parts {
        hasher.write(&(part.len() as u32).to_le_bytes());
        hasher.write(part);
    }
    hasher.finish()
}

/// Combines two hashes into a third (the finaliser of SplitMix64).
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let step = |x: u64, shift: u32, factor: u64| (x ^ (x >> shift)).wrapping_mul(factor);
    step(step(step(a ^ b.rotate_left(32), 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb), 31, 1)
}
