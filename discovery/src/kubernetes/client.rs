//! A client of the API server, with a pod's own credentials or those of a kubeconfig.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covey_config::Credentials;
use kube::client::AuthError;
use kube::config::{ExecInteractiveMode, KubeConfigOptions, Kubeconfig, KubeconfigError};
use kube::{Client, Config};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::feed::{Failure, Feed, address};

/// A kubeconfig may name a command, which blocks and may hang. So this runs on a thread that does not hold up the
/// node's exit, and one that is late is waited for rather than joined by more.
pub(super) async fn connect(credentials: &Credentials, feed: &Feed) -> Result<Client, Failure> {
    let (sender, mut receiver) = oneshot::channel();
    let credentials = credentials.clone();
    let runtime = Handle::current();
    let thread = std::thread::Builder::new().spawn(move || _ = sender.send(runtime.block_on(build(&credentials))));
    thread.map_err(|error| Failure::of("cannot start a thread", &error))?;
    let built = match feed.in_time(Duration::ZERO, async { Ok((&mut receiver).await) }).await {
        Ok(built) => built,
        Err(_) => {
            feed.doubt("the kubeconfig's credential command has not ended");
            receiver.await
        }
    };
    built.map_err(|error| Failure::of("cannot set up the client", &error))?
}

async fn build(credentials: &Credentials) -> Result<Client, Failure> {
    // kube takes the process's default. Installing it again does nothing.
    let _ = rustls::crypto::CryptoProvider::clone(&covey_tls::PROVIDER).install_default();
    let mut config = match credentials {
        Credentials::ServiceAccount(folder) => in_cluster(folder)?,
        Credentials::Kubeconfig { path, context } => from_file(&at_home(path), context.clone()).await?,
    };
    config.auth_info.exec.iter_mut().for_each(|exec| exec.interactive_mode = Some(ExecInteractiveMode::Never));
    // Its own retries would hide an error for minutes.
    config.default_retry = false;
    Client::try_from(config).map_err(|error| failure("cannot use the credentials", &error))
}

/// kube reads the token file again each minute.
fn in_cluster(folder: &Path) -> Result<Config, Failure> {
    let variable = |name| std::env::var(format!("KUBERNETES_SERVICE_{name}")).ok();
    let server = || format!("https://{}", address(&variable("HOST")?, variable("PORT")?.parse().ok()?)?).parse().ok();
    let outside = "KUBERNETES_SERVICE_HOST and _PORT are not set; outside a pod, give a `kubeconfig`";
    let mut config = Config::new(server().ok_or(String::from(outside))?);
    let authority = folder.join("ca.crt");
    let certificates =
        CertificateDer::pem_file_iter(&authority).and_then(|all| all.map(|one| Ok(one?.to_vec())).collect());
    config.root_cert = Some(certificates.map_err(|error| Failure::of(authority.display(), &error))?);
    config.auth_info.token_file = Some(folder.join("token").to_string_lossy().into());
    Ok(config)
}

async fn from_file(path: &Path, context: Option<String>) -> Result<Config, Failure> {
    let unusable = |error| match error {
        // The parser would quote the file, tokens and all.
        KubeconfigError::Parse(_) => {
            format!("{} is not a kubeconfig; `kubectl config view` says why", path.display()).into()
        }
        other => Failure::of(path.display(), &other),
    };
    let options = KubeConfigOptions { context, ..KubeConfigOptions::default() };
    Config::from_custom_kubeconfig(Kubeconfig::read_from(path).map_err(unusable)?, &options).await.map_err(unusable)
}

fn at_home(path: &Path) -> PathBuf {
    path.strip_prefix("~").ok().zip(std::env::home_dir()).map_or(path.into(), |(rest, home)| home.join(rest))
}

/// Leaves out what a credential command has printed as its result.
pub(super) fn failure(doing: &str, error: &kube::Error) -> Failure {
    let mut causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    match causes.find_map(|cause| cause.downcast_ref()) {
        Some(AuthError::AuthExecRun { cmd, out }) => {
            format!("{doing}: {cmd} ends with {}: {}", out.status, String::from_utf8_lossy(&out.stderr)).into()
        }
        Some(AuthError::AuthExecParse(_)) => format!("{doing}: the command prints no ExecCredential").into(),
        _ => Failure::of(doing, error),
    }
}
