//! The flags of `covey run`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use covey_config::{LogFormat, LogLevel};
use covey_gossip::Seed;

use super::values::{address, moved_listener, node_name, one_of};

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
    /// Require a token from this file, one on each line. Needed for an --admin-addr beyond loopback
    #[arg(long, env = "COVEY_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// Tokens that may only read, for dashboards and scrapers
    #[arg(long, env = "COVEY_ADMIN_READ_TOKEN_FILE", value_name = "FILE", requires = "admin_token_file")]
    pub admin_read_token_file: Option<PathBuf>,
    /// Serve the admin API over TLS, with this PEM chain
    #[arg(long, env = "COVEY_ADMIN_TLS_CERT", value_name = "FILE", requires = "admin_tls_key")]
    pub admin_tls_cert: Option<PathBuf>,
    /// The key of that chain
    #[arg(long, env = "COVEY_ADMIN_TLS_KEY", value_name = "FILE", requires = "admin_tls_cert")]
    pub admin_tls_key: Option<PathBuf>,
    /// Host names that the admin API answers under, besides localhost and any IP address
    #[arg(long, env = "COVEY_ADMIN_HOST", value_name = "NAME", value_delimiter = ',')]
    pub admin_host: Vec<String>,
    /// Give the vote of a voter that has been away this long to a learner
    #[arg(long, env = "COVEY_REPLACE_VOTER_AFTER", value_name = "SECONDS", default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub replace_voter_after: u64,
    /// Move a listener to another address, on this node only
    #[arg(long, env = "COVEY_LISTEN", value_name = "ID=IP:PORT", value_delimiter = ',', value_parser = moved_listener)]
    pub listen: Vec<(String, SocketAddr)>,
    /// Compact the Raft log after this many entries
    #[arg(long, env = "COVEY_SNAPSHOT_EVERY", value_name = "N", default_value_t = 256)]
    #[arg(value_parser = clap::value_parser!(u64).range(4..=1_000_000))]
    pub snapshot_every: u64,
    /// How much this node says on standard error [default: as the config says, or info]
    #[arg(long, env = "COVEY_LOG_LEVEL", value_name = "LEVEL", value_parser = one_of(&LogLevel::NAMES), ignore_case = true)]
    pub log_level: Option<LogLevel>,
    /// [default: as the config says, or text]
    #[arg(long, env = "COVEY_LOG_FORMAT", value_name = "FORMAT", value_parser = one_of(&LogFormat::NAMES), ignore_case = true)]
    pub log_format: Option<LogFormat>,
    /// Stop when standard input closes, so that a node cannot outlive the program that started it
    #[arg(long, env = "COVEY_STOP_WITH_STDIN", hide = true, value_parser = BoolishValueParser::new())]
    pub stop_with_stdin: bool,
}
