//! Covey's benchmarks. Every figure is compared with others measured in the same run.

mod contender;
mod figures;
mod filters;
mod load;
mod proxy;
mod reactions;
mod routing;
mod scale;
mod sharing;
mod simulated;
mod soak;
mod tls_client;
mod workers;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use contender::Contender;
use covey_testkit::Covey;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The one that Covey uses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Options {
    /// Which benchmarks to run [default: all]
    only: Vec<Benchmark>,
    /// How many rounds to measure. Where turns are short, a round has several
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long a measurement of latency lasts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// The proxies to compare with
    #[arg(long, value_delimiter = ',', default_values = ["nginx", "haproxy", "envoy", "traefik"])]
    peers: Vec<Contender>,
}

impl Options {
    /// Covey first.
    fn contenders(&self) -> Vec<Contender> {
        [&[Contender::Covey], &self.peers[..]].concat()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// Four kinds of load through Covey and its peers
    Proxy,
    /// New TLS connections, likewise
    Handshakes,
    /// Two workers against two processes
    Workers,
    /// p99 at half load, with and without config changes
    Latency,
    /// Many routes, targets and connections
    Scale,
    /// Routes with and without filters, and with an agent
    Filters,
    /// Finding a route among 10 to 10,000, beside atc-router
    Routing,
    /// Three nodes with sharing on and off, beside a single gateway
    Sharing,
    /// How soon nodes act on what happens at another
    Reactions,
    /// Sharing on and off for 9 and 50 simulated nodes
    Simulated,
    /// Ten minutes of load and churn
    Soak,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let binary = std::env::current_exe()?.with_file_name("covey");
    ensure!(binary.exists() && !cfg!(debug_assertions), "run this with `make bench`, which makes release builds");
    let covey = Covey(binary.to_str().context("the path is not UTF-8")?.to_owned().leak());
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let all = async {
        for benchmark in
            Benchmark::value_variants().iter().filter(|one| options.only.is_empty() || options.only.contains(one))
        {
            match benchmark {
                Benchmark::Proxy => proxy::run(covey, &options).await?,
                Benchmark::Handshakes => proxy::handshakes(covey, &options).await?,
                Benchmark::Workers => workers::run(covey, &options).await?,
                Benchmark::Reactions => reactions::run(covey, &options).await?,
                Benchmark::Latency => proxy::latency(covey, &options).await?,
                Benchmark::Scale => scale::run(covey, &options).await?,
                Benchmark::Soak => soak::run(covey).await?,
                Benchmark::Filters => filters::run(covey, &options).await?,
                Benchmark::Routing => routing::run(&options)?,
                Benchmark::Sharing => sharing::run(covey, &options).await?,
                Benchmark::Simulated => simulated::run(),
            }
        }
        Ok(())
    };
    // Dropping the work on Ctrl-C stops every process that it started.
    tokio::select! {
        outcome = all => outcome,
        _ = tokio::signal::ctrl_c() => anyhow::bail!("interrupted"),
    }
}
