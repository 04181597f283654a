//! Agreement on one charter among nodes that have no cluster yet: single-decree Paxos, without I/O.
//!
//! A round needs every node that its proposer can see, and a proposer sees at least `--bootstrap-expect` nodes. While
//! fewer than twice that many new nodes exist, any two rounds share a node, and so at most one charter is chosen,
//! whatever is lost, delayed or restarted.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};

use crate::ids::{ClusterId, NodeId};
use crate::types::Profile;

/// A cluster's id and its first voters.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Charter {
    pub cluster: ClusterId,
    pub founders: BTreeMap<NodeId, Profile>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct Ballot {
    round: u64,
    proposer: NodeId,
}

#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum Ask {
    Prepare(Ballot),
    Accept(Ballot, Charter),
}

#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum Answer {
    Promised(Option<(Ballot, Charter)>),
    Accepted,
    Outbid(Ballot),
    Decided(Charter),
}

#[derive(Clone, Debug, Default, Encode, Decode)]
pub(crate) struct Acceptor {
    promised: Ballot,
    accepted: Option<(Ballot, Charter)>,
}

impl Acceptor {
    pub fn answer(&mut self, ask: Ask) -> Answer {
        match ask {
            // Strictly greater, so that a proposer that restarted cannot use one ballot for two charters.
            Ask::Prepare(ballot) if ballot > self.promised => {
                self.promised = ballot;
                Answer::Promised(self.accepted.clone())
            }
            Ask::Accept(ballot, charter) if ballot >= self.promised => {
                (self.promised, self.accepted) = (ballot, Some((ballot, charter)));
                Answer::Accepted
            }
            _ => Answer::Outbid(self.promised),
        }
    }
}

/// One round.
pub(super) struct Proposer {
    ballot: Ballot,
    quorum: usize,
    charter: Charter,
}

pub(super) enum Step {
    Ask(Ask),
    Chosen(Charter),
    Failed { highest_round: u64 },
}

impl Proposer {
    /// `draft` is proposed only if no charter may have been chosen before.
    pub fn begin(proposer: NodeId, round: u64, quorum: usize, draft: Charter) -> (Self, Ask) {
        let ballot = Ballot { round, proposer };
        (Self { ballot, quorum, charter: draft }, Ask::Prepare(ballot))
    }

    /// Takes the answers to the last [`Ask`], one from each node that gave one.
    pub fn tally(&mut self, answers: Vec<Answer>) -> Step {
        let mut promises = Vec::new();
        let mut acceptances = 0;
        let mut highest_round = self.ballot.round;
        for answer in answers {
            match answer {
                Answer::Decided(charter) => return Step::Chosen(charter),
                Answer::Promised(accepted) => promises.push(accepted),
                Answer::Accepted => acceptances += 1,
                Answer::Outbid(ballot) => highest_round = highest_round.max(ballot.round),
            }
        }
        if acceptances >= self.quorum {
            return Step::Chosen(self.charter.clone());
        }
        if promises.len() < self.quorum {
            return Step::Failed { highest_round };
        }
        if let Some((_, latest)) = promises.into_iter().flatten().max_by_key(|(ballot, _)| *ballot) {
            self.charter = latest;
        }
        Step::Ask(Ask::Accept(self.ballot, self.charter.clone()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::seq::IteratorRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    struct Round {
        proposer: Proposer,
        ask: Ask,
        nodes: Vec<usize>,
        answers: Vec<Answer>,
        asked: usize,
    }

    /// Every node proposes to any three, one message at a time, with losses and restarts. Returns the charters chosen.
    fn simulate(seed: u64, node_count: usize) -> BTreeSet<ClusterId> {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut acceptors = vec![Acceptor::default(); node_count];
        let mut rounds: Vec<Option<Round>> = (0..node_count).map(|_| None).collect();
        let mut highest = vec![0; node_count];
        let mut chosen = BTreeSet::new();
        for _ in 0..400 {
            let me = rng.random_range(0..node_count);
            if rng.random_bool(0.02) {
                (rounds[me], highest[me]) = (None, 0);
            }
            let round = rounds[me].get_or_insert_with(|| {
                highest[me] += 1;
                let draft = Charter { cluster: rng.random::<u64>().into(), founders: BTreeMap::new() };
                let (proposer, ask) = Proposer::begin((me as u64).into(), highest[me], 3, draft);
                let mut nodes = (0..node_count).filter(|&node| node != me).choose_multiple(&mut rng, 2);
                nodes.push(me);
                Round { proposer, ask, nodes, answers: Vec::new(), asked: 0 }
            });
            if let Some(&node) = round.nodes.get(round.asked) {
                round.asked += 1;
                let answer = rng.random_bool(0.97).then(|| acceptors[node].answer(round.ask.clone()));
                round.answers.extend(answer.filter(|_| rng.random_bool(0.97)));
                continue;
            }
            match round.proposer.tally(std::mem::take(&mut round.answers)) {
                Step::Ask(ask) => (round.ask, round.asked) = (ask, 0),
                Step::Failed { highest_round } => (rounds[me], highest[me]) = (None, highest_round),
                Step::Chosen(charter) => {
                    chosen.insert(charter.cluster);
                    rounds[me] = None;
                }
            }
        }
        chosen
    }

    #[test]
    fn five_nodes_that_expect_three_never_choose_two_charters() {
        let counts: Vec<_> = (0..1000).map(|seed| simulate(seed, 5).len()).collect();
        assert_eq!(counts.iter().position(|&count| count > 1), None);
        assert!(counts.iter().sum::<usize>() > 800, "most runs should choose one");
    }

    #[test]
    fn six_nodes_that_cannot_all_see_each_other_can() {
        assert!((0..1000).any(|seed| simulate(seed, 6).len() > 1));
    }
}
