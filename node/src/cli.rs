//! The command line. Every flag can also be given as a `COVEY_*` variable.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};
use covey_gossip::Seed;

pub const DEFAULT_ADMIN: &str = "127.0.0.1:9090";

/// An HTTP gateway that runs as a cluster of equal nodes and behaves like one gateway.
#[derive(Parser)]
#[command(name = "covey", version, after_help = "To see a cluster at work on this machine: covey demo --tour")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a node
    #[command(after_help = "Examples:
  covey run --config covey.kdl
  covey run --name a --data-dir /var/lib/covey --key-file /etc/covey/key --cluster-addr 10.0.0.1:7946 \\
            --join 10.0.0.1:7946,10.0.0.2:7946,10.0.0.3:7946 --bootstrap-expect 3")]
    Run(Box<Run>),
    /// Run three nodes and three backends on loopback
    Demo(Demo),
    /// Print a new cluster key
    Keygen(Keygen),
    /// Check a config file
    Validate(Validate),
    /// Make a config file the cluster's config
    #[command(after_help = "Exit status: 0 done, 1 refused, 2 bad usage, 3 outcome unknown, \
        4 committed but a live node does not serve it.")]
    Apply(Apply),
    /// Print the cluster's config
    Config(ShowConfig),
    /// Show the leader and each node
    Status(Remote),
}

#[derive(Args)]
pub struct Run {
    /// The config of a single node, or the first revision of a cluster
    #[arg(long, short, env = "COVEY_CONFIG", value_name = "FILE", required_unless_present = "data_dir")]
    pub config: Option<PathBuf>,
    /// This node's name, unique in its cluster [default: the host name]
    #[arg(long, env = "COVEY_NAME", value_parser = node_name)]
    pub name: Option<String>,
    /// Where this node keeps its identity and the replicated config
    #[arg(long, env = "COVEY_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The cluster key, from `covey keygen`
    #[arg(long, env = "COVEY_KEY_FILE", value_name = "FILE", requires = "cluster_addr")]
    pub key_file: Option<PathBuf>,
    /// Where to listen for other nodes: TCP for Raft and UDP for gossip
    #[arg(long, env = "COVEY_CLUSTER_ADDR", value_name = "IP:PORT", requires_all = ["key_file", "data_dir"], value_parser = address)]
    pub cluster_addr: Option<SocketAddr>,
    /// Where other nodes reach this one [default: --cluster-addr]
    #[arg(long, env = "COVEY_ADVERTISE", value_name = "IP:PORT", requires = "cluster_addr", value_parser = address)]
    pub advertise: Option<SocketAddr>,
    /// Addresses or DNS names of nodes, which may include this one
    #[arg(long, env = "COVEY_JOIN", value_name = "HOST:PORT", value_delimiter = ',', requires = "cluster_addr")]
    pub join: Vec<Seed>,
    /// Form a new cluster once this many new nodes see each other and no existing cluster
    #[arg(long, env = "COVEY_BOOTSTRAP_EXPECT", value_name = "N", requires = "cluster_addr")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    pub bootstrap_expect: Option<u8>,
    /// Where to serve the admin API [default: 127.0.0.1:9090]
    #[arg(long, env = "COVEY_ADMIN_ADDR", value_name = "IP:PORT", value_parser = address)]
    pub admin_addr: Option<SocketAddr>,
    /// Move a listener to another address, on this node only
    #[arg(long, env = "COVEY_LISTEN", value_name = "ID=IP:PORT", value_delimiter = ',', value_parser = moved_listener)]
    pub listen: Vec<(String, SocketAddr)>,
    /// Compact the Raft log after this many entries
    #[arg(long, env = "COVEY_SNAPSHOT_EVERY", value_name = "N", default_value_t = 256)]
    #[arg(value_parser = clap::value_parser!(u64).range(4..=1_000_000))]
    pub snapshot_every: u64,
    /// How much this node says on standard error
    #[arg(long, env = "COVEY_LOG_LEVEL", value_name = "LEVEL", default_value = "info", ignore_case = true)]
    pub log_level: LogLevel,
    #[arg(long, env = "COVEY_LOG_FORMAT", value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,
    /// Stop when standard input closes, so that a node cannot outlive the program that started it
    #[arg(long, env = "COVEY_STOP_WITH_STDIN", hide = true, value_parser = BoolishValueParser::new())]
    pub stop_with_stdin: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct Demo {
    /// Send traffic, change a route, kill the leader, show what happened, and exit
    #[arg(long, env = "COVEY_TOUR", value_parser = BoolishValueParser::new())]
    pub tour: bool,
}

#[derive(Args)]
pub struct Keygen {
    /// Write the key to a new file that only its owner can read
    #[arg(long, short, env = "COVEY_OUTPUT", value_name = "FILE")]
    pub output: Option<PathBuf>,
}

#[derive(Args)]
pub struct Validate {
    /// A KDL file, or - for standard input
    pub file: PathBuf,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Apply {
    /// A KDL file, or - for standard input
    pub file: PathBuf,
    /// Refuse unless the cluster is at this revision
    #[arg(long, env = "COVEY_IF_REVISION", value_name = "N")]
    pub if_revision: Option<u64>,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Args)]
pub struct ShowConfig {
    /// Print what the node has, without asking the leader whether that is current
    #[arg(long, env = "COVEY_STALE", value_parser = BoolishValueParser::new())]
    pub stale: bool,
    #[command(flatten)]
    pub remote: Remote,
}

/// For commands that talk to a node.
#[derive(Args)]
pub struct Remote {
    /// The admin address of any node
    #[arg(long, env = "COVEY_ADMIN", value_name = "IP:PORT", default_value = DEFAULT_ADMIN, value_parser = admin_host)]
    pub admin: String,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Output {
    /// Print JSON
    #[arg(long, env = "COVEY_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

pub fn node_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    (is_plain && (1..=253).contains(&name.len()))
        .then(|| name.to_owned())
        .ok_or("use letters, digits, `-`, `_` and `.`")
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.trim().parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    address.ok_or("expected an IP address and a port from 1 to 65535, such as 10.0.0.1:7946")
}

fn moved_listener(text: &str) -> Result<(String, SocketAddr), &'static str> {
    let (id, place) =
        text.rsplit_once('=').ok_or("expected a listener's id and an address, such as http=127.0.0.1:8081")?;
    Ok((id.trim().to_owned(), address(place)?))
}

fn admin_host(text: &str) -> Result<String, &'static str> {
    let host = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    host.parse::<Seed>().map(|host| host.to_string()).map_err(|_| "expected a host and a port, such as 127.0.0.1:9090")
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_has_a_variable_named_after_it() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            for (flag, argument) in
                command.get_arguments().filter_map(|argument| Some((argument.get_long()?, argument)))
            {
                let expected = format!("COVEY_{}", flag.to_uppercase().replace('-', "_"));
                assert_eq!(argument.get_env(), Some(expected.as_ref()), "{} --{flag}", command.get_name());
            }
        }
    }
}
