//! The time as text. Each form is worked out once a second.

use std::cell::{Cell, Ref, RefCell};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct Clock {
    second: RefCell<Second>,
    last_warning: Cell<Option<Instant>>,
}

#[derive(Default)]
pub(super) struct Second {
    since_epoch: u64,
    http: String,
    /// `2026-01-31T23:59:59`
    pub iso: String,
    /// `31/Jan/2026:23:59:59 +0000`
    pub common_log: String,
}

impl Clock {
    pub fn http_date(&self) -> Ref<'_, str> {
        Ref::map(self.now().0, |second| &*second.http)
    }

    /// With the milliseconds into that second.
    pub(super) fn now(&self) -> (Ref<'_, Second>, u32) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        if self.second.borrow().since_epoch != now.as_secs() {
            let time = jiff::Timestamp::from_second(now.as_secs() as i64).unwrap_or_default();
            self.second.replace(Second {
                since_epoch: now.as_secs(),
                http: httpdate::fmt_http_date(time.into()),
                iso: time.strftime("%Y-%m-%dT%H:%M:%S").to_string(),
                common_log: time.strftime("%d/%b/%Y:%H:%M:%S +0000").to_string(),
            });
        }
        (self.second.borrow(), now.subsec_millis())
    }

    /// True at most once a second, so that an outage does not flood the log.
    pub fn may_warn(&self, now: Instant) -> bool {
        let is_due = self.last_warning.get().is_none_or(|last| now >= last + Duration::from_secs(1));
        if is_due {
            self.last_warning.set(Some(now));
        }
        is_due
    }
}
