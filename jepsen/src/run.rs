//! One run, from an empty folder to a history.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use crate::checks::recovery;
use crate::faults::{self, Fault, Schedule};
use crate::history::{History, Recorder};
use crate::lab::Lab;
use crate::settings::Settings;
use crate::traffic::{self, Clients};

/// Enough of calm for a limit's bound to be checked in it.
const REST: Duration = Duration::from_millis(1500);

pub fn new_folder(parent: &Path, settings: &Settings) -> Result<PathBuf> {
    let time = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    let folder = parent.join(format!("{time}-{}-nodes-seed-{}", settings.nodes, settings.seed));
    let made = std::fs::create_dir_all(parent).and_then(|()| std::fs::create_dir(&folder));
    made.with_context(|| format!("cannot make {}", folder.display()))?;
    Ok(folder)
}

/// An error is the suite's own. Whatever goes wrong once the nodes run is in the history.
pub async fn run(settings: Settings, covey: &Path, folder: &Path) -> Result<History> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let recorder = Recorder::new(settings.clone());
    let lab = Arc::new(Lab::build(&settings, covey, folder, recorder.clone()).await?);
    println!("{} nodes, seed {}, for {} s", settings.nodes, settings.seed, settings.time_limit);

    let observers = traffic::observe(&lab);
    let outcome = tokio::select! {
        outcome = experiment(&lab, &settings) => outcome,
        _ = interrupt.recv() => Err(anyhow!("it was interrupted")),
        _ = terminate.recv() => Err(anyhow!("it was terminated")),
    };
    drop(observers);
    lab.close();
    let mut history = std::mem::take(&mut *recorder.history());
    (history.aborted, history.length) = (outcome.err().map(|error| format!("{error:#}")), recorder.now());
    Ok(history)
}

async fn experiment(lab: &Arc<Lab>, settings: &Settings) -> Result<()> {
    let mut schedule = Schedule::new(settings, StdRng::seed_from_u64(settings.seed));
    let start = async { lab.members().into_iter().for_each(|node| lab.start(node)) };
    match settings.has(Fault::Bootstrap) {
        true => {
            let start_when_cut = async {
                lab.network.first_cut().await;
                start.await;
                Ok(())
            };
            tokio::try_join!(faults::inject(lab, Fault::Bootstrap, schedule.dice()), start_when_cut)?;
        }
        false => start.await,
    }
    let clients = Clients::start(lab, &settings.workloads).await?;
    calm(lab).await?;

    while lab.recorder.now() < settings.time_limit.into() {
        let round = schedule.next_round().into_iter().map(|fault| faults::inject(lab, fault, schedule.dice()));
        futures_util::future::try_join_all(Vec::from_iter(round)).await?;
        calm(lab).await?;
    }

    clients.stop().await;
    let from = lab.recorder.now();
    let is_at_rest = |history: &History| recovery::first_at_rest(history, from).is_some();
    let rested =
        lab.until("the cluster comes to rest", async || is_at_rest(&lab.recorder.history()).then_some(())).await;
    traffic::read_histories(lab).await;
    lab.recorder.history().quiet = Some(lab.recorder.since(from));
    rested
}

/// Waits for the cluster to be whole, so that each round's faults are the only ones.
async fn calm(lab: &Lab) -> Result<()> {
    let from = lab.recorder.now();
    let agreed = async || recovery::first_agreement(&lab.recorder.history(), from);
    let agreed = lab.until("the cluster recovers", agreed).await;
    sleep(REST).await;
    lab.recorder.history().calms.push(lab.recorder.since(from));
    agreed.map(drop)
}
