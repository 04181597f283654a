//! Starts the proxies that are compared, and their backend, each pinned to a core.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use covey_testkit::{Client, Cluster, Covey, Node, Process, eventually, free_address, get, run};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256, SignatureAlgorithm};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    #[value(skip)]
    Covey,
    Nginx,
    #[value(name = "haproxy")]
    HaProxy,
    Envoy,
    Traefik,
}

/// The machine's part in a benchmark.
pub struct Rig {
    pub covey: Covey,
    /// The proxy has this core to itself.
    pub proxy_core: usize,
    /// The load, the backend and Covey's other two nodes share this one.
    pub load_core: usize,
    pub backend: SocketAddr,
    _backend: Option<Process>,
    folder: TempDir,
}

pub struct Running {
    pub address: SocketAddr,
    /// With TLS.
    pub secure: SocketAddr,
    processes: Processes,
}

enum Processes {
    One(Process),
    /// The first node is the one that is measured.
    Cluster(Cluster),
}

impl Contender {
    pub async fn version(self, covey: Covey) -> String {
        let (name, program, flag) = match self {
            Self::Covey => ("Covey", covey.0, "--version"),
            Self::Nginx => ("nginx", "nginx", "-v"),
            Self::HaProxy => ("HAProxy", "haproxy", "-v"),
            Self::Envoy => ("Envoy", "envoy", "--version"),
            Self::Traefik => ("Traefik", "traefik", "version"),
        };
        let mut command = Command::new(program);
        command.arg(flag);
        let output = run(command).await;
        let text = output.stdout + &output.stderr;
        let number =
            text.split([' ', '/', '-', '\n']).find(|word| word.starts_with(char::is_numeric) && word.contains('.'));
        format!("{name} {}", number.unwrap_or_default())
    }
}

impl Rig {
    pub async fn new(covey: Covey) -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
        let (proxy_core, load_core) = cores.next().zip(cores.next_back()).context("the benchmark needs two cores")?;
        let (folder, backend) = (tempfile::tempdir()?, free_address());
        let mut rig = Self { covey, proxy_core, load_core, backend, _backend: None, folder };
        fs::write(rig.path("large"), vec![b'x'; 1 << 20])?;
        rig.certify(&PKCS_ECDSA_P256_SHA256)?;
        rig._backend = Some(rig.start_backend(backend).await?);
        Ok(rig)
    }

    /// Makes the certificate that proxies started from now on will show.
    pub fn certify(&self, algorithm: &'static SignatureAlgorithm) -> Result<()> {
        let key = KeyPair::generate_for(algorithm)?;
        let certificate = CertificateParams::new(["127.0.0.1".into()])?.self_signed(&key)?.pem();
        fs::write(self.path("both.pem"), certificate.clone() + &key.serialize_pem())?;
        fs::write(self.path("cert.pem"), certificate)?;
        Ok(fs::write(self.path("key.pem"), key.serialize_pem())?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub async fn start_backend(&self, address: SocketAddr) -> Result<Process> {
        let config = self.fill(include_str!("../configs/backend.conf"), [address; 2], false);
        self.launch(self.load_core, "nginx -e stderr -p . -c backend.conf", &config, address).await
    }

    /// Also checks that it does the header work that all are meant to do.
    pub async fn start(&self, contender: Contender, is_logged: bool) -> Result<Running> {
        let [address, secure] = [free_address(), free_address()];
        let (line, template) = match contender {
            Contender::Covey => ("", include_str!("../configs/covey.kdl")),
            Contender::Nginx => ("nginx -e stderr -p . -c nginx.conf", include_str!("../configs/nginx.conf")),
            Contender::HaProxy => ("haproxy -db -f haproxy.cfg", include_str!("../configs/haproxy.cfg")),
            Contender::Envoy => (
                "envoy --concurrency 1 --disable-hot-restart -l error -c envoy.yaml",
                include_str!("../configs/envoy.yaml"),
            ),
            Contender::Traefik => ("traefik --configFile traefik.yaml", include_str!("../configs/traefik.yaml")),
        };
        let config = self.fill(template, [address, secure], is_logged);
        fs::write(self.path("access.log"), "")?;
        let running = match contender {
            Contender::Covey => self.start_cluster(&config, secure).await,
            _ => Running {
                address,
                secure,
                processes: Processes::One(self.launch(self.proxy_core, line, &config, address).await?),
            },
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

    async fn start_cluster(&self, config: &str, secure: SocketAddr) -> Running {
        let mut cluster = Cluster::prepare(self.covey, 3).await;
        let places = [(self.proxy_core, secure), (self.load_core, free_address()), (self.load_core, free_address())];
        for (node, (core, secure)) in cluster.nodes.iter_mut().zip(places) {
            // The other two stand for other machines, so they give way to the load.
            let niceness = if core == self.load_core { 10 } else { 0 };
            node.wrapper = format!("nice -n {niceness} taskset -c {core}").split(' ').map(String::from).collect();
            node.arguments.push(format!("--listen=https={secure}"));
            node.start();
        }
        cluster.nodes[cluster.leader().await].apply(config).await;
        Running { address: cluster.nodes[0].http, secure, processes: Processes::Cluster(cluster) }
    }

    /// The last word of `line` is the file to put `config` in. HAProxy can log only to its output, so that is the log.
    async fn launch(&self, core: usize, line: &str, config: &str, address: SocketAddr) -> Result<Process> {
        fs::write(self.path(line.rsplit(' ').next().unwrap_or_default()), config)?;
        let mut command = pinned(core, line);
        command.current_dir(self.folder.path());
        let process = Process::spawn(command, &self.path("access.log"));
        let serves =
            async || Client::try_h1(address).await?.try_get("/").await.ok().filter(|reply| reply.status == 200);
        eventually("the server answers", serves).await;
        Ok(process)
    }

    /// A line that starts with `@LOGGED@` or `@UNLOGGED@` is for that case only.
    fn fill(&self, template: &str, [listen, secure]: [SocketAddr; 2], is_logged: bool) -> String {
        let (kept, dropped) = if is_logged { ("@LOGGED@", "@UNLOGGED@") } else { ("@UNLOGGED@", "@LOGGED@") };
        let mut text = template
            .split_inclusive('\n')
            .filter(|line| !line.starts_with(dropped))
            .collect::<String>()
            .replace(kept, "");
        for (name, address) in [("LISTEN", listen), ("SECURE", secure), ("BACKEND", self.backend)] {
            text = text
                .replace(&format!("@{name}@"), &address.to_string())
                .replace(&format!("@{name}_PORT@"), &address.port().to_string());
        }
        let files =
            [("@CERT@", "cert.pem"), ("@KEY@", "key.pem"), ("@CERT_AND_KEY@", "both.pem"), ("@LOG@", "access.log")];
        files.iter().fold(text, |text, (name, file)| text.replace(name, &self.path(file).to_string_lossy()))
    }
}

impl Running {
    /// The one that is measured.
    pub fn node(&self) -> Result<&Node> {
        let Processes::Cluster(cluster) = &self.processes else { anyhow::bail!("this is not Covey") };
        Ok(&cluster.nodes[0])
    }

    pub async fn config(&self) -> Result<String> {
        Ok(self.node()?.cli(&["config"]).await.stdout)
    }

    pub fn process(&mut self) -> &Process {
        match &mut self.processes {
            Processes::One(process) => process,
            Processes::Cluster(cluster) => cluster.nodes[0].process(),
        }
    }
}

pub fn pin_this_thread(core: usize) -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &cores)?)
}

/// `line` is a program and arguments without spaces in them.
pub fn pinned(core: usize, line: &str) -> Command {
    let mut command = Command::new("taskset");
    // OpenSSL's own defaults, with X25519 first, whatever this machine's settings prefer.
    command.args(["-c", &core.to_string()]).args(line.split(' ')).env("OPENSSL_CONF", "/dev/null");
    command
}
