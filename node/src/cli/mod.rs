//! The command line. Every flag can also be given as a `COVEY_*` variable.

mod run;
pub mod upkeep;
mod values;

use std::net::IpAddr;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand};
use http::Method;
pub use run::Run;
use values::admin_host;
pub use values::{header, method, node_name, request_target};

use crate::probe::Probe;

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
    #[command(after_help = "Example:\n  covey demo --tour")]
    Demo(Demo),
    /// Print a new cluster key
    #[command(after_help = "Example:\n  covey keygen --output /etc/covey/key")]
    Keygen(Keygen),
    /// Check a config file
    #[command(after_help = "Example:\n  covey validate covey.kdl")]
    Validate(Validate),
    /// Show which route a request would take, and why not the ones before it
    #[command(
        after_help = "Example:\n  covey route-test --config covey.kdl --host api.example.com --path '/users/7?debug' --header 'X-Beta: 1'"
    )]
    RouteTest(RouteTest),
    /// List the routes in the order that they are tried
    #[command(after_help = "Example:\n  covey routes --config covey.kdl --compiled")]
    Routes(Routes),
    /// Show one node's counters
    #[command(subcommand, after_help = "Example:\n  covey stats routes")]
    Stats(Stats),
    /// Print another gateway's config as KDL
    #[command(subcommand, after_help = "Example:\n  covey import kong kong.yaml > covey.kdl")]
    Import(Import),
    /// Show what a config file would change, entry by entry
    #[command(after_help = "Example:\n  covey plan covey.kdl --admin 10.0.0.1:9090 --token-file token")]
    Plan(upkeep::Plan),
    /// Make a config file the cluster's config
    #[command(
        after_help = "Example:\n  covey apply covey.kdl --if-revision 41\n\nExit status: 0 done, 1 refused, 2 bad usage, 3 outcome unknown, \
        4 committed but a live node does not serve it."
    )]
    Apply(upkeep::Apply),
    /// Print the cluster's config
    #[command(after_help = "Example:\n  covey config > covey.kdl")]
    Config(ShowConfig),
    /// Show who changed what, and when
    #[command(after_help = "Example:\n  covey history --limit 3 --diff")]
    History(upkeep::History),
    /// Make an earlier config the newest revision
    #[command(after_help = "Example:\n  covey rollback 41")]
    Rollback(upkeep::Rollback),
    /// Show the leader and each node
    #[command(after_help = "Example:\n  covey status --admin 10.0.0.1:9090 --token-file token\n\n\
            Exit status: 0 healthy, 1 a node is down or behind, 2 no leader, 3 the node does not answer.")]
    Status(Remote),
    /// Show each target's state, and what each node makes of it
    #[command(after_help = "Example:\n  covey upstreams --json")]
    Upstreams(Remote),
    /// Take a target out of service on every node, or put it back
    #[command(subcommand, after_help = "Example:\n  covey target drain app 10.0.0.7:8080")]
    Target(TargetOrder),
    /// Change who belongs to the cluster
    #[command(subcommand, after_help = "Example:\n  covey member remove c")]
    Member(upkeep::Member),
    /// Change who leads it
    #[command(subcommand, after_help = "Example:\n  covey leader transfer b")]
    Leader(upkeep::Leader),
    /// Back the config up, or restore it
    #[command(subcommand, after_help = "Example:\n  covey snapshot save covey.snapshot")]
    Snapshot(upkeep::Snapshot),
    /// Make a new cluster from one stopped node, when the quorum is lost for good
    #[command(after_help = "Example:\n  covey recover --data-dir /var/lib/covey")]
    Recover(upkeep::Recover),
    /// Change the cluster key or the cookie key
    #[command(subcommand, after_help = "Example:\n  covey key rotate cookie")]
    Key(upkeep::Key),
    /// Print a script that completes commands and flags
    #[command(after_help = "Example:\n  covey completions bash > /etc/bash_completion.d/covey")]
    Completions { shell: clap_complete::Shell },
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
pub struct RouteTest {
    #[arg(long, env = "COVEY_METHOD", default_value_t = Probe::METHOD, value_parser = method)]
    pub method: Method,
    /// With a port, if the client would send one
    #[arg(long, env = "COVEY_HOST", default_value = Probe::HOST)]
    pub host: String,
    /// With the query, if there is one
    #[arg(long, env = "COVEY_PATH", default_value = "/", value_parser = request_target, allow_hyphen_values = true)]
    pub path: String,
    #[arg(long, short = 'H', env = "COVEY_HEADER", value_name = "'NAME: VALUE'", value_parser = header)]
    pub header: Vec<(String, String)>,
    /// The listener that the request comes to [default: the first]
    #[arg(long, env = "COVEY_LISTENER", value_name = "ID")]
    pub listener: Option<String>,
    /// The name asked for in a TLS handshake [default: the host, on a listener with TLS]
    #[arg(long, env = "COVEY_SNI", value_name = "NAME")]
    pub sni: Option<String>,
    #[arg(long, env = "COVEY_CLIENT_IP", value_name = "IP", default_value_t = Probe::CLIENT_IP)]
    pub client_ip: IpAddr,
    #[command(flatten)]
    pub source: ConfigSource,
}

#[derive(Args)]
pub struct Routes {
    /// Show each route's conditions as the matcher has them
    #[arg(long, env = "COVEY_COMPILED", value_parser = BoolishValueParser::new())]
    pub compiled: bool,
    #[command(flatten)]
    pub source: ConfigSource,
}

/// For commands that work on a file, or else on a node's config.
#[derive(Args)]
pub struct ConfigSource {
    /// Use this file [default: the config of the node at --admin]
    #[arg(long, short, env = "COVEY_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Subcommand)]
pub enum TargetOrder {
    /// Send it no new requests, and let those in flight finish
    Drain(Target),
    /// Send it requests again
    Enable(Target),
}

#[derive(Args)]
pub struct Target {
    pub upstream: String,
    /// HOST:PORT, as the config has it
    pub address: covey_config::Address,
    #[command(flatten)]
    pub terms: upkeep::Terms,
}

#[derive(Subcommand)]
pub enum Stats {
    /// The route cache, since the last revision
    Routes(Remote),
}

#[derive(Subcommand)]
pub enum Import {
    /// A declarative Kong or decK file, in YAML or JSON
    Kong {
        /// The file, or - for standard input
        file: PathBuf,
        /// Import without this plugin, and so without whatever it protects
        #[arg(long, env = "COVEY_SKIP_PLUGIN", value_name = "NAME", value_delimiter = ',')]
        skip_plugin: Vec<String>,
        #[command(flatten)]
        output: Output,
    },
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
    /// The admin address of any node, after https:// if it has TLS
    #[arg(long, env = "COVEY_ADMIN", value_name = "IP:PORT", default_value = DEFAULT_ADMIN, value_parser = admin_host)]
    pub admin: String,
    /// The admin token, if the node has one
    #[arg(long, env = "COVEY_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The authority of the node's certificate, which implies https [default: the system's]
    #[arg(long, env = "COVEY_CA_CERT", value_name = "FILE")]
    pub ca_cert: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Output {
    /// Print JSON
    #[arg(long, env = "COVEY_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        for command in Cli::command().get_subcommands() {
            let help = command.get_after_help().map(|help| help.to_string().replace("\\\n", " ")).unwrap_or_default();
            let examples = Vec::from_iter(help.lines().filter(|line| line.starts_with("  covey ")));
            assert!(!examples.is_empty(), "{}", command.get_name());
            for example in examples {
                let quoted = example.split(" > ").next().unwrap().split('\'').enumerate();
                let words = quoted
                    .flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
                assert!(Cli::try_parse_from(words).is_ok(), "{example}");
            }
        }
    }

    #[test]
    fn every_flag_has_a_variable_named_after_it() {
        Cli::command().debug_assert();
        let root = Cli::command();
        let mut commands = vec![&root];
        while let Some(command) = commands.pop() {
            commands.extend(command.get_subcommands());
            for (flag, argument) in
                command.get_arguments().filter_map(|argument| Some((argument.get_long()?, argument)))
            {
                let expected = format!("COVEY_{}", flag.to_uppercase().replace('-', "_"));
                assert_eq!(argument.get_env(), Some(expected.as_ref()), "{} --{flag}", command.get_name());
            }
        }
    }
}
