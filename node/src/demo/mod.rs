//! `covey demo`: a real cluster on loopback, in a folder that goes away with it.

mod stage;
mod tour;
mod visitors;

use anyhow::Result;
use stage::Stage;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::Demo;
use crate::commands::{Exit, describe};
use crate::terminal::{print, say};

pub async fn run(options: Demo) -> Result<Exit> {
    let [mut interrupt, mut terminate, mut hangup] =
        [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
    let show = async {
        say("Starting three backends and three Covey nodes on loopback...\n");
        let mut stage = Stage::start().await?;
        print(describe(&stage.nodes[0].admin().status().await?));
        match options.tour {
            true => tour::lead(&mut stage).await,
            false => invite(&stage).await,
        }
    };
    // Dropping the stage, however the show ends, stops the nodes and removes their folder.
    tokio::select! {
        outcome = show => outcome?,
        _ = interrupt.recv() => say("\nStopped."),
        _ = terminate.recv() => {}
        _ = hangup.recv() => {}
    }
    Ok(Exit::Done)
}

async fn invite(stage: &Stage) -> Result<()> {
    let covey = std::env::current_exe()?;
    let file = stage.config_path();
    let [a, b, c] = &stage.nodes;
    let (covey, file) = (covey.display(), file.display());
    say(format_args!(
        "
The dashboard, with some light traffic to show: http://{}/

Any node serves any request, and the backends take turns:

    curl -i http://{}/
    curl -i http://{}/api/orders
    curl -i http://{}/

Edit {file}, and apply it through any node:

    {covey} apply {file} --admin {}

Kill a node (a is process {}, b is {}, c is {}), and see what the others say:

    {covey} status --admin {}

Ctrl-C stops everything and removes the folder.",
        a.admin,
        a.http,
        b.http,
        c.http,
        b.admin,
        a.process.id(),
        b.process.id(),
        c.process.id(),
        c.admin,
    ));
    match visitors::come(stage.nodes.each_ref().map(|node| node.http)).await {}
}
