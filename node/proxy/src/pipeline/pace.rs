//! Decides how long each wait of a request may last, and whose fault it is if it lasts longer.

use std::cell::Cell;
use std::time::Duration;

use covey_config::Timeouts;

use crate::fault::Fault;
use crate::watchdog::{Lane, Watchdog};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    ClientData,
    UpstreamRoom,
    UpstreamData,
    ClientRoom,
}

pub(super) struct Pace<'a> {
    pub watchdog: &'a Watchdog,
    client: Duration,
    upstream: Cell<Timeouts>,
    /// What each direction is waiting for, while it runs.
    upload: Cell<Option<Wait>>,
    download: Cell<Option<Wait>>,
    /// Set for a stream, where either side may rightly be silent, so that only the silence of both counts.
    stream_idle: Cell<Option<Duration>>,
    attempt: Cell<Option<Duration>>,
}

impl<'a> Pace<'a> {
    pub fn new(watchdog: &'a Watchdog, client: Duration) -> Self {
        Self {
            watchdog,
            client,
            upstream: Cell::default(),
            upload: None.into(),
            download: None.into(),
            stream_idle: None.into(),
            attempt: None.into(),
        }
    }

    /// Starts the limit on the whole request.
    pub fn start(&self, timeouts: Timeouts) {
        self.upstream.set(timeouts);
        self.watchdog.allow(Lane::Whole, timeouts.request, Fault::RequestTimeout);
    }

    /// The limit starts again once the client has sent everything, since until then the wait is not the upstream's.
    pub fn limit_attempt(&self, limit: Option<Duration>) {
        self.attempt.set(limit);
        match limit {
            Some(limit) => self.watchdog.allow(Lane::Attempt, limit, Fault::ReadTimeout),
            None => self.watchdog.clear(Lane::Attempt),
        }
    }

    pub fn wait(&self, wait: Wait) {
        let timeouts = self.upstream.get();
        let (direction, lane, limit, fault) = match wait {
            Wait::ClientData => (&self.upload, Lane::Upload, self.client, Fault::ClientStalled),
            Wait::UpstreamRoom => (&self.upload, Lane::Upload, timeouts.write, Fault::WriteTimeout),
            Wait::UpstreamData => (&self.download, Lane::Download, timeouts.read, Fault::ReadTimeout),
            Wait::ClientRoom => (&self.download, Lane::Download, self.client, Fault::ClientStalled),
        };
        direction.set(Some(wait));
        if wait == Wait::ClientData {
            self.watchdog.clear(Lane::Attempt);
        }
        let stream_idle = self.stream_idle.get();
        if let Some(idle) = stream_idle {
            self.watchdog.allow(Lane::Whole, idle, Fault::StreamIdle);
        }
        match wait {
            Wait::ClientData | Wait::UpstreamData if stream_idle.is_some() => self.watchdog.clear(lane),
            // An upstream owes no answer before it has the whole request.
            Wait::UpstreamData if self.upload.get().is_some() => self.watchdog.clear(lane),
            _ => self.watchdog.allow(lane, limit, fault),
        }
    }

    pub fn upload_over(&self) {
        self.upload.take();
        self.watchdog.clear(Lane::Upload);
        self.limit_attempt(self.attempt.get());
        if let Some(wait) = self.download.get() {
            self.wait(wait);
        }
    }

    pub fn download_over(&self) {
        self.download.take();
        self.watchdog.clear(Lane::Download);
    }

    pub fn attempt_over(&self) {
        self.download_over();
        self.attempt.take();
        self.upload_over();
    }

    /// Replaces the limit on the whole request with one on idleness.
    pub fn become_stream(&self) {
        self.allow_idleness(self.upstream.get().stream_idle);
    }

    /// A tunnel that one side has closed is only waiting for the other to finish.
    pub fn half_closed(&self) {
        self.allow_idleness(self.upstream.get().stream_idle.min(self.client));
    }

    /// When the time for the whole request runs out while we wait for the client, the upstream is not at fault.
    pub fn blame(&self, fault: Fault) -> Fault {
        let awaits_client =
            self.upload.get() == Some(Wait::ClientData) || self.download.get() == Some(Wait::ClientRoom);
        if fault == Fault::RequestTimeout && awaits_client { Fault::ClientStalled } else { fault }
    }

    fn allow_idleness(&self, idle: Duration) {
        self.stream_idle.set(Some(idle));
        self.watchdog.allow(Lane::Whole, idle, Fault::StreamIdle);
        if let Some(wait) = self.upload.get() {
            self.wait(wait);
        }
    }
}
