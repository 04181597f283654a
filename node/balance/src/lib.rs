//! Decides where a request goes, and whether it goes at all. Pure: it is handed the time and a generator, and does no I/O.
//!
//! Requests call [`Balancer::pick`] and [`Limiter::admit`] from any thread. About once a [`ROUND`], one thread calls each
//! one's `tick` with what the other nodes have said, and gets back what this node has to say. A node only ever states its
//! own figures, whole, so a report that is lost, late or repeated does no harm.

mod algorithm;
mod balancer;
mod budget;
mod cap;
mod checks;
mod circuit;
mod counter;
mod demand;
mod gate;
mod hash;
mod lease;
mod load;
mod rate;
mod report;
mod round_robin;
mod share;
mod sticky;
mod tick;
mod view;
pub mod wire;

use std::time::Duration;

pub use balancer::{Balancer, Directives, Refusal, Wish};
pub use budget::Budget;
pub use checks::Checks;
pub use circuit::{Circuit, Passage};
pub use hash::hash;
pub use lease::{Lease, Outcome};
pub use rate::{Denial, Limiter};
pub use report::{Cause, Condition, Entry, Fact, Peer, Peers};
pub use view::{Opinion, TargetView};

/// How long a node has been running. Only its own clock is ever compared with this.
pub type Time = Duration;

/// The interval between ticks.
pub const ROUND: Duration = Duration::from_millis(100);
/// The least interval between calls of [`Balancer::hear`], and of [`Balancer::recount`].
pub const BEAT: Duration = Duration::from_millis(20);

/// The state behind every lock here stays valid at each step, so a panic elsewhere is no reason to give it up.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
