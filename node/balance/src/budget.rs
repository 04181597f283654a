//! Keeps retries to a share of requests, so that they cannot multiply an outage.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use covey_config::RetryBudget;

/// How long a request or a retry counts, roughly.
const MEMORY: Duration = Duration::from_secs(5);

/// The recent requests and retries of one upstream on one node.
#[derive(Debug, Default)]
pub struct Budget(Mutex<Recent>);

/// Counts that fade exponentially.
#[derive(Debug, Default)]
struct Recent {
    requests: f64,
    retries: f64,
    as_of: Option<Instant>,
}

impl Budget {
    pub fn note_request(&self, now: Instant) {
        self.with(now, |recent| recent.requests += 1.0);
    }

    /// Counts a retry, if there is room for one.
    pub fn spend(&self, limits: RetryBudget, now: Instant) -> bool {
        self.with(now, |recent| {
            let floor = f64::from(limits.min_per_second) * MEMORY.as_secs_f64();
            let has_room = recent.retries + 1.0 <= floor.max(recent.requests * f64::from(limits.percent) / 100.0);
            recent.retries += f64::from(u8::from(has_room));
            has_room
        })
    }

    fn with<T>(&self, now: Instant, update: impl FnOnce(&mut Recent) -> T) -> T {
        let mut recent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let elapsed = now.saturating_duration_since(*recent.as_of.get_or_insert(now));
        if elapsed > MEMORY / 100 {
            let fade = (-elapsed.div_duration_f64(MEMORY)).exp();
            *recent = Recent { requests: recent.requests * fade, retries: recent.retries * fade, as_of: Some(now) };
        }
        update(&mut recent)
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
