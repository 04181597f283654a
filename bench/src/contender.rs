//! Starts the proxies that are compared, and their backend, each pinned to a core.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use covey_testkit::{Client, Cluster, Covey, Process, eventually, free_address, get, run};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Covey,
    Nginx,
    HaProxy,
}

/// The machine's part in a benchmark.
pub struct Rig<'a> {
    pub covey: Covey,
    pub folder: &'a Path,
    /// The proxy has this core to itself.
    pub proxy_core: usize,
    /// The load, the backend and Covey's other two nodes share this one.
    pub load_core: usize,
}

pub struct Running {
    pub address: SocketAddr,
    processes: Processes,
}

enum Processes {
    One(Process),
    /// The first node is the one that is measured.
    Cluster(Cluster),
}

impl Contender {
    pub const ALL: [Self; 3] = [Self::Covey, Self::Nginx, Self::HaProxy];

    pub async fn version(self, covey: Covey) -> String {
        let (name, program, flag) = match self {
            Self::Covey => ("Covey", covey.0, "--version"),
            Self::Nginx => ("nginx", "nginx", "-v"),
            Self::HaProxy => ("HAProxy", "haproxy", "-v"),
        };
        let mut command = Command::new(program);
        command.arg(flag);
        let output = run(command).await;
        let text = output.stdout + &output.stderr;
        let number =
            text.split([' ', '/', '-', '\n']).find(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        format!("{name} {}", number.unwrap_or_default())
    }
}

impl<'a> Rig<'a> {
    pub fn new(covey: Covey, folder: &'a Path) -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
        let (proxy_core, load_core) = cores.next().zip(cores.next_back()).context("the benchmark needs two cores")?;
        Ok(Self { covey, folder, proxy_core, load_core })
    }

    pub async fn start_backend(&self) -> Result<Running> {
        let address = free_address();
        self.start_nginx(
            self.load_core,
            "backend.conf",
            &fill(include_str!("../configs/backend.conf"), address, address),
            address,
        )
        .await
    }

    /// Also checks that it does the header work that all are meant to do.
    pub async fn start(&self, contender: Contender, backend: SocketAddr) -> Result<Running> {
        let address = free_address();
        let config = |template| fill(template, address, backend);
        let running = match contender {
            Contender::Covey => self.start_cluster(&config(include_str!("../configs/covey.kdl"))).await,
            Contender::Nginx => {
                self.start_nginx(self.proxy_core, "nginx.conf", &config(include_str!("../configs/nginx.conf")), address)
                    .await?
            }
            Contender::HaProxy => {
                let file = self.folder.join("haproxy.cfg");
                fs::write(&file, config(include_str!("../configs/haproxy.cfg")))?;
                let mut command = pinned(self.proxy_core, "haproxy");
                command.arg("-db").arg("-f").arg(file);
                self.launch(command, address).await
            }
        };
        let reply = get(running.address, "/").await;
        let added =
            ["x-content-type-options", "x-frame-options", "x-xss-protection", "referrer-policy", "x-correlation-id"];
        ensure!(
            reply.body.len() == 64 && added.iter().all(|name| reply.header(name).is_some()),
            "{contender:?} answered {reply:?}"
        );
        Ok(running)
    }

    async fn start_cluster(&self, config: &str) -> Running {
        let mut cluster = Cluster::prepare(self.covey, 3).await;
        for (node, core) in cluster.nodes.iter_mut().zip([self.proxy_core, self.load_core, self.load_core]) {
            node.wrapper = vec!["taskset".into(), "-c".into(), core.to_string()];
            node.start();
        }
        cluster.nodes[cluster.leader().await].apply(config).await;
        Running { address: cluster.nodes[0].http, processes: Processes::Cluster(cluster) }
    }

    async fn start_nginx(&self, core: usize, name: &str, config: &str, address: SocketAddr) -> Result<Running> {
        fs::write(self.folder.join(name), config)?;
        let mut command = pinned(core, "nginx");
        command.args(["-e", "stderr", "-c", name, "-p"]).arg(self.folder);
        Ok(self.launch(command, address).await)
    }

    async fn launch(&self, command: Command, address: SocketAddr) -> Running {
        let process = Process::spawn(command, &self.folder.join("log"));
        eventually("the server listens", async || Client::try_h1(address).await).await;
        Running { address, processes: Processes::One(process) }
    }
}

impl Running {
    /// Empty unless it is Covey.
    pub async fn config(&self) -> String {
        let Processes::Cluster(cluster) = &self.processes else { return String::new() };
        cluster.nodes[0].cli(&["config"]).await.stdout
    }

    pub async fn apply(&self, config: &str) {
        if let Processes::Cluster(cluster) = &self.processes {
            cluster.nodes[0].apply(config).await;
        }
    }

    pub fn process(&mut self) -> &Process {
        match &mut self.processes {
            Processes::One(process) => process,
            Processes::Cluster(cluster) => cluster.nodes[0].process(),
        }
    }
}

pub fn pinned(core: usize, program: &str) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string(), program]);
    command
}

fn fill(template: &str, listen: SocketAddr, backend: SocketAddr) -> String {
    template.replace("@LISTEN@", &listen.to_string()).replace("@BACKEND@", &backend.to_string())
}
