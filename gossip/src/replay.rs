//! Tells a message that was seen before, or is too old to tell, from a new one.

use std::collections::HashMap;
use std::time::Instant;

use crate::packet::MessageId;

/// Each start of each node is one. Only holders of the key can add to them.
const MAX_SENDERS: usize = 4096;

#[derive(Default)]
pub(crate) struct Seen(HashMap<u64, Window>);

struct Window {
    highest: u64,
    /// A bit for each number, counting down from the highest.
    seen: u128,
    touched: Instant,
}

impl Seen {
    pub fn contains(&self, message: MessageId) -> bool {
        let Some(window) = self.0.get(&message.sender) else { return false };
        let Some(age) = window.highest.checked_sub(message.number) else { return false };
        age >= u128::BITS.into() || (window.seen >> age) & 1 == 1
    }

    /// For a message that it does not contain.
    pub fn insert(&mut self, MessageId { sender, number }: MessageId, now: Instant) {
        if self.0.len() >= MAX_SENDERS && !self.0.contains_key(&sender) {
            let stalest = self.0.iter().min_by_key(|(_, window)| window.touched).map(|(sender, _)| *sender);
            self.0.retain(|sender, _| Some(*sender) != stalest);
        }
        let window = self.0.entry(sender).or_insert(Window { highest: number, seen: 0, touched: now });
        let advance = u32::try_from(number.saturating_sub(window.highest)).unwrap_or(u32::MAX);
        let highest = window.highest.max(number);
        *window = Window { highest, seen: window.seen.unbounded_shl(advance) | 1 << (highest - number), touched: now };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_message_passes_once_even_out_of_order() {
        let mut seen = Seen::default();
        let passes = [(1, 5), (1, 3), (1, 5), (2, 5), (1, 3), (1, 4), (1, 500), (1, 6), (1, 400), (1, 400)].map(
            |(sender, number)| {
                let message = MessageId { sender, number };
                (!seen.contains(message)).then(|| seen.insert(message, Instant::now())).is_some()
            },
        );
        assert_eq!(passes, [true, true, false, true, false, true, true, false, true, false]);
    }
}
