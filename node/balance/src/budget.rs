//! Keeps retries to a share of requests, so that they cannot multiply an outage.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use covey_config::RetryBudget;

use crate::counter::Counter;
use crate::lock;

/// How long a request or a retry counts, roughly.
const MEMORY: Duration = Duration::from_secs(5);
/// The counts fade in steps of this length. Only the first request of a step takes the lock.
const STEP: Duration = Duration::from_millis(50);

/// The recent requests and retries of one upstream on one node.
#[derive(Debug, Default)]
pub struct Budget {
    requests: Counter,
    first_use: OnceLock<Instant>,
    /// The step that `recent` has faded to, counted from the first use.
    step: AtomicU64,
    recent: Mutex<Recent>,
}

/// Counts that fade exponentially.
#[derive(Debug, Default)]
struct Recent {
    requests: f64,
    retries: f64,
    /// How many of all the requests have been taken into account.
    counted: u64,
}

impl Budget {
    pub fn note_request(&self, now: Instant) {
        if self.step_at(now) > self.step.load(Relaxed) {
            self.catch_up(&mut lock(&self.recent), now);
        }
        self.requests.increment();
    }

    /// Counts a retry, if there is room for one.
    pub fn spend(&self, limits: RetryBudget, now: Instant) -> bool {
        let mut recent = lock(&self.recent);
        self.catch_up(&mut recent, now);
        let floor = f64::from(limits.min_per_second) * MEMORY.as_secs_f64();
        let has_room = recent.retries + 1.0 <= floor.max(recent.requests * f64::from(limits.percent) / 100.0);
        recent.retries += f64::from(u8::from(has_room));
        has_room
    }

    fn catch_up(&self, recent: &mut Recent, now: Instant) {
        let (counted, step) = (self.requests.sum(), self.step_at(now));
        let steps = step.saturating_sub(self.step.fetch_max(step, Relaxed));
        let fade = (-(steps as f64) * STEP.div_duration_f64(MEMORY)).exp();
        let requests = recent.requests + counted.saturating_sub(recent.counted) as f64;
        *recent = Recent { requests: requests * fade, retries: recent.retries * fade, counted };
    }

    fn step_at(&self, now: Instant) -> u64 {
        now.saturating_duration_since(*self.first_use.get_or_init(|| now)).div_duration_f64(STEP) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Retries in a minute of total outage, where each request asks for two.
    fn retries(requests_per_second: u32) -> u32 {
        let (budget, start) = (Budget::default(), Instant::now());
        let request = |index| {
            let now = start + Duration::from_secs(1) * index / requests_per_second;
            budget.note_request(now);
            (0..2).map(|_| u32::from(budget.spend(RetryBudget::default(), now))).sum::<u32>()
        };
        (0..60 * requests_per_second).map(request).sum()
    }

    #[test]
    fn heavy_traffic_is_held_to_its_share_and_light_traffic_is_not_held() {
        assert!((11_500..=12_100).contains(&retries(1000)), "{}", retries(1000));
        assert_eq!(retries(4), 480);
    }
}
