//! What all sources have in common: how an answer is taken in, and how a failure is waited out.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use covey_config::{Address, Discovery, IpFamily, Source, Target};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::{consul, dns};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Pauses grow to the refresh interval, within these bounds.
const LONGEST_PAUSE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(30));
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
const MAX_MESSAGE_CHARS: usize = 400;

/// What is known of one upstream's targets.
#[derive(Clone, Debug, Default)]
pub struct Finding {
    /// In the order of their addresses.
    pub targets: Arc<[Target]>,
    /// When a source last vouched for them.
    pub confirmed: Option<SystemTime>,
    /// Why it does not now.
    pub error: Option<String>,
}

pub(crate) struct Failure {
    pub message: String,
    /// How long the source has asked to be left alone.
    pub retry_after: Duration,
}

/// A source's end of a finding.
pub(crate) struct Feed {
    pub upstream: Arc<str>,
    pub config: Discovery,
    pub finding: watch::Sender<Finding>,
    /// Told when the targets change, and of each new error.
    pub news: Arc<Notify>,
    /// Since the last failure.
    pub answers: u32,
}

impl Finding {
    pub fn age(&self) -> Option<Duration> {
        self.confirmed.map(|time| time.elapsed().unwrap_or_default())
    }
}

impl Feed {
    pub async fn run(mut self) {
        let (source, mut pause) = (self.config.source.clone(), FIRST_PAUSE);
        loop {
            let Err(failure) = self.follow(&source).await;
            self.doubt(&failure.message);
            // One answer is no recovery: a source may allow the first question and refuse each next.
            if std::mem::take(&mut self.answers) > 1 {
                pause = FIRST_PAUSE;
            }
            let jittered = pause.mul_f64(rand::random_range(0.75..1.25));
            sleep(jittered.max(failure.retry_after.min(LONGEST_RETRY_AFTER))).await;
            pause = (2 * pause).min(self.config.refresh.clamp(LONGEST_PAUSE.0, LONGEST_PAUSE.1));
        }
    }

    /// Takes the whole of a source's answer.
    pub fn found(&mut self, targets: Vec<Target>) {
        self.found_with(targets, None);
    }

    /// With an error, some of `targets` are older than the answer.
    pub fn found_with(&mut self, mut targets: Vec<Target>, error: Option<&str>) {
        self.answers = self.answers.saturating_add(1);
        targets.retain(|target| match (&target.address, self.config.family) {
            (Address::Ip(address), Some(family)) => IpFamily::of(address.ip()) == family,
            _ => true,
        });
        targets.iter_mut().for_each(|target| target.max_requests = self.config.max_requests);
        // Of several with one address, the heaviest comes first, and stays.
        targets.sort_by(|a, b| (&a.address, b.weight, &a.metadata).cmp(&(&b.address, a.weight, &b.metadata)));
        targets.dedup_by(|a, b| a.address == b.address);
        let known = self.finding.borrow().targets.clone();
        if targets.is_empty() && self.config.keeps_on_empty {
            return self.doubt("the answer has no target");
        }
        if *known != *targets {
            tracing::info!(upstream = &*self.upstream, "discovery has found {} targets", targets.len());
            self.finding.send_modify(|finding| finding.targets = targets.into());
            self.news.notify_one();
        }
        match error {
            Some(error) => self.doubt(error),
            None => self.confirm(),
        }
    }

    /// Allows `work` the timeout, on top of the time for which it is `meant` to wait.
    pub async fn in_time<T>(
        &self,
        meant: Duration,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit = meant + self.config.timeout;
        timeout(limit, work).await.unwrap_or_else(|_| Err(format!("no answer in {limit:.1?}").into()))
    }

    pub fn doubt(&self, why: &str) {
        // Much of it is a server's own text.
        let why: String =
            why.trim().chars().take(MAX_MESSAGE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
        if self.finding.borrow().error.as_ref() != Some(&why) {
            let kept = self.finding.borrow().targets.len();
            tracing::warn!(upstream = &*self.upstream, "discovery fails, and {kept} known targets stay: {why}");
            self.finding.send_modify(|finding| finding.error = Some(why));
            self.news.notify_one();
        }
    }

    fn confirm(&self) {
        let targets = self.finding.borrow().targets.clone();
        let before = self.finding.send_replace(Finding { targets, confirmed: Some(SystemTime::now()), error: None });
        if before.error.is_some() {
            tracing::info!(upstream = &*self.upstream, "discovery works again");
        }
    }

    async fn follow(&mut self, source: &Source) -> Result<Infallible, Failure> {
        match source {
            Source::Dns(dns) => dns::follow(dns, self).await,
            Source::Consul(consul) => consul::follow(consul, self).await,
            #[cfg(feature = "kubernetes")]
            Source::Kubernetes(kubernetes) => crate::kubernetes::follow(kubernetes, self).await,
            #[cfg(not(feature = "kubernetes"))]
            Source::Kubernetes(_) => Err(String::from("this node was built without the `kubernetes` feature").into()),
        }
    }
}

impl Failure {
    /// Says what was being done, and each cause of `error`.
    pub fn of(doing: impl ToString, error: &(dyn Error + 'static)) -> Self {
        let mut message = doing.to_string();
        for cause in std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string) {
            if !message.contains(&cause) {
                message = format!("{message}: {cause}");
            }
        }
        message.into()
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { message, retry_after: Duration::ZERO }
    }
}

/// For a source that gives the two apart. `host` is an IP address or a name.
pub(crate) fn address(host: &str, port: u16) -> Option<Address> {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }.parse().ok()
}
