//! The messages that wait for chitchat: of each sender, the newest of each kind.
//!
//! A node that is short of CPU gets messages faster than it can answer them. Worked off in order, they would put it
//! further behind with every round. A message tells all that an earlier one of its kind does, since both are made from
//! the sender's state and what we are known to lack. So the earlier can go, and the wait is bounded by the cluster's size.

use std::collections::VecDeque;
use std::mem::discriminant;
use std::net::SocketAddr;

use chitchat::ChitchatMessage;

use crate::packet::MessageId;

pub(crate) struct Arrival {
    pub id: MessageId,
    pub from: SocketAddr,
    pub message: ChitchatMessage,
}

#[derive(Default)]
pub(crate) struct Backlog(VecDeque<Arrival>);

impl Backlog {
    /// A newer message takes the older one's place in the line, so that a sender is never put off for good.
    pub fn push(&mut self, new: Arrival) {
        let slot = |arrival: &Arrival| (arrival.id.sender, discriminant(&arrival.message));
        match self.0.iter_mut().find(|old| slot(old) == slot(&new)) {
            None => self.0.push_back(new),
            Some(old) if old.id.number < new.id.number => *old = new,
            Some(_) => {}
        }
    }

    pub fn pop(&mut self) -> Option<Arrival> {
        self.0.pop_front()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn syn(round: u64) -> ChitchatMessage {
        ChitchatMessage::Syn { cluster_id: round.to_string(), digest: Default::default() }
    }

    #[test]
    fn only_a_newer_message_of_the_same_sender_and_kind_takes_anothers_place() {
        let mut backlog = Backlog::default();
        let other_kind = ChitchatMessage::BadCluster;
        for (sender, number, message) in
            [(1, 1, syn(1)), (2, 9, syn(9)), (1, 2, other_kind), (1, 4, syn(4)), (1, 3, syn(3))]
        {
            backlog.push(Arrival { id: MessageId { sender, number }, from: ([127, 0, 0, 1], 1).into(), message });
        }
        let left = Vec::from_iter(std::iter::from_fn(|| Some(backlog.pop()?.message)));
        assert_eq!(left, [syn(4), syn(9), ChitchatMessage::BadCluster]);
    }
}
