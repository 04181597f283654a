//! The sealed packet, format 1.
//!
//! ```text
//! format (1) | nonce (24) | XChaCha20-Poly1305 of [ sender (8) | message (8) | index (1) | count (1) | piece ]
//! ```
//!
//! chitchat fills messages up to the largest UDP payload, which leaves no room for a seal and relies on IP fragments
//! that many networks drop. So a message travels in pieces, each sealed by itself. Nonces are random: at 24 bytes that
//! is safe under one key on any number of nodes, with no counter to keep across restarts.

use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};

const FORMAT: u8 = 1;
const NONCE_BYTES: usize = 24;
/// The sender, the message, the index and the count.
const HEADER_BYTES: usize = 8 + 8 + 1 + 1;
const TAG_BYTES: usize = 16;
const OVERHEAD: usize = 1 + NONCE_BYTES + HEADER_BYTES + TAG_BYTES;
/// Fits the smallest MTU that IPv6 allows, and so any tunnel.
pub(crate) const MAX_PACKET_BYTES: usize = 1232;
const PIECE_BYTES: usize = MAX_PACKET_BYTES - OVERHEAD;

/// Tells the messages of all senders apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MessageId {
    /// Random for each start of a node.
    pub sender: u64,
    pub number: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub message: MessageId,
    /// Less than `count`.
    pub index: u8,
    pub count: u8,
    pub bytes: Vec<u8>,
}

#[derive(Clone)]
pub(crate) struct Seal(XChaCha20Poly1305);

impl Seal {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(XChaCha20Poly1305::new(secret.into()))
    }

    /// Nothing, for a message of more than 255 pieces: over four times what chitchat makes.
    pub fn packets(&self, id: MessageId, message: &[u8]) -> Option<Vec<Vec<u8>>> {
        let count = u8::try_from(message.len().div_ceil(PIECE_BYTES)).ok()?;
        let packet = |(index, piece): (u8, &[u8])| {
            let plain = [&id.sender.to_be_bytes()[..], &id.number.to_be_bytes(), &[index, count], piece].concat();
            let nonce: [u8; NONCE_BYTES] = rand::random();
            let sealed = self.0.encrypt(&XNonce::from(nonce), Payload { msg: &plain, aad: &[FORMAT] }).ok()?;
            Some([&[FORMAT][..], &nonce, &sealed].concat())
        };
        (0..count).zip(message.chunks(PIECE_BYTES)).map(packet).collect()
    }

    /// Nothing, unless the packet was sealed with the same secret and is unchanged.
    pub fn open(&self, packet: &[u8]) -> Option<Piece> {
        let (nonce, sealed) = packet.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_BYTES>()?;
        let plain = self.0.decrypt(nonce.into(), Payload { msg: sealed, aad: &[FORMAT] }).ok()?;
        let (sender, rest) = plain.split_first_chunk()?;
        let (number, rest) = rest.split_first_chunk()?;
        let (&[index, count], bytes) = rest.split_first_chunk()?;
        let message = MessageId { sender: u64::from_be_bytes(*sender), number: u64::from_be_bytes(*number) };
        (index < count).then(|| Piece { message, index, count, bytes: bytes.to_vec() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: MessageId = MessageId { sender: 1, number: 2 };

    #[test]
    fn a_packet_hides_its_text_and_opens_only_whole_and_under_its_key() {
        let seal = Seal::new(&[1; 32]);
        let packet = seal.packets(ID, b"plain text").unwrap().remove(0);
        assert_eq!(seal.open(&packet), Some(Piece { message: ID, index: 0, count: 1, bytes: b"plain text".into() }));
        assert!(!packet.windows(5).any(|bytes| bytes == b"plain"));
        assert_eq!(Seal::new(&[2; 32]).open(&packet), None);
        for at in 0..packet.len() {
            let mut changed = packet.clone();
            changed[at] ^= 1;
            assert_eq!((seal.open(&changed), seal.open(&packet[..at])), (None, None), "byte {at}");
        }
    }

    #[test]
    fn a_message_the_size_of_a_full_datagram_travels_in_small_packets() {
        let seal = Seal::new(&[1; 32]);
        let message: Vec<u8> = (0..65_510).map(|_| rand::random()).collect();
        let packets = seal.packets(ID, &message).unwrap();
        assert_eq!(packets.iter().map(Vec::len).max(), Some(MAX_PACKET_BYTES));
        let mut reassembly = crate::reassembly::Reassembly::default();
        let whole: Vec<_> = packets.iter().rev().filter_map(|packet| reassembly.add(seal.open(packet)?)).collect();
        assert_eq!(whole, [message]);
    }
}
