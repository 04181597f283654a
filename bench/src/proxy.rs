//! The cost of a request on one core, beside other proxies.

use std::fs;

use anyhow::Result;
use covey_testkit::Covey;
use futures_util::future::{join_all, try_join_all};
use rcgen::{PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384};

use crate::Options;
use crate::contender::{Contender, Rig, Running};
use crate::figures::Spread;
use crate::load::{Load, Measurement, keep_changing, measure, p99};
use crate::tls_client::Offer;

const UNLOGGED: [(Load, &str); 3] =
    [(Load::Small, "HTTP/1.1, 64-byte responses"), (Load::Http2, "TLS with HTTP/2"), (Load::Large, "1 MiB responses")];
const LOGGED: [(Load, &str); 1] = [(Load::Browser, "15 browser headers, access log")];
const OFFERS: [(Offer, &str); 3] =
    [(Offer::X25519Only, "X25519 only"), (Offer::PostQuantum, "post-quantum"), (Offer::Classical, "classical")];

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let rig = Rig::new(covey).await?;
    print_header(covey, options, "Load").await;
    let mut resident = Vec::new();
    for (loads, is_logged) in [(&UNLOGGED[..], false), (&LOGGED[..], true)] {
        let mut proxies = start_warm(&rig, &options.contenders(), is_logged).await?;
        for (load, name) in loads {
            println!("| {name} | {} |", compare(&rig, &mut proxies, *load, options).await?);
        }
        let megabytes = |proxy: &mut Running| format!("{:.0}", proxy.process().resident_memory() as f64 * 1024.0 / 1e6);
        resident = proxies.iter_mut().map(megabytes).collect();
    }
    println!("| Resident after that, MB | {} | | |", resident.join(" | "));
    Ok(())
}

/// Each proxy is left to choose the group for the key exchange.
pub async fn handshakes(covey: Covey, options: &Options) -> Result<()> {
    let (rig, mut choices) = (Rig::new(covey).await?, Vec::new());
    print_header(covey, options, "Certificate, client").await;
    for (algorithm, certificate) in [(&PKCS_ECDSA_P256_SHA256, "P-256"), (&PKCS_ECDSA_P384_SHA384, "P-384")] {
        rig.certify(algorithm)?;
        let mut proxies = start_warm(&rig, &options.contenders(), false).await?;
        choices.clear();
        for (offer, client) in OFFERS {
            println!(
                "| {certificate}, {client} | {} |",
                compare(&rig, &mut proxies, Load::NewTls(offer), options).await?
            );
            let groups = try_join_all(proxies.iter().map(|proxy| offer.group_chosen_by(proxy.secure))).await?;
            choices.push(format!("The groups chosen for the {client} client: {groups:?}."));
        }
    }
    println!("\n{}", choices.join("\n"));
    Ok(())
}

async fn print_header(covey: Covey, options: &Options, subject: &str) {
    let (contenders, turns) = (options.contenders(), turns(options));
    println!(
        "\nRequests a second on one core, and in brackets the proxy's CPU for each, in µs. Medians of {turns} turns.\n"
    );
    println!("| {subject} | {} | Over the best peer | By CPU |", names(covey, &contenders).await);
    println!("{}|", "|---".repeat(contenders.len() + 3));
}

/// Gives the cells of a row. The first proxy is Covey.
async fn compare(rig: &Rig, proxies: &mut [Running], load: Load, options: &Options) -> Result<String> {
    let (count, mut results) = (proxies.len(), vec![Vec::new(); proxies.len()]);
    for index in (0..turns(options)).flat_map(|turn| in_turn(turn, count)) {
        fs::write(rig.path("access.log"), "")?;
        results[index].push(measure(rig, &mut proxies[index], load, 1).await?);
    }
    let each = |figure: fn(&Measurement) -> f64| {
        Vec::from_iter(results.iter().map(|turns| Vec::from_iter(turns.iter().map(figure))))
    };
    let rates = each(|one| one.per_second);
    let costs = each(|one| one.cpu_micros);
    let thrift = each(|one| 1.0 / one.cpu_micros);
    let cells = rates.iter().zip(&costs).map(|(rates, costs)| format!("{:.0} [{:.0}]", median(rates), median(costs)));
    let rate = over_best(&rates[0], &rates[1..], f64::max);
    let cpu = over_best(&thrift[0], &thrift[1..], f64::max);
    Ok(format!("{} | {rate:.2} | {cpu:.2}", Vec::from_iter(cells).join(" | ")))
}

/// Many short ones, since a machine's speed drifts by more than the contenders differ.
fn turns(options: &Options) -> usize {
    3 * options.rounds as usize
}

/// All get half of what nginx can take, so the peers that cannot take that much are left out.
pub async fn latency(covey: Covey, options: &Options) -> Result<()> {
    let rig = Rig::new(covey).await?;
    let contenders = [Contender::Covey, Contender::Nginx, Contender::HaProxy];
    let mut proxies = start_warm(&rig, &contenders, false).await?;
    let half = measure(&rig, &mut proxies[1], Load::Small, options.seconds).await?.per_second / 2.0;
    let (mut steady, mut changing) = (contenders.map(|_| Vec::new()), Vec::new());
    for round in 0..2 * options.rounds as usize {
        for index in in_turn(round, contenders.len()) {
            steady[index].push(p99(&rig, proxies[index].address, half, options.seconds).await?);
        }
        changing.push(tokio::select! {
            p99 = p99(&rig, proxies[0].address, half, options.seconds) => p99?,
            failed = keep_changing(proxies[0].node()?.admin) => match failed? {},
        });
    }
    println!("\np99 in ms, at {half:.0} requests a second. Medians of {} rounds.\n", changing.len());
    println!("| Config | {} | Over the better peer |\n|---|---|---|---|---|", names(covey, &contenders).await);
    for (name, ours) in [("Steady", &steady[0]), ("Covey's changes ten times a second", &changing)] {
        let [nginx, haproxy] = [&steady[1], &steady[2]].map(|rounds| median(rounds));
        println!(
            "| {name} | {:.2} | {nginx:.2} | {haproxy:.2} | {:.2} |",
            median(ours),
            over_best(ours, &steady[1..], f64::min)
        );
    }
    Ok(())
}

async fn start_warm(rig: &Rig, contenders: &[Contender], is_logged: bool) -> Result<Vec<Running>> {
    let mut proxies = Vec::new();
    for contender in contenders {
        let mut proxy = rig.start(*contender, is_logged).await?;
        measure(rig, &mut proxy, Load::Small, 1).await?;
        proxies.push(proxy);
    }
    Ok(proxies)
}

/// Each round has another first, so that a drift in the machine favours nobody.
fn in_turn(round: usize, count: usize) -> impl Iterator<Item = usize> {
    (round..round + count).map(move |turn| turn % count)
}

/// Round by round, over the peer with the best median.
fn over_best(ours: &[f64], peers: &[Vec<f64>], better: fn(f64, f64) -> f64) -> Spread {
    let best = peers.iter().map(|peer| median(peer)).fold(f64::NAN, better);
    Spread::of_ratios(ours, peers.iter().find(|peer| median(peer) == best).map_or(ours, Vec::as_slice))
}

fn median(values: &[f64]) -> f64 {
    Spread::of(values.iter().copied()).median
}

async fn names(covey: Covey, contenders: &[Contender]) -> String {
    join_all(contenders.iter().map(|contender| contender.version(covey))).await.join(" | ")
}
