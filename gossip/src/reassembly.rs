//! Puts messages together from their pieces.
//!
//! A message that lost a piece is never finished. Gossip repeats itself, so it is simply pushed out by later ones.

use std::collections::VecDeque;

use crate::packet::{MessageId, Piece};

const MAX_UNFINISHED: usize = 32;

#[derive(Default)]
pub(crate) struct Reassembly {
    /// Oldest first.
    unfinished: VecDeque<(MessageId, Vec<Option<Vec<u8>>>)>,
}

impl Reassembly {
    /// Returns the message that `piece` completes.
    pub fn add(&mut self, piece: Piece) -> Option<Vec<u8>> {
        if piece.count == 1 {
            return Some(piece.bytes);
        }
        let at = self.unfinished.iter().position(|(id, _)| *id == piece.message).unwrap_or_else(|| {
            if self.unfinished.len() == MAX_UNFINISHED {
                self.unfinished.pop_front();
            }
            self.unfinished.push_back((piece.message, vec![None; piece.count.into()]));
            self.unfinished.len() - 1
        });
        let pieces = &mut self.unfinished[at].1;
        *pieces.get_mut(usize::from(piece.index))? = Some(piece.bytes);
        if pieces.contains(&None) {
            return None;
        }
        Some(self.unfinished.remove(at)?.1.into_iter().flatten().flatten().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn piece(number: u64, index: u8) -> Piece {
        Piece { message: MessageId { sender: 1, number }, index, count: 2, bytes: vec![number as u8, index] }
    }

    #[test]
    fn interleaved_and_repeated_pieces_find_their_message() {
        let mut reassembly = Reassembly::default();
        let results = [piece(7, 1), piece(8, 0), piece(7, 1), piece(7, 0)].map(|piece| reassembly.add(piece));
        assert_eq!(results, [None, None, None, Some(vec![7, 0, 7, 1])]);
    }

    #[test]
    fn unfinished_messages_do_not_pile_up() {
        let mut reassembly = Reassembly::default();
        assert!((0..1000).all(|number| reassembly.add(piece(number, 0)).is_none()));
        assert_eq!(reassembly.unfinished.len(), MAX_UNFINISHED);
        assert!(reassembly.add(piece(999, 1)).is_some());
    }
}
