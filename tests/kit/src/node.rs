//! The `covey` binary, and one node of it.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{Client, Output, Process, eventually, free_address, get, run};

/// The path of the binary under test.
#[derive(Clone, Copy)]
pub struct Covey(pub &'static str);

impl Covey {
    pub fn command(self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.0);
        command.args(arguments);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("COVEY_")) {
            command.env_remove(name);
        }
        command.env_remove("HTTPS_PROXY").env_remove("https_proxy");
        command
    }

    pub async fn run(self, arguments: &[&str]) -> Output {
        run(self.command(arguments)).await
    }
}

/// A node with a folder and ports of its own, which it keeps across restarts. Its listener `http` is moved to
/// [`Self::http`], whatever the config says.
pub struct Node {
    pub name: String,
    pub http: SocketAddr,
    pub admin: SocketAddr,
    /// Further arguments of `covey run`, whose working directory is the node's folder.
    pub arguments: Vec<String>,
    /// A command that is given the node's command line to run, such as `taskset -c 0`.
    pub wrapper: Vec<String>,
    covey: Covey,
    process: Option<Process>,
    folder: TempDir,
}

impl Node {
    pub fn new(covey: Covey, name: &str) -> Self {
        let http = free_address();
        let admin = free_address();
        let folder = tempfile::tempdir().unwrap();
        Self {
            name: name.into(),
            http,
            admin,
            arguments: Vec::new(),
            wrapper: Vec::new(),
            covey,
            process: None,
            folder,
        }
    }

    /// Starts it with `--config`, and waits until it is ready.
    pub async fn serve_alone(mut self, config: &str) -> Self {
        self.write("covey.kdl", config);
        self.arguments.extend(["--config".into(), "covey.kdl".into()]);
        self.start();
        self.ready().await;
        self
    }

    pub fn start(&mut self) {
        assert!(self.process.is_none(), "{} is running already", self.name);
        let (admin, listen) = (self.admin.to_string(), format!("http={}", self.http));
        let mut command =
            self.covey.command(&["run", "--name", &self.name, "--admin-addr", &admin, "--listen", &listen]);
        command.arg("--stop-with-stdin").args(&self.arguments);
        if let Some((program, arguments)) = self.wrapper.split_first() {
            let mut wrapped = Command::new(program);
            wrapped.args(arguments).arg(command.get_program()).args(command.get_args());
            command.get_envs().for_each(|(removed, _)| _ = wrapped.env_remove(removed));
            command = wrapped;
        }
        command.current_dir(self.folder.path());
        self.process = Some(Process::spawn(command, &self.path("log")));
    }

    pub async fn ready(&mut self) {
        let is_ready = async || {
            assert_eq!(self.process().exit_status(), None, "the node has exited");
            let reply = Client::try_h1(self.admin).await?.try_get("/-/ready").await.ok()?;
            (reply.status == 200).then_some(())
        };
        eventually("the node is ready", is_ready).await;
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the node is not running")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Both outputs of all its runs.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub async fn logs(&self, text: &str) {
        eventually(&format!("{} logs {text:?}", self.name), async || self.log().contains(text).then_some(())).await;
    }

    /// Runs a command against this node.
    pub async fn cli(&self, arguments: &[&str]) -> Output {
        self.covey.run(&[arguments, &["--admin", &self.admin.to_string()]].concat()).await
    }

    pub async fn try_apply(&self, config: &str) -> Output {
        let file = self.write(&format!("applied-{:x}.kdl", rand::random::<u64>()), config);
        self.cli(&["apply", file.to_str().unwrap()]).await
    }

    pub async fn apply(&self, config: &str) {
        let output = self.try_apply(config).await;
        assert_eq!(output.code, 0, "{output:?}");
    }

    /// `/admin/cluster`, or null if the node does not answer.
    pub async fn status(&self) -> Value {
        let Some(mut client) = Client::try_h1(self.admin).await else { return Value::Null };
        client.try_get("/admin/cluster").await.map_or(Value::Null, |reply| reply.json())
    }

    /// The value of a series, such as `covey_connections` or `covey_upstream_retries_total{upstream="app"}`.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let text = get(self.admin, "/-/metrics").await.text();
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub async fn metric_reaches(&self, series: &str, value: f64) {
        eventually(&format!("{series} is {value}"), async || (self.metric(series).await == Some(value)).then_some(()))
            .await;
    }
}
