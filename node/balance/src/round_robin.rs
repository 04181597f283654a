//! Takes targets in turn, each as often as its weight says. Workers that are busy enough to collide each keep their own
//! turn, which gives the same shares.

use crate::counter::Counter;

#[derive(Debug)]
pub(crate) struct RoundRobin {
    /// Running totals of the weights: target `i` owns the slots from `ends[i - 1]` up to `ends[i]`.
    ends: Vec<u64>,
    /// Shares no factor with the number of slots, so stepping by it visits every slot once in each cycle.
    stride: u64,
    turn: Counter,
    /// Counts the turns that fell on an unusable target. Spreading those by a count of their own keeps them from all
    /// landing on its neighbour.
    detours: Counter,
}

impl RoundRobin {
    pub fn new(weights: &[u16]) -> Self {
        let unit = weights.iter().fold(0, |unit, &weight| gcd(unit, weight.into())).max(1);
        let mut slots = 0;
        let mut take_slots = |&weight: &u16| {
            slots += u64::from(weight) / unit;
            slots
        };
        let ends: Vec<u64> = weights.iter().map(&mut take_slots).collect();
        // Steps of about 0.618 of the cycle interleave unequal targets evenly, with no table as long as the cycle.
        let from = if slots == ends.len() as u64 { 1 } else { slots * 618 / 1000 };
        let stride = (from..).find(|&stride| gcd(stride, slots) == 1).unwrap_or(1);
        Self { ends, stride, turn: Counter::default(), detours: Counter::default() }
    }

    pub fn next(&self, usable: impl Fn(usize) -> bool) -> Option<usize> {
        let count = self.ends.len();
        if count <= 1 {
            return (0..count).find(|&target| usable(target));
        }
        let due = self.advance(&self.turn);
        if usable(due) {
            return Some(due);
        }
        let by_weight = (0..count).map(|_| self.advance(&self.detours));
        by_weight.chain(0..count).find(|&target| usable(target))
    }

    /// The target that a random number falls on.
    pub fn by_weight(&self, random: u64) -> usize {
        let slot = random % self.ends[self.ends.len() - 1];
        self.ends.partition_point(|&end| end <= slot)
    }

    fn advance(&self, counter: &Counter) -> usize {
        let slots = self.ends[self.ends.len() - 1];
        let slot = u128::from(counter.increment()) * u128::from(self.stride) % u128::from(slots);
        self.ends.partition_point(|&end| u128::from(end) <= slot)
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picks(weights: &[u16], count: usize, usable: impl Fn(usize) -> bool) -> Vec<usize> {
        let rotation = RoundRobin::new(weights);
        (0..count).map(|_| rotation.next(&usable).unwrap()).collect()
    }

    fn shares<const N: usize>(picks: &[usize]) -> [usize; N] {
        std::array::from_fn(|target| picks.iter().filter(|&&pick| pick == target).count())
    }

    #[test]
    fn equal_targets_take_turns_in_order() {
        assert_eq!(picks(&[5, 5, 5], 7, |_| true), [0, 1, 2, 0, 1, 2, 0]);
    }

    #[test]
    fn each_cycle_gives_exact_shares_and_interleaves_them() {
        let picks = picks(&[501, 300, 199], 1000, |_| true);
        assert_eq!(shares(&picks), [501, 300, 199]);
        assert!(picks.chunk_by(|a, b| a == b).all(|run| run.len() <= 2));
    }

    #[test]
    fn the_turns_of_an_unusable_target_are_shared_evenly() {
        assert_eq!(shares(&picks(&[1, 1, 1], 300, |target| target != 0)), [0, 150, 150]);
    }

    #[test]
    fn the_last_usable_target_is_found_however_light() {
        assert_eq!(picks(&[60_000, 1], 3, |target| target == 1), [1, 1, 1]);
        assert_eq!(RoundRobin::new(&[1, 2]).next(|_| false), None);
        assert_eq!(RoundRobin::new(&[]).next(|_| true), None);
    }
}
