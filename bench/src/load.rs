//! The loads, most of which wrk and h2load make. A run in which any request fails is no measurement.

use std::convert::Infallible;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use covey_testkit::{Client, full, request};

use crate::contender::{Rig, Running, pinned};
use crate::tls_client::{Offer, handshakes};

const CONNECTIONS: u32 = 64;

#[derive(Clone, Copy, Debug)]
pub enum Load {
    Small,
    Browser,
    /// Over TLS, with four streams on each connection.
    Http2,
    /// A full handshake for each request.
    NewTls(Offer),
    Large,
    /// For 10,000 services.
    Scattered,
}

#[derive(Clone, Copy, Default)]
pub struct Measurement {
    pub per_second: f64,
    pub cpu_micros: f64,
}

pub struct Work {
    pub requests: f64,
    pub seconds: f64,
}

impl Work {
    pub fn per_second(&self) -> f64 {
        self.requests / self.seconds
    }
}

/// As many requests as the proxy will take.
pub async fn measure(rig: &Rig, proxy: &mut Running, load: Load, seconds: u32) -> Result<Measurement> {
    let before = proxy.process().cpu_time();
    let plain = proxy.address;
    let secure = proxy.secure;
    let run = async |path: &str, headers: &str, script: &str| {
        let mut command = pinned(rig.load_core, "wrk");
        command.args(headers.lines().flat_map(|header| ["-H", header]));
        wrk(command, &format!("http://{plain}{path}"), script, seconds).await
    };
    let work = match load {
        Load::Small => run("/", "", "").await?,
        Load::Browser => run("/catalogue/shoes/42?colour=red", include_str!("../configs/browser.headers"), "").await?,
        Load::Large => run("/large", "", "").await?,
        Load::Scattered => run("/", "", include_str!("../configs/paths.lua")).await?,
        Load::Http2 => {
            let requests = h2load(rig, &format!("-c{} -m4 -D{seconds} https://{secure}/", CONNECTIONS / 4)).await?;
            Work { requests, seconds: seconds.into() }
        }
        Load::NewTls(offer) => handshakes(rig.load_core, secure, offer, CONNECTIONS / 4, seconds).await?,
    };
    let cpu = proxy.process().cpu_time() - before;
    Ok(Measurement { per_second: work.per_second(), cpu_micros: cpu.as_secs_f64() * 1e6 / work.requests })
}

/// `command` runs wrk.
pub async fn wrk(mut command: Command, url: &str, script: &str, seconds: u32) -> Result<Work> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, [script, include_str!("../configs/report.lua")].concat())?;
    command.args(format!("-t1 -c{CONNECTIONS} -d{seconds}s --timeout 10s {url} -s").split(' ')).arg(file.path());
    let output = covey_testkit::run(command).await;
    let last_line = output.stdout.lines().last().unwrap_or_default();
    let figures = Vec::from_iter(last_line.split(' ').map_while(|word| word.parse::<f64>().ok()));
    let [requests, micros, failures] = figures[..] else { bail!("wrk said {output:?}") };
    ensure!(failures == 0.0, "{failures} requests for {url} failed");
    Ok(Work { requests, seconds: micros / 1e6 })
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
    let mut client = Client::h1(admin).await;
    let mut turns = tokio::time::interval(Duration::from_millis(100));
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
