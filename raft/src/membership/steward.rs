//! Decides which members vote. No I/O.
//!
//! Each step adds one voter that is well, and drops at most one that is not. So it never lowers the number of failures
//! that the cluster can take.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::MAX_VOTERS;
use crate::ids::NodeId;

/// How long a learner must have kept up before it votes.
const STABLE_FOR: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) struct Attendance {
    pub id: NodeId,
    pub is_voter: bool,
    /// It answers the leader, and has nearly all of the log.
    pub is_well: bool,
}

/// Lives for one term of office, so it goes only by what this leader has seen.
pub(super) struct Steward {
    replace_after: Duration,
    /// Whether each member is well, and since when.
    record: HashMap<NodeId, (bool, Instant)>,
}

impl Steward {
    pub fn new(replace_after: Duration) -> Self {
        Self { replace_after, record: HashMap::new() }
    }

    /// The voters to change to, if a change is due.
    pub fn next_voters(&mut self, members: &[Attendance], now: Instant) -> Option<BTreeSet<NodeId>> {
        let noted = |member: &Attendance| {
            let unchanged = self.record.get(&member.id).filter(|(was_well, _)| *was_well == member.is_well);
            (member.id, unchanged.copied().unwrap_or((member.is_well, now)))
        };
        self.record = members.iter().map(noted).collect();
        let lasted = |member: &Attendance| now - self.record[&member.id].1;
        let (voters, learners): (Vec<&Attendance>, Vec<&Attendance>) =
            members.iter().partition(|member| member.is_voter);
        if voters.iter().filter(|voter| voter.is_well).count() <= voters.len() / 2 {
            return None;
        }
        let ready = learners.iter().find(|learner| learner.is_well && lasted(learner) >= STABLE_FOR)?;
        let dead =
            voters.iter().find(|voter| !voter.is_well && lasted(voter) >= self.replace_after).map(|voter| voter.id);
        let staying = voters.iter().map(|voter| voter.id).filter(|&id| Some(id) != dead || voters.len() < MAX_VOTERS);
        Some(staying.chain([ready.id]).collect::<BTreeSet<_>>()).filter(|next| next.len() <= MAX_VOTERS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter for each member: a voter or a learner, in upper case if it is well. Each roll is a second after the
    /// last.
    fn after(rolls: &[&str]) -> Option<Vec<NodeId>> {
        let (mut steward, start) = (Steward::new(Duration::from_secs(3)), Instant::now());
        let step = |(second, roll): (u64, &&str)| {
            let attend = |(id, letter): (u64, char)| Attendance {
                id: id.into(),
                is_voter: "Vv".contains(letter),
                is_well: letter.is_uppercase(),
            };
            steward
                .next_voters(&Vec::from_iter((0..).zip(roll.chars()).map(attend)), start + Duration::from_secs(second))
        };
        (0..).zip(rolls).map(step).collect::<Vec<_>>().pop()?.map(Vec::from_iter)
    }

    #[test]
    fn a_learner_votes_once_it_has_been_well_for_a_while_and_there_is_room() {
        assert_eq!(after(&["VVVL"; 3]), Some([0, 1, 2, 3].map(NodeId::from).into()));
        assert_eq!(after(&["VVVL", "VVVl", "VVVL", "VVVL"]), None);
        assert_eq!(after(&["VVVVVL"; 9]), None);
    }

    #[test]
    fn a_dead_voter_is_replaced_only_after_a_while_by_a_stable_learner_and_with_a_majority() {
        assert_eq!(after(&["VVvVVlL"; 4]), Some([0, 1, 3, 4, 6].map(NodeId::from).into()));
        assert_eq!(after(&["VVvVVL"; 3]), None);
        assert_eq!(after(&["VVvVVl"; 9]), None);
        assert_eq!(after(&["VVvvvL"; 9]), None);
    }
}
