//! All the timeouts of one connection or stream, on one timer.
//!
//! Noting a limit is a store to a cell. The clock is read only when the work is about to sleep, and the timer is moved
//! only when a limit falls due before it does, so a busy connection leaves the timer wheel alone.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

use crate::fault::Fault;

/// Limits that run at the same time.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Upload,
    Download,
    Attempt,
    Whole,
}

#[derive(Clone, Copy, Default)]
enum Limit {
    #[default]
    None,
    /// Counts from the next time that the work sleeps.
    After(Duration, Fault),
    At(Instant, Fault),
}

#[derive(Default)]
pub(crate) struct Watchdog {
    lanes: [Cell<Limit>; 4],
    timer: RefCell<Option<Pin<Box<Sleep>>>>,
}

impl Watchdog {
    /// Replaces the lane's limit.
    pub fn allow(&self, lane: Lane, time: Duration, otherwise: Fault) {
        self.lanes[lane as usize].set(Limit::After(time, otherwise));
    }

    pub fn clear(&self, lane: Lane) {
        self.lanes[lane as usize].take();
    }

    pub fn clear_all(&self) {
        self.lanes.iter().for_each(|lane| lane.set(Limit::None));
    }

    /// Runs `work` until it ends or a limit passes. That limit is then cleared.
    pub fn guard<T>(&self, mut work: Pin<&mut impl Future<Output = T>>) -> impl Future<Output = Result<T, Fault>> {
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.poll_expired(cx).map(Err),
        })
    }

    fn poll_expired(&self, cx: &mut Context<'_>) -> Poll<Fault> {
        let mut now = None;
        let due = self.lanes.iter().filter_map(|lane| match lane.get() {
            Limit::None => None,
            Limit::At(at, fault) => Some((at, fault, lane)),
            Limit::After(time, fault) => {
                let at = *now.get_or_insert_with(Instant::now) + time;
                lane.set(Limit::At(at, fault));
                Some((at, fault, lane))
            }
        });
        let Some((at, fault, lane)) = due.min_by_key(|(at, ..)| *at) else { return Poll::Pending };

        let mut timer = self.timer.borrow_mut();
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(at)));
        if timer.deadline() > at {
            timer.as_mut().reset(at);
        }
        // A source that always has more would use up the task's budget, and with it this timer's turn.
        while Pin::new(&mut tokio::task::unconstrained(timer.as_mut())).poll(cx).is_ready() {
            if timer.deadline() == at {
                lane.take();
                return Poll::Ready(fault);
            }
            timer.as_mut().reset(at);
        }
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::pin::pin;

    use tokio::time::sleep;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn progress_renews_one_limit_and_not_the_others() {
        let (watchdog, start) = (Watchdog::default(), Instant::now());
        watchdog.allow(Lane::Whole, 10 * SECOND, Fault::RequestTimeout);
        let work = async {
            loop {
                watchdog.allow(Lane::Download, 4 * SECOND, Fault::ReadTimeout);
                sleep(3 * SECOND).await;
            }
        };
        assert_eq!(watchdog.guard::<()>(pin!(work)).await, Err(Fault::RequestTimeout));
        assert_eq!(start.elapsed(), 10 * SECOND);
        assert_eq!(watchdog.guard::<()>(pin!(pending())).await, Err(Fault::ReadTimeout));
        assert_eq!(start.elapsed(), 13 * SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn a_nearer_limit_pulls_the_timer_in_and_a_cleared_one_never_fires() {
        let (watchdog, start) = (Watchdog::default(), Instant::now());
        watchdog.allow(Lane::Upload, 2 * SECOND, Fault::ClientStalled);
        let work = async {
            sleep(SECOND).await;
            watchdog.allow(Lane::Upload, 60 * SECOND, Fault::ClientStalled);
            sleep(2 * SECOND).await;
            watchdog.clear(Lane::Upload);
            watchdog.allow(Lane::Attempt, SECOND, Fault::ConnectTimeout);
            pending().await
        };
        assert_eq!(watchdog.guard::<()>(pin!(work)).await, Err(Fault::ConnectTimeout));
        assert_eq!(start.elapsed(), 4 * SECOND);
    }
}
