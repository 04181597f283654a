//! The loads, which wrk and h2load make. A run in which any request fails is no measurement.

use std::convert::Infallible;
use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use covey_testkit::{Client, full, request};

use crate::contender::{Rig, Running, pinned};

const CONNECTIONS: u32 = 64;

#[derive(Clone, Copy, Debug)]
pub enum Load {
    Small,
    Browser,
    /// Over TLS, with four streams on each connection.
    Http2,
    /// A full handshake for each request.
    NewTls,
    Large,
    /// For 10,000 services.
    Scattered,
}

#[derive(Clone, Copy, Default)]
pub struct Measurement {
    pub per_second: f64,
    pub cpu_micros: f64,
}

/// As many requests as the proxy will take.
pub async fn measure(rig: &Rig, proxy: &mut Running, load: Load, seconds: u32) -> Result<Measurement> {
    let (before, plain, secure) = (proxy.process().cpu_time(), proxy.address, proxy.secure);
    let wrk = async |url: String, headers: &str, script: &str| {
        fs::write(rig.path("load.lua"), [script, include_str!("../configs/report.lua")].concat())?;
        let mut command =
            pinned(rig.load_core, &format!("wrk -t1 -c{CONNECTIONS} -d{seconds}s --timeout 10s {url} -s"));
        command.arg(rig.path("load.lua")).args(headers.lines().flat_map(|header| ["-H", header]));
        let output = covey_testkit::run(command).await;
        let figures = output
            .stdout
            .lines()
            .last()
            .and_then(|line| line.split(' ').map(|word| word.parse().ok()).collect::<Option<Vec<f64>>>());
        let [requests, micros, failures] =
            figures.and_then(|all| all.try_into().ok()).with_context(|| format!("wrk said {output:?}"))?;
        ensure!(failures == 0.0, "{failures} requests failed under {load:?}");
        Ok((requests, micros / 1e6))
    };
    let (requests, took) = match load {
        Load::Small => wrk(format!("http://{plain}/"), "", "").await?,
        Load::Browser => {
            wrk(format!("http://{plain}/catalogue/shoes/42?colour=red"), include_str!("../configs/browser.headers"), "")
                .await?
        }
        Load::NewTls => wrk(format!("https://{secure}/"), "Connection: close", "").await?,
        Load::Large => wrk(format!("http://{plain}/large"), "", "").await?,
        Load::Scattered => wrk(format!("http://{plain}/"), "", include_str!("../configs/paths.lua")).await?,
        Load::Http2 => {
            (h2load(rig, &format!("-c{} -m4 -D{seconds} https://{secure}/", CONNECTIONS / 4)).await?, seconds.into())
        }
    };
    Ok(Measurement {
        per_second: requests / took,
        cpu_micros: (proxy.process().cpu_time() - before).as_secs_f64() * 1e6 / requests,
    })
}

/// In milliseconds, at a steady rate, and without the first fifth of the time.
pub async fn p99(rig: &Rig, address: SocketAddr, per_second: f64, seconds: u32) -> Result<f64> {
    let log = rig.path("latencies");
    fs::write(&log, "")?;
    let each = per_second / f64::from(CONNECTIONS);
    h2load(
        rig,
        &format!("--h1 -c{CONNECTIONS} --rps={each:.1} -D{seconds} --log-file={} http://{address}/", log.display()),
    )
    .await?;
    let text = fs::read_to_string(log)?;
    let mut micros = Vec::from_iter(text.lines().filter_map(|line| line.rsplit('\t').next()?.parse::<u32>().ok()));
    micros.drain(..micros.len() / 5);
    micros.sort_unstable();
    Ok(f64::from(*micros.get(micros.len() * 99 / 100).context("h2load logged nothing")?) / 1e3)
}

/// Changes one route ten times a second.
pub async fn keep_changing(admin: SocketAddr) -> Result<Infallible> {
    let (mut client, mut turns) = (Client::h1(admin).await, tokio::time::interval(Duration::from_millis(100)));
    loop {
        turns.tick().await;
        change_route(&mut client, "changing").await?;
    }
}

/// Returns when every node serves it.
pub async fn change_route(admin: &mut Client, id: &str) -> Result<()> {
    let route = format!("route {id} {{ matches {{ path \"/{}\" }}; upstream app }}", rand::random::<u32>());
    let reply = admin.fetch(request(&format!("PUT /admin/config/route/{id}"), &[], full(route))).await;
    ensure!(reply.text().matches("\"serving\"").count() == 3, "a change got {}", reply.text());
    Ok(())
}

/// Gives the number of requests that succeeded.
async fn h2load(rig: &Rig, arguments: &str) -> Result<f64> {
    let output = covey_testkit::run(pinned(rig.load_core, &format!("h2load {arguments}"))).await;
    let count = |word: &str| output.stdout.split_once(word)?.0.rsplit(' ').next()?.parse::<f64>().ok();
    ensure!([" failed", " 4xx", " 5xx"].map(count) == [Some(0.0); 3], "h2load said {output:?}");
    count(" succeeded").filter(|count| *count > 0.0).with_context(|| format!("h2load said {output:?}"))
}
