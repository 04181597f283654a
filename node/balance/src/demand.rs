//! Estimates how many requests a second a node is offered.
//!
//! Shares shrink at once and grow slowly, so an estimate that jitters wastes allowance. This one is a long average,
//! which starts anew when a short one strays further from it than chance explains.

/// How many times longer the long average is.
const LONGER: f64 = 15.0;
const STANDARD_DEVIATIONS: f64 = 3.0;

#[derive(Debug, Default)]
pub(crate) struct Demand {
    quick: f64,
    steady: f64,
    /// The time that `steady` is the average of.
    span: f64,
}

impl Demand {
    /// All times are in seconds. `memory` is the length of the short average.
    pub fn observe(&mut self, requests: u32, elapsed: f64, memory: f64) -> f64 {
        let rate = f64::from(requests) / elapsed;
        self.quick += (rate - self.quick) * (1.0 - (-elapsed / memory).exp());
        self.span = (self.span + elapsed).min(LONGER * memory).max(elapsed);
        self.steady += (rate - self.steady) * elapsed / self.span;
        // For arrivals at random.
        let deviation = (self.quick.max(self.steady) / (2.0 * memory)).sqrt();
        if self.span > 2.0 * memory && (self.quick - self.steady).abs() > STANDARD_DEVIATIONS * deviation {
            (self.steady, self.span) = (self.quick, elapsed);
        }
        self.steady
    }
}
