//! The flags of the commands that change or repair a cluster.

use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};

use super::Remote;

/// For commands that make a revision.
#[derive(Args)]
pub struct Terms {
    /// Refuse unless the cluster is at this revision
    #[arg(long, env = "COVEY_IF_REVISION", value_name = "N")]
    pub if_revision: Option<u64>,
    /// The same command with the same key takes effect once, however often it is run [default: a new one]
    #[arg(long, env = "COVEY_IDEMPOTENCY_KEY", value_name = "KEY", value_parser = super::node_name)]
    pub idempotency_key: Option<String>,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Args)]
pub struct Apply {
    /// A KDL file, or - for standard input
    pub file: PathBuf,
    #[command(flatten)]
    pub terms: Terms,
}

#[derive(Args)]
pub struct Plan {
    /// A KDL file, or - for standard input
    pub file: PathBuf,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Args)]
pub struct History {
    /// How many revisions to show, of the last 100
    #[arg(long, env = "COVEY_LIMIT", value_name = "N", default_value_t = 20)]
    pub limit: usize,
    /// Show the lines that changed
    #[arg(long, env = "COVEY_DIFF", value_parser = BoolishValueParser::new())]
    pub diff: bool,
    #[command(flatten)]
    pub source: super::ShowConfig,
}

#[derive(Args)]
pub struct Rollback {
    /// [default: the last config before the current one]
    pub revision: Option<u64>,
    #[command(flatten)]
    pub terms: Terms,
}

#[derive(Subcommand)]
pub enum Member {
    /// Remove a node for good, unless that would lose the quorum
    Remove {
        /// Its name or its id
        name: String,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Subcommand)]
pub enum Leader {
    /// Make another voter the leader
    Transfer {
        /// [default: the one that is furthest along]
        name: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Subcommand)]
pub enum Snapshot {
    /// Write the config, with its secrets, to a file. It needs no leader
    Save {
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// Fill a new cluster from such a file
    Restore {
        file: PathBuf,
        /// Replace the config of a cluster that has one
        #[arg(long, env = "COVEY_FORCE", value_parser = BoolishValueParser::new())]
        force: bool,
        #[command(flatten)]
        terms: Terms,
    },
}

#[derive(Args)]
pub struct Recover {
    /// That of the survivor, which must be stopped
    #[arg(long, env = "COVEY_DATA_DIR", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// Do it. Without this, only say what would be kept and lost
    #[arg(long, env = "COVEY_YES", value_parser = BoolishValueParser::new())]
    pub yes: bool,
}

#[derive(Subcommand)]
pub enum Key {
    /// Replace a key, with no downtime
    #[command(subcommand)]
    Rotate(Rotate),
}

#[derive(Subcommand)]
pub enum Rotate {
    /// Take a key file through one of three steps. Copy it to every node after each
    Cluster {
        /// A copy of the file that the nodes have
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// The key of sticky cookies. The last one stays good until the next rotation
    Cookie(Terms),
}
