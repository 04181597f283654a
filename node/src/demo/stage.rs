//! The demo's processes and backends.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::http::{Method, Uri};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use crate::api::ClusterStatus;
use crate::cli::Keygen;
use crate::commands::{Admin, keygen};

const NODES: [&str; 3] = ["a", "b", "c"];
pub const BACKENDS: [&str; 3] = ["red", "green", "blue"];
const PATIENCE: Duration = Duration::from_secs(30);

/// The nodes are declared before the folder, so that they are gone before it is removed.
pub struct Stage {
    pub nodes: [Node; 3],
    backends: Vec<SocketAddr>,
    folder: TempDir,
}

pub struct Node {
    pub name: &'static str,
    pub http: SocketAddr,
    pub admin: String,
    pub process: Child,
}

impl Stage {
    pub async fn start() -> Result<Self> {
        let folder =
            tempfile::Builder::new().prefix("covey-demo-").tempdir().context("cannot make a temporary folder")?;
        keygen(Keygen { output: Some(folder.path().join("key")) })?;
        let mut backends = Vec::new();
        for name in BACKENDS {
            backends.push(start_backend(name).await?);
        }
        let [http, admin, cluster] = free_addresses([8081, 9091, 7947])?;
        fs::write(folder.path().join("covey.kdl"), config(http[0], &backends, "all"))?;

        let seeds = cluster.map(|address| address.to_string()).join(",");
        let node = |index: usize| {
            Node::start(NODES[index], folder.path(), [http[index], admin[index], cluster[index]], &seeds)
        };
        let mut stage = Self { nodes: [node(0)?, node(1)?, node(2)?], backends, folder };
        let all_serve =
            |status: &ClusterStatus| status.nodes.iter().filter(|node| node.revision == Some(1)).count() == 3;
        stage.wait_until(0, |status| status.leader.is_some() && all_serve(status)).await?;
        Ok(stage)
    }

    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join("covey.kdl")
    }

    /// The config with `/api/` sent to the upstream `all`, or to one named after a backend.
    pub fn config(&self, api_upstream: &str) -> String {
        config(self.nodes[0].http, &self.backends, api_upstream)
    }

    /// Asks one node for the status until `is_reached` holds.
    pub async fn wait_until(
        &mut self,
        ask: usize,
        is_reached: impl Fn(&ClusterStatus) -> bool,
    ) -> Result<ClusterStatus> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.nodes[ask].admin().status().await {
                Ok(status) if is_reached(&status) => return Ok(status),
                _ if Instant::now() < deadline && self.nodes[ask].process.try_wait()?.is_none() => {
                    sleep(Duration::from_millis(50)).await
                }
                _ => {
                    let log =
                        |name| fs::read_to_string(self.folder.path().join(format!("{name}.log"))).unwrap_or_default();
                    bail!("the cluster did not settle. The nodes said:\n\n{}", NODES.map(log).join("\n"));
                }
            }
        }
    }
}

impl Node {
    fn start(name: &'static str, folder: &Path, [http, admin, cluster]: [SocketAddr; 3], seeds: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        for (variable, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("COVEY_")) {
            command.env_remove(variable);
        }
        command
            .args(["run", "--name", name, "--data-dir", name, "--key-file", "key", "--config", "covey.kdl"])
            .args(["--cluster-addr", &cluster.to_string(), "--join", seeds, "--bootstrap-expect", "3"])
            .args(["--admin-addr", &admin.to_string(), "--listen", &format!("http={http}"), "--stop-with-stdin"])
            .current_dir(folder)
            // Ctrl-C is for the demo, which then stops the nodes in order.
            .process_group(0)
            .stdin(Stdio::piped())
            .stderr(File::create(folder.join(format!("{name}.log")))?);
        Ok(Self { name, http, admin: admin.to_string(), process: command.spawn().context("cannot start a node")? })
    }

    pub fn admin(&self) -> Admin<'_> {
        Admin::new(&self.admin)
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}

async fn start_backend(name: &'static str) -> Result<SocketAddr> {
    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = port.local_addr()?;
    let answer = async move |method: Method, uri: Uri| format!("{name} backend: {method} {uri}\n");
    tokio::spawn(axum::serve(port, axum::Router::new().fallback(answer)).into_future());
    Ok(address)
}

/// Three addresses from each of `firsts` on, or others where those are taken.
fn free_addresses(firsts: [u16; 3]) -> Result<[[SocketAddr; 3]; 3]> {
    let bind = |port| {
        let tcp = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
        let address = tcp.local_addr().ok()?;
        Some((address, tcp, std::net::UdpSocket::bind(address).ok()?))
    };
    // All are held until all are found, so that none is found twice.
    let ports = firsts.iter().flat_map(|&first| first..first + 3);
    let held: Option<Vec<_>> = ports.map(|port| [port, 0, 0, 0].into_iter().find_map(bind)).collect();
    let held = held.context("cannot find free ports on loopback")?;
    Ok(std::array::from_fn(|kind| std::array::from_fn(|node| held[3 * kind + node].0)))
}

fn config(http: SocketAddr, backends: &[SocketAddr], api_upstream: &str) -> String {
    let targets: String = backends.iter().map(|address| format!("        target \"{address}\"\n")).collect();
    let single = |(name, address)| format!("    upstream \"{name}\" {{ target \"{address}\" }}\n");
    let singles: String = BACKENDS.iter().zip(backends).map(single).collect();
    format!(
        r#"listeners {{
    // Each node moves this to a port of its own with --listen.
    listener "http" {{ address "{http}" }}
}}

routes {{
    route "api" {{
        matches {{ path-prefix "/api/" }}
        upstream "{api_upstream}" // or one of {}
    }}
    route "site" {{ upstream "all" }}
}}

upstreams {{
    upstream "all" {{
{targets}    }}
{singles}}}
"#,
        BACKENDS.join(", ")
    )
}
