//! Targets from the EndpointSlices of a Kubernetes service: list them, then watch from the list's version.

mod client;
mod slices;

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use covey_config::Kubernetes;
use futures_util::TryStreamExt;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Error, ResourceExt};
use slices::Slices;
use tokio::time::{Instant, sleep_until};

use crate::feed::{Failure, Feed};

/// The version that a watch began at is no longer kept.
const GONE: u16 = 410;
const BETWEEN_LISTS: Duration = Duration::from_millis(500);
/// In seconds, as the API server takes it.
const WATCH_LENGTHS: (u64, u64) = (1, 290);

struct Session<'a> {
    api: Api<EndpointSlice>,
    selector: String,
    slices: Slices<'a>,
    version: String,
}

/// Each failure ends the session, so the next one reads its credentials afresh.
pub(crate) async fn follow(config: &Kubernetes, feed: &mut Feed) -> Result<Infallible, Failure> {
    let mut session = Session {
        api: Api::namespaced(client::connect(&config.credentials, feed).await?, &config.namespace),
        selector: format!("kubernetes.io/service-name={}", config.service),
        slices: Slices::new(config.port_name.as_deref()),
        version: String::new(),
    };
    loop {
        let listed = Instant::now();
        session.list(feed).await?;
        while session.watch(feed).await? {}
        sleep_until(listed + BETWEEN_LISTS).await;
    }
}

impl Session<'_> {
    async fn list(&mut self, feed: &mut Feed) -> Result<(), Failure> {
        let listing = async { self.api.list(&ListParams::default().labels(&self.selector)).await.map_err(failure) };
        let list = feed.in_time(Duration::ZERO, listing).await?;
        self.version =
            list.metadata.resource_version.ok_or(String::from("the answer is not a list of EndpointSlices"))?;
        self.slices.replace(list.items);
        feed.found(self.slices.targets()?);
        Ok(())
    }

    /// The server ends each watch on time, which shows that it is still there. False if it takes a new list to go on.
    async fn watch(&mut self, feed: &mut Feed) -> Result<bool, Failure> {
        let seconds = feed.config.refresh.as_secs().clamp(WATCH_LENGTHS.0, WATCH_LENGTHS.1);
        let (started, length) = (Instant::now(), Duration::from_secs(seconds));
        let parameters = WatchParams::default().labels(&self.selector).timeout(seconds as u32);
        let events = match feed.in_time(length, async { Ok(self.api.watch(&parameters, &self.version).await) }).await? {
            Err(Error::Api(status)) if status.code == GONE => return Ok(false),
            events => events.map_err(failure)?,
        };
        let mut events = pin!(events);
        while let Some(event) = feed.in_time(length, async { events.try_next().await.map_err(failure) }).await? {
            let version = match event {
                WatchEvent::Added(slice) | WatchEvent::Modified(slice) => self.slices.put(slice).resource_version(),
                WatchEvent::Deleted(slice) => self.slices.remove(slice).resource_version(),
                WatchEvent::Bookmark(bookmark) => Some(bookmark.metadata.resource_version),
                WatchEvent::Error(status) if status.code == GONE => return Ok(false),
                WatchEvent::Error(status) => return Err(failure(Error::Api(status))),
            };
            self.version = version.ok_or(String::from("an event has no resourceVersion"))?;
            feed.found(self.slices.targets()?);
        }
        if started.elapsed() < length / 2 {
            return Err(String::from("the API server has ended the watch early").into());
        }
        feed.found(self.slices.targets()?);
        Ok(true)
    }
}

fn failure(error: Error) -> Failure {
    match error {
        Error::Api(status) => Failure {
            message: format!("the API server answers {}: {}", status.code, status.message),
            retry_after: Duration::from_secs(status.details.map_or(0, |details| details.retry_after_seconds.into())),
        },
        other => client::failure("cannot ask the API server", &other),
    }
}
