//! The last two minutes of each route's traffic on this node. A route takes memory only while it has had some.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use covey_proxy::Activity;

use crate::api::{RouteTraffic, Series};

pub(super) const STEP: Duration = Duration::from_secs(2);
const STEPS: u64 = 60;

#[derive(Default)]
pub(super) struct Traffic {
    /// How many steps are over.
    step: u64,
    total: Past,
    routes: HashMap<Arc<str>, Past>,
}

/// The steps with any activity, by their numbers and the oldest first.
#[derive(Default)]
struct Past(VecDeque<(u64, Activity)>);

impl Traffic {
    /// A route may be listed more than once.
    pub fn advance(&mut self, activity: Vec<(Arc<str>, Activity)>) {
        self.step += 1;
        self.total.forget(self.step);
        self.routes.retain(|_, past| past.forget(self.step));
        for (route, activity) in activity {
            self.total.note(self.step, activity);
            self.routes.entry(route).or_default().note(self.step, activity);
        }
    }

    pub fn total(&self) -> Series {
        self.total.series(self.step)
    }

    /// Those with the most errors, and then the most requests. `filter` is in lower case.
    pub fn routes(&self, filter: &str, most: usize) -> Vec<RouteTraffic> {
        let mut routes = Vec::from_iter(self.routes.iter().filter(|(id, _)| id.to_lowercase().contains(filter)));
        routes.sort_by_cached_key(|(id, past)| (Reverse(past.weight()), *id));
        let series =
            |(id, past): (&Arc<str>, &Past)| RouteTraffic { id: id.to_string(), traffic: past.series(self.step) };
        routes.into_iter().take(most).map(series).collect()
    }
}

impl Past {
    fn note(&mut self, step: u64, activity: Activity) {
        match self.0.back_mut().filter(|(last, _)| *last == step) {
            Some((_, sum)) => *sum = sum.plus(activity),
            None => self.0.push_back((step, activity)),
        }
    }

    /// Tells whether anything is left.
    fn forget(&mut self, now: u64) -> bool {
        self.0.pop_front_if(|(step, _)| *step + STEPS <= now);
        !self.0.is_empty()
    }

    fn weight(&self) -> (u32, u32) {
        let sum = self.0.iter().fold(Activity::default(), |sum, (_, activity)| sum.plus(*activity));
        (sum.errors, sum.requests)
    }

    fn series(&self, now: u64) -> Series {
        let mut steps = vec![Activity::default(); now.min(STEPS) as usize];
        let first = now + 1 - steps.len() as u64;
        self.0.iter().for_each(|(step, activity)| steps[(step - first) as usize] = *activity);
        Series {
            requests: steps.iter().map(|step| step.requests.into()).collect(),
            errors: steps.iter().map(|step| step.errors.into()).collect(),
            seconds: steps.iter().map(|step| step.micros as f64 / 1e6).collect(),
        }
    }
}

/// Lines them up by their ends, since a node that started later has a shorter one.
pub(super) fn add(sum: &mut Series, more: &Series) {
    fn add<T: Copy + Default + std::ops::AddAssign>(sum: &mut Vec<T>, more: &[T]) {
        sum.splice(..0, std::iter::repeat_n(T::default(), more.len().saturating_sub(sum.len())));
        sum.iter_mut().rev().zip(more.iter().rev()).for_each(|(sum, more)| *sum += *more);
    }
    add(&mut sum.requests, &more.requests);
    add(&mut sum.errors, &more.errors);
    add(&mut sum.seconds, &more.seconds);
}

pub(super) fn weight(series: &Series) -> (u64, u64) {
    (series.errors.iter().sum(), series.requests.iter().sum())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(route: &str, requests: u32, errors: u32) -> (Arc<str>, Activity) {
        (route.into(), Activity { requests, errors, micros: 500_000 })
    }

    #[test]
    fn workers_and_nodes_add_up_errors_rank_first_and_the_past_is_forgotten() {
        let (mut old, mut young) = (Traffic::default(), Traffic::default());
        old.advance(vec![of("busy", 5, 0), of("Failing", 1, 1), of("busy", 4, 0)]);
        old.advance(Vec::new());
        young.advance(vec![of("busy", 3, 0)]);
        let mut sum = young.total();
        add(&mut sum, &old.total());
        assert_eq!(sum, Series { requests: vec![10, 3], errors: vec![1, 0], seconds: vec![1.5, 0.5] });
        let ids =
            |traffic: &Traffic, filter| Vec::from_iter(traffic.routes(filter, 9).into_iter().map(|route| route.id));
        assert_eq!((ids(&old, ""), ids(&old, "fail").len()), (vec!["Failing".into(), "busy".into()], 1));

        (2..STEPS).for_each(|_| old.advance(Vec::new()));
        assert_eq!((old.total().requests.len(), old.total().requests[0]), (60, 10));
        old.advance(Vec::new());
        assert!(old.routes.is_empty() && old.total().requests == [0; 60]);
    }
}
