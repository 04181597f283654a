//! `covey run`: starts the parts of a node, wires them together, and waits for a signal.

mod config_file;
mod last_good;
mod logging;
mod serving;
mod signals;

use std::sync::Arc;

use anyhow::{Result, bail};
use config_file::ConfigFile;
use covey_discovery::Directory;
use covey_proxy::Gateway;
use covey_raft::{Revision, Standing};
use logging::Log;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serving::Server;
use signals::{Order, Signals};
use tokio::task::JoinSet;

use crate::admin::{self, discovery_metrics};
use crate::api::RolloutState;
use crate::cli::Run;
use crate::cluster::Cluster;
use crate::commands::Exit;
use crate::overview::{Events, Observer};

pub async fn run(options: Run) -> Result<Exit> {
    let events = Events::default();
    let (log, _written_at_the_end) = Log::start(options.log_level, options.log_format, events.clone());
    let mut signals = Signals::listen()?;
    if options.stop_with_stdin {
        std::thread::spawn(stop_with_stdin);
    }
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }

    let mut tasks = JoinSet::new();
    let admin_port = admin::Port::bind(&options).await?;
    let cluster = Cluster::start(&options, &mut tasks).await?;
    tracing::info!(name = cluster.name(), id = %cluster.replica.id(), "covey {} has started", env!("CARGO_PKG_VERSION"));
    let directory = Arc::new(Directory::open(options.data_dir.as_deref()));
    tasks.spawn(directory.clone().keep_saved());
    let gateway = Arc::new(Gateway::new(covey_proxy::Options {
        node_name: cluster.name().into(),
        moved_listeners: options.listen.iter().cloned().collect(),
        other_metrics: Box::new({
            let (cluster, directory) = (cluster.clone(), directory.clone());
            move || cluster.metrics().into_iter().chain(discovery_metrics(&directory)).collect()
        }),
    }));
    tasks.spawn(cluster.share(gateway.clone()));
    let observer = Observer::new(cluster.clone(), gateway.clone(), events);
    tasks.spawn(observer.clone().keep_sampling());
    let file = options.config.clone().map(|path| ConfigFile::new(path, cluster.clone()));
    let first_config = file.as_ref().map(ConfigFile::read_at_start).transpose()?.flatten();
    let server = Server::new(gateway.clone(), cluster.replica.clone(), directory.clone(), log, &options);

    if let Some((file, config)) = file.clone().zip(first_config) {
        match options.cluster_addr {
            Some(_) => drop(tasks.spawn(async move { file.offer(&config).await })),
            None => _ = cluster.commit(&file.order(), &config).await?,
        }
    }
    tasks.spawn(server.follow());
    tasks.spawn(withdraw_when_removed(cluster.clone(), gateway.clone()));
    if options.cluster_addr.is_none() {
        ensure_serving(&cluster).await?;
    }
    if let Some(port) = admin_port {
        tasks.spawn(admin::serve(port, cluster.clone(), gateway.clone(), directory, observer));
    }

    loop {
        match signals.next().await {
            Order::Stop => break,
            Order::ReopenLog => gateway.reopen_access_log(),
            Order::Reload => {
                gateway.reopen_access_log();
                while tasks.try_join_next().is_some() {}
                if let Some(file) = file.clone() {
                    tasks.spawn(file.reload());
                }
            }
        }
    }
    tracing::info!("shutting down: waiting for the requests in flight");
    tokio::select! {
        (cut_off, ()) = async { tokio::join!(gateway.shut_down(), cluster.replica.resign()) } => match cut_off {
            0 => tracing::info!("stopped"),
            _ => tracing::warn!("stopped at the end of the grace period, with {cut_off} connections still open"),
        },
        () = signals.stop() => tracing::warn!("stopped at once by a second signal"),
    }
    // It may have been elected again while its requests were finishing.
    cluster.replica.resign().await;
    tasks.shutdown().await;
    cluster.replica.shutdown().await;
    Ok(Exit::Done)
}

/// A node by itself has nobody to send it a better config, so one that it cannot serve is fatal.
async fn ensure_serving(cluster: &Cluster) -> Result<()> {
    let revision = cluster.replica.state().revision;
    if revision != Revision::NONE
        && let Some(failed) =
            cluster.rollout(revision).await.into_iter().find(|node| node.state == RolloutState::Failed)
        && cluster.replica.report().serving.revision == Revision::NONE
    {
        bail!("{}", failed.problem.unwrap_or_default());
    }
    Ok(())
}

/// A removed node gets no more revisions, so it should get no more traffic.
async fn withdraw_when_removed(cluster: Cluster, gateway: Arc<Gateway>) {
    while cluster.replica.standing() != Standing::Removed {
        tokio::time::sleep(covey_gossip::ROUND).await;
    }
    gateway.withdraw();
}

fn stop_with_stdin() {
    let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
    std::process::exit(0);
}
