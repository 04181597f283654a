//! Keeps the gateway on the newest committed revision that this node can build.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use covey_config::Config;
use covey_discovery::{Directory, Watches};
use covey_proxy::{Gateway, Orders};
use covey_raft::{Replica, Revision, Serving, State};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until, timeout};

use super::last_good::LastGood;
use super::logging::Log;
use crate::cli::Run;
use crate::cluster::{config_entries, orders};

/// A missing certificate may appear, and a port may become free.
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// How long a revision waits for a source that it introduces, so that a route can move to a new upstream without a 503.
const SOURCE_PATIENCE: Duration = Duration::from_millis(250);
/// Changes of targets that come faster than this are served together.
const BETWEEN_RETARGETS: Duration = Duration::from_millis(50);

pub struct Server {
    gateway: Arc<Gateway>,
    replica: Replica,
    log: Log,
    last_good: Option<LastGood>,
    moved_listeners: Vec<String>,
    serving: Serving,
    config: Arc<Config>,
    orders: Orders,
    directory: Arc<Directory>,
    /// The sources of a revision that could not be built, kept for the next try.
    spare: Watches,
}

impl Server {
    pub fn new(gateway: Arc<Gateway>, replica: Replica, directory: Arc<Directory>, log: Log, options: &Run) -> Self {
        Self {
            gateway,
            replica,
            log,
            last_good: options.data_dir.as_deref().map(LastGood::in_directory),
            moved_listeners: options.listen.iter().map(|(id, _)| id.clone()).collect(),
            serving: Serving::default(),
            config: Arc::default(),
            orders: Orders::default(),
            directory,
            spare: Watches::default(),
        }
    }

    /// Revisions that come faster than they can be built are skipped.
    pub async fn follow(mut self) {
        let (mut states, directory) = (self.replica.watch_state(), self.directory.clone());
        let [mut next_try, mut next_retarget] = [Instant::now(); 2];
        states.mark_changed();
        loop {
            let has_new_targets = async {
                sleep_until(next_retarget).await;
                directory.changed().await;
            };
            tokio::select! {
                Ok(()) = states.changed() => {}
                () = sleep_until(next_try), if self.serving.stuck.is_some() => {}
                () = has_new_targets => {
                    self.retarget().await;
                    next_retarget = Instant::now() + BETWEEN_RETARGETS;
                    continue;
                }
            }
            let state = states.borrow_and_update().clone();
            if state.revision > self.serving.revision {
                self.advance(state).await;
                self.replica.set_serving(self.serving.clone());
            }
            next_try = Instant::now() + RETRY_EVERY;
        }
    }

    /// The revision stays, and its upstreams get the targets that are known now.
    async fn retarget(&mut self) {
        let discovered = self.directory.in_use().targets();
        if discovered != self.orders.discovered {
            let orders = Orders { discovered, ..self.orders.clone() };
            match self.gateway.serve(self.serving.revision.0, self.config.clone(), orders.clone()).await {
                Ok(()) => self.orders = orders,
                Err(error) => tracing::error!("cannot use the targets that discovery has found: {error}"),
            }
        }
    }

    async fn advance(&mut self, state: Arc<State>) {
        let revision = state.revision;
        let orders = orders(&state);
        let was_stuck = self.serving.stuck.take();
        let Err(error) = self.serve_state(state, orders.clone()).await else {
            return self.last_good.iter().for_each(LastGood::forget);
        };
        let stuck = Some((revision, format!("{error:#}")));
        if stuck != was_stuck {
            tracing::error!("cannot serve revision {revision}: {error:#}");
        }
        if let Err(error) = self.fall_back(orders, was_stuck.is_none()).await
            && stuck != was_stuck
        {
            tracing::error!("{error:#}");
        }
        self.serving.stuck = stuck;
    }

    /// Raft keeps only the newest revision, so the one being served is put aside for the next start.
    async fn fall_back(&mut self, orders: Orders, is_first_failure: bool) -> Result<()> {
        let Some(file) = self.last_good.clone() else { return Ok(()) };
        match (self.serving.revision, self.config.clone()) {
            (Revision::NONE, _) => match spawn_blocking(move || file.load()).await?? {
                Some((revision, config)) => self.serve(revision, config, orders).await,
                None => Ok(()),
            },
            (revision, config) if is_first_failure => spawn_blocking(move || file.save(revision, &config)).await?,
            _ => Ok(()),
        }
    }

    async fn serve_state(&mut self, state: Arc<State>, orders: Orders) -> Result<()> {
        let (revision, previous) = (state.revision, self.config.clone());
        let parse = move || anyhow::Ok(Config::from_entries(config_entries(&state.entries)?, &previous)?);
        self.serve(revision, spawn_blocking(parse).await??, orders).await
    }

    async fn serve(&mut self, revision: Revision, config: Config, orders: Orders) -> Result<()> {
        let (config, before) = (Arc::new(config), self.gateway.listeners());
        self.spare = self.directory.prepare(&config, &self.spare);
        let _ = timeout(SOURCE_PATIENCE, self.directory.await_newcomers(&self.spare)).await;
        let orders = Orders { discovered: self.spare.targets(), ..orders };
        self.gateway.serve(revision.0, config.clone(), orders.clone()).await?;
        self.directory.adopt(std::mem::take(&mut self.spare));
        (self.serving.revision, self.config, self.orders) = (revision, config, orders);

        self.log.follow(&self.config.observability);
        tracing::info!(routes = self.config.routes.len(), "serving revision {revision}");
        let listeners = self.gateway.listeners();
        if listeners != before {
            listeners.iter().for_each(|(id, address)| tracing::info!("listener {id:?} is on {address}"));
            for id in self.moved_listeners.iter().filter(|moved| listeners.iter().all(|(id, _)| **id != ***moved)) {
                tracing::warn!("--listen names {id:?}, and the config has no such listener");
            }
        }
        Ok(())
    }
}
