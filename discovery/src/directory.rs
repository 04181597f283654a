//! The sources that a node follows, from one config to the next.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use covey_config::{Config, Discovery, Target};
use tokio::sync::{Notify, watch};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use crate::feed::{Feed, Finding};
use crate::store::{Findings, Store};

/// Besides after each change, so that a restarted node knows about how old its targets are.
const SAVE_EVERY: Duration = Duration::from_secs(60);
const BETWEEN_SAVES: Duration = Duration::from_millis(200);

pub struct Directory {
    in_use: watch::Sender<Watches>,
    news: Arc<Notify>,
    /// From the last run, until a config is adopted.
    remembered: std::sync::Mutex<Findings>,
    unsaved: Notify,
    store: Option<Store>,
}

/// One config's sources, by upstream id. Each is followed until the last set that has it is dropped.
#[derive(Clone, Default)]
pub struct Watches(HashMap<Arc<str>, Arc<Watch>>);

struct Watch {
    config: Discovery,
    finding: watch::Receiver<Finding>,
    _task: JoinSet<()>,
}

impl Directory {
    /// Reads what the last run found. Without a folder, nothing outlives the process.
    pub fn open(data_dir: Option<&Path>) -> Self {
        let store = data_dir.map(Store::in_directory);
        let remembered = store.as_ref().map(Store::load).unwrap_or_default().into();
        Self { in_use: Default::default(), news: Arc::default(), remembered, unsaved: Notify::new(), store }
    }

    /// Starts those of `config`'s sources that are neither in use nor in `spare`. An upstream whose source has changed
    /// keeps its targets until the new one answers.
    pub fn prepare(&self, config: &Config, spare: &Watches) -> Watches {
        let (in_use, remembered) = (self.in_use.borrow(), self.remembered());
        let watch = |id: &Arc<str>, wanted: &Discovery| {
            let running =
                [&*in_use, spare].into_iter().find_map(|set| set.0.get(id).filter(|old| old.config == *wanted));
            running.cloned().unwrap_or_else(|| {
                let known = in_use.0.get(id).map(|old| old.finding.borrow().clone());
                self.start(id, wanted, known.or_else(|| remembered.get(id).cloned()).unwrap_or_default())
            })
        };
        let wanted = config.upstreams.iter().filter_map(|upstream| Some((&upstream.id, upstream.discovery.as_ref()?)));
        Watches(wanted.map(|(id, discovery)| (id.clone(), watch(id, discovery))).collect())
    }

    /// Waits until each source that is new in `watches`, and has no targets to go on with, has answered or failed.
    pub async fn await_newcomers(&self, watches: &Watches) {
        for (id, watch) in &watches.0 {
            if !self.in_use.borrow().0.get(id).is_some_and(|old| Arc::ptr_eq(old, watch)) {
                let is_settled = |finding: &Finding| finding.confirmed.is_some() || finding.error.is_some();
                let _ = watch.finding.clone().wait_for(is_settled).await;
            }
        }
    }

    /// Makes `watches` the ones in use.
    pub fn adopt(&self, watches: Watches) {
        let remembered = std::mem::take(&mut *self.remembered());
        // A node that has never used discovery writes no file for it.
        let had_any = !remembered.is_empty() || !self.in_use.borrow().0.is_empty();
        if had_any || !watches.0.is_empty() {
            self.in_use.send_replace(watches);
            self.unsaved.notify_one();
        }
    }

    pub fn in_use(&self) -> Watches {
        self.in_use.borrow().clone()
    }

    /// Resolves when some source has had news since the last call. For one caller.
    pub async fn changed(&self) {
        self.news.notified().await;
        self.unsaved.notify_one();
    }

    /// Runs for ever.
    pub async fn keep_saved(self: Arc<Self>) {
        let Some(store) = &self.store else { return };
        loop {
            let has_changed = timeout(SAVE_EVERY, self.unsaved.notified()).await.is_ok();
            let findings = self.in_use().findings().map(|(id, _, finding)| (id.clone(), finding)).collect::<Findings>();
            if has_changed || !findings.is_empty() {
                let store = store.clone();
                let _ = spawn_blocking(move || store.save(&findings)).await;
                sleep(BETWEEN_SAVES).await;
            }
        }
    }

    fn start(&self, id: &Arc<str>, config: &Discovery, known: Finding) -> Arc<Watch> {
        let capped = |target: &Target| Target { max_requests: config.max_requests, ..target.clone() };
        let (sender, finding) =
            watch::channel(Finding { targets: known.targets.iter().map(capped).collect(), error: None, ..known });
        let (news, mut task) = (self.news.clone(), JoinSet::new());
        task.spawn(Feed { upstream: id.clone(), config: config.clone(), finding: sender, news, answers: 0 }.run());
        Arc::new(Watch { config: config.clone(), finding, _task: task })
    }

    fn remembered(&self) -> std::sync::MutexGuard<'_, Findings> {
        self.remembered.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

impl Watches {
    /// With each upstream's id and the kind of its source.
    pub fn findings(&self) -> impl Iterator<Item = (&Arc<str>, &'static str, Finding)> {
        self.0.iter().map(|(id, watch)| (id, watch.config.source.kind(), watch.finding.borrow().clone()))
    }

    pub fn targets(&self) -> HashMap<Arc<str>, Arc<[Target]>> {
        self.findings().map(|(id, _, finding)| (id.clone(), finding.targets)).collect()
    }
}
