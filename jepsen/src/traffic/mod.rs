//! The clients, and the observers that ask the nodes how they are. Both only record; neither judges.

mod config;
mod observers;
mod requests;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use config::write;
use futures_util::future::try_join_all;
pub use observers::{observe, read_histories};
use rand::seq::IndexedRandom;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::history::Route;
use crate::lab::Lab;
use crate::settings::Workload;

/// The limits in the config, for the whole cluster.
pub const CAP: usize = 20;
pub const RATE: f64 = 20.0;
pub const BURST: f64 = 10.0;

pub struct Clients {
    tasks: JoinSet<()>,
    stop: watch::Sender<bool>,
}

/// What each client has.
#[derive(Clone)]
struct Desk {
    lab: Arc<Lab>,
    stop: watch::Receiver<bool>,
}

impl Clients {
    /// Gives the cluster its first config, and starts once every member serves one.
    pub async fn start(lab: &Arc<Lab>, workloads: &[Workload]) -> Result<Self> {
        let (stop, mut tasks) = (watch::Sender::new(false), JoinSet::new());
        let desk = || Desk { lab: lab.clone(), stop: stop.subscribe() };
        lab.until("the cluster takes its first config", async || config::write(lab, lab.leader(), None).await).await?;
        try_join_all(lab.members().into_iter().map(|node| lab.ready(node))).await?;

        for workload in workloads {
            match workload {
                Workload::Config => lab.nodes().for_each(|node| {
                    tasks.spawn(config::keep_reading(desk(), node));
                    tasks.spawn(config::keep_writing(desk(), node));
                }),
                Workload::Traffic => lab.nodes().for_each(|node| _ = tasks.spawn(requests::plain(desk(), node))),
                Workload::Sticky => (0..6).for_each(|_| _ = tasks.spawn(requests::sticky(desk()))),
                Workload::Limits => {
                    tasks.spawn(requests::flood(desk(), Route::Capped, 150.0));
                    tasks.spawn(requests::flood(desk(), Route::Limited, 3.0 * RATE));
                }
            }
        }
        Ok(Self { tasks, stop })
    }

    /// Lets each finish its last call.
    pub async fn stop(self) {
        self.stop.send_replace(true);
        self.tasks.join_all().await;
    }
}

impl Desk {
    /// Waits for about so many milliseconds, and tells whether to go on.
    async fn pause(&self, millis: f64) -> bool {
        tokio::time::sleep(Duration::from_secs_f64(rand::random_range(0.0..2.0) * millis / 1000.0)).await;
        !*self.stop.borrow()
    }

    fn any_member(&self) -> usize {
        self.lab.members().choose(&mut rand::rng()).copied().unwrap_or(0)
    }
}
