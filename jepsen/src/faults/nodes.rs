//! Faults of the nodes' processes, disks and clocks, and changes of members.

use std::io::{ErrorKind, Write};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use futures_util::future::{join_all, try_join_all};
use nix::sys::signal::{SIGCONT, SIGSTOP};
use rand::Rng;

use super::{Fault, Trial, names};
use crate::history::{Effect, Span, Survey};
use crate::lab::{Lab, SNAPSHOT_EVERY};

const PATIENCE: Duration = Duration::from_secs(1);
const YEAR: i64 = 365 * 86_400;

pub(super) async fn inject(mut trial: Trial<'_>, fault: Fault) -> Result<(Span, Effect)> {
    let (lab, mut victims, from) = (trial.lab, trial.victims(), trial.lab.recorder.now());
    victims.truncate(match fault {
        Fault::KillAll => victims.len(),
        Fault::KillMost => victims.len() / 2 + 1,
        _ => 1,
    });
    let evidence = match fault {
        Fault::PauseLeader => {
            victims = vec![lab.leader()];
            pause(&trial, victims[0]).await?
        }
        Fault::WipeDisk => wipe(&trial, victims[0]).await?,
        Fault::FillDisk => fill(&trial, victims[0]).await?,
        Fault::SwapMember => swap(lab, victims[0]).await?,
        Fault::SnapshotCatchUp => leave_behind(lab, victims[0]).await?,
        _ => kill(&trial, &victims).await?,
    };
    Ok((lab.recorder.since(from), Effect { what: names(&victims), evidence, ..Effect::default() }))
}

pub(super) async fn step_clock(mut trial: Trial<'_>) -> Result<(Span, Effect)> {
    let (lab, node) = (trial.lab, trial.victims()[0]);
    let step = [30, 3600, YEAR][trial.dice.random_range(0..3)] * if trial.dice.random() { 1 } else { -1 };
    lab.set_clock(node, step)?;
    let date = async || httpdate::parse_http_date(&lab.get(node, "/", &[], PATIENCE).await.ok()?.header("date")?).ok();
    let unix = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() as i64;
    let seen = unix(lab.until("the node tells the time", date).await?) - unix(SystemTime::now());
    let span = trial.hold().await;
    lab.set_clock(node, 0)?;
    let evidence = (seen.abs_diff(step) < 10).then(|| format!("its Date was off by {seen} s"));
    Ok((span, Effect { what: format!("n{node} by {step:+} s"), evidence, ..Effect::default() }))
}

/// They come back at once, whether or not there is a quorum by then.
async fn kill(trial: &Trial<'_>, victims: &[usize]) -> Result<Option<String>> {
    let lab = trial.lab;
    victims.iter().try_for_each(|&node| lab.kill(node, false))?;
    let are_silent = join_all(victims.iter().map(|&node| is_silent(lab, node))).await.iter().all(|&silent| silent);
    trial.hold().await;
    victims.iter().for_each(|&node| lab.start(node));
    try_join_all(victims.iter().map(|&node| lab.ready(node))).await?;
    Ok(are_silent.then(|| "no answer".into()))
}

async fn pause(trial: &Trial<'_>, node: usize) -> Result<Option<String>> {
    let lab = trial.lab;
    lab.begin_outage(node, false);
    lab.signal(node, SIGSTOP);
    trial.hold().await;
    let was_silent = is_silent(lab, node).await;
    lab.signal(node, SIGCONT);
    lab.ready(node).await?;
    Ok(was_silent.then(|| "no answer".into()))
}

async fn wipe(trial: &Trial<'_>, node: usize) -> Result<Option<String>> {
    let (lab, before) = (trial.lab, id_of(trial.lab, node)?);
    lab.kill(node, true)?;
    tokio::time::sleep(trial.length / 4).await;
    lab.start(node);
    lab.ready(node).await?;
    Ok(Some(id_of(lab, node)?).filter(|now| *now != before).map(|now| format!("{before} is now {now}")))
}

async fn fill(trial: &Trial<'_>, node: usize) -> Result<Option<String>> {
    let path = trial.lab.home(node).join("data/filler");
    let mut file = std::fs::File::create(&path)?;
    let error = (0..1 << 16).find_map(|_| file.write_all(&[1; 4096]).err());
    trial.hold().await;
    std::fs::remove_file(path)?;
    Ok(error.filter(|error| error.kind() == ErrorKind::StorageFull).map(|error| error.to_string()))
}

async fn swap(lab: &Lab, old: usize) -> Result<Option<String>> {
    let new = lab.nodes().find(|node| !lab.members().contains(node)).context("there is no spare node")?;
    lab.start(new);
    lab.ready(new).await?;
    lab.begin_outage(old, true);
    // A removal is refused while it would cost the quorum, and one whose answer was lost has left nobody to remove.
    let line = format!("DELETE /admin/members/n{old}");
    let remove = async || {
        lab.admin(new, &line, &[], "", 15 * PATIENCE).await.ok().filter(|reply| matches!(reply.status, 200 | 404))
    };
    lab.until(&format!("n{old} is removed"), remove).await?;
    lab.swap_member(old, new);
    lab.kill(old, true)?;
    Ok(Some(format!("removed, and n{new} joined")))
}

async fn leave_behind(lab: &Lab, node: usize) -> Result<Option<String>> {
    let newest = || lab.recorder.history().surveys.iter().rev().take(4).map(Survey::newest_revision).max().unwrap_or(0);
    let installs = || lab.log(node).matches("caught up by snapshot").count();
    lab.kill(node, false)?;
    tokio::time::sleep(PATIENCE).await;
    let (goal, before) = (newest() + 2 * SNAPSHOT_EVERY, installs());
    lab.until("the log has moved on", async || (newest() >= goal).then_some(())).await?;
    lab.start(node);
    lab.ready(node).await?;
    let installed = lab.until("it has a snapshot", async || (installs() > before).then_some(())).await;
    Ok(installed.ok().map(|()| "it logged the snapshot".into()))
}

async fn is_silent(lab: &Lab, node: usize) -> bool {
    lab.admin(node, "GET /-/health", &[], "", PATIENCE / 4).await.is_err()
}

fn id_of(lab: &Lab, node: usize) -> Result<String> {
    let id = lab
        .log(node)
        .lines()
        .rev()
        .find_map(|line| Some(line.split_once(" has started ")?.1.split_once("id=")?.1.to_owned()));
    id.context("the node has not logged its id")
}
