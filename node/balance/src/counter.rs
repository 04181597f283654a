//! A count that every worker may add to on every request, without the workers slowing each other down.
//!
//! It starts as one word. The first time that two threads collide on it, each gets a cache line of its own from then on.
//! So the many counts that are never hot stay small, and exact in their order.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};

static STRIPES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % *STRIPES;
}

#[derive(Debug)]
pub(crate) struct Counter {
    shared: AtomicU64,
    stripes: OnceLock<Box<[Stripe]>>,
}

/// Two lines, as processors fetch them in pairs.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Stripe(AtomicU64);

impl Default for Counter {
    fn default() -> Self {
        // The thread that first collides may be pinned, and so see a single core.
        LazyLock::force(&STRIPES);
        Self { shared: 0.into(), stripes: OnceLock::new() }
    }
}

impl Counter {
    /// Gives a number that is one more at each call, by all threads together until they collide and then by each.
    pub fn increment(&self) -> u64 {
        self.add(1)
    }

    pub fn decrement(&self) {
        self.add(1_u64.wrapping_neg());
    }

    pub fn sum(&self) -> u64 {
        let stripes = self.stripes.get().into_iter().flatten().map(|stripe| stripe.0.load(Relaxed));
        // The parts are not read at one moment, so a decrement may be seen without its increment.
        stripes.fold(self.shared.load(Relaxed), u64::wrapping_add).cast_signed().max(0).cast_unsigned()
    }

    fn add(&self, amount: u64) -> u64 {
        if self.stripes.get().is_none() {
            let seen = self.shared.load(Relaxed);
            if self.shared.compare_exchange(seen, seen.wrapping_add(amount), Relaxed, Relaxed).is_ok() {
                return seen;
            }
        }
        let (stripes, own) = (self.split(), STRIPE.with(|own| *own));
        // Offset, so that threads which count in step do not get the same numbers.
        stripes[own].0.fetch_add(amount, Relaxed).wrapping_add(own as u64)
    }

    fn split(&self) -> &[Stripe] {
        self.stripes.get_or_init(|| (0..*STRIPES).map(|_| Stripe::default()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_lost_when_threads_collide() {
        let counter = Counter::default();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..100_000).for_each(|_| _ = counter.increment()));
            }
        });
        assert_eq!(counter.sum(), 400_000);
    }

    #[test]
    fn once_it_is_split_a_thread_counts_on_by_itself_and_leaves_the_shared_word_alone() {
        let counter = Counter::default();
        assert_eq!([(); 3].map(|()| counter.increment()), [0, 1, 2]);
        counter.split();
        let first = counter.increment();
        assert_eq!(counter.increment(), first + 1);
        (0..4).for_each(|_| counter.decrement());
        assert_eq!((counter.sum(), counter.shared.load(Relaxed)), (1, 3));
    }
}
