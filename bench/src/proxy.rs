//! The cost of a request: small responses over kept connections, on one core.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use covey_testkit::Covey;

use crate::Options;
use crate::contender::{Contender, Rig, Running, pinned};
use crate::figures::Spread;

const CONNECTIONS: u32 = 64;

#[derive(Clone, Copy)]
pub struct Measurement {
    pub per_second: f64,
    pub cpu_micros: f64,
    p99_millis: f64,
    memory_mib: f64,
}

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let rig = Rig::new(covey, folder.path())?;
    let backend = rig.start_backend().await?;
    let mut results = Contender::ALL.map(|_| Vec::new());
    for round in 0..options.rounds as usize {
        // Each round has another first, so that a drift in the machine favours nobody.
        for index in (round..round + results.len()).map(|turn| turn % Contender::ALL.len()) {
            let mut proxy = rig.start(Contender::ALL[index], backend.address).await?;
            measure(&rig, &mut proxy, 1).await?;
            let measurement = measure(&rig, &mut proxy, options.seconds).await?;
            eprintln!("round {}: {:?} {:.0} requests/s", round + 1, Contender::ALL[index], measurement.per_second);
            results[index].push(measurement);
        }
    }

    println!(
        "\nHTTP/1.1, {CONNECTIONS} connections, 64-byte responses, one core. Median (least-most) of {} rounds.\n",
        options.rounds
    );
    println!("| Proxy | Requests/s | CPU per request, µs | p99, ms | Peak memory, MiB |\n|---|---|---|---|---|");
    for (contender, rounds) in Contender::ALL.iter().zip(&results) {
        let of = |figure: fn(&Measurement) -> f64| Spread::of(rounds.iter().map(figure));
        let (rate, cpu, p99, memory) =
            (of(|m| m.per_second), of(|m| m.cpu_micros), of(|m| m.p99_millis), of(|m| m.memory_mib));
        println!("| {} | {rate:.0} | {cpu:.1} | {p99:.2} | {:.1} |", contender.version(covey).await, memory.median);
    }
    let [ours, nginx, haproxy] = &results;
    let rounds = || ours.iter().zip(nginx.iter().zip(haproxy));
    let rate = Spread::of(rounds().map(|(ours, (a, b))| ours.per_second / a.per_second.max(b.per_second)));
    let cpu = Spread::of(rounds().map(|(ours, (a, b))| ours.cpu_micros / a.cpu_micros.min(b.cpu_micros)));
    println!("\nCovey over the better peer of the same round: requests/s {rate:.2}, CPU per request {cpu:.2}.");
    Ok(())
}

pub async fn measure(rig: &Rig<'_>, proxy: &mut Running, seconds: u32) -> Result<Measurement> {
    let cpu_before = proxy.process().cpu_time();
    let [requests, micros, p99_micros] = wrk(rig, proxy.address, seconds).await?;
    Ok(Measurement {
        per_second: requests / micros * 1e6,
        cpu_micros: (proxy.process().cpu_time() - cpu_before).as_secs_f64() * 1e6 / requests,
        p99_millis: p99_micros / 1e3,
        memory_mib: proxy.process().peak_memory() as f64 / 1024.0,
    })
}

/// The requests made, the microseconds taken and the p99. A run with any failure is no measurement.
async fn wrk(rig: &Rig<'_>, address: SocketAddr, seconds: u32) -> Result<[f64; 3]> {
    let script = rig.folder.join("report.lua");
    std::fs::write(&script, include_str!("../configs/report.lua"))?;
    let mut command = pinned(rig.load_core, "wrk");
    command
        .args(["-t1", &format!("-c{CONNECTIONS}"), &format!("-d{seconds}s"), &format!("http://{address}/"), "-s"])
        .arg(script);
    let output = covey_testkit::run(command).await;
    let figures = output
        .stdout
        .lines()
        .last()
        .and_then(|line| line.split(' ').map(|word| word.parse().ok()).collect::<Option<Vec<f64>>>());
    let [requests, micros, failures, p99] =
        figures.and_then(|all| all.try_into().ok()).with_context(|| format!("wrk said {output:?}"))?;
    ensure!(failures == 0.0, "{failures} requests failed");
    Ok([requests, micros, p99])
}
