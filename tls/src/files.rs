//! Reads certificates and keys, and reads them again when their files change.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use covey_config::KeyPair;
use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use tokio::task::spawn_blocking;

use crate::PROVIDER;

const CHECK_EVERY: Duration = Duration::from_secs(1);

/// Why TLS cannot be set up as configured.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{path}: {why}")]
    File { path: PathBuf, why: String },
    #[error("this machine has no certificate authorities installed; install ca-certificates, or set `ca-cert`")]
    NoAuthorities,
    #[error(transparent)]
    Settings(#[from] rustls::Error),
}

/// Something made from files. It is made again when they change, and stays as it was if that fails.
pub struct Renewable<T> {
    made: ArcSwap<T>,
    expiries: ArcSwap<Vec<Expiry>>,
}

/// When the first certificate in a file that is in use expires.
#[derive(Clone, Debug)]
pub struct Expiry {
    /// Such as `listener "https"`.
    pub owner: String,
    pub file: PathBuf,
    pub unix_time: i64,
}

impl<T: Send + Sync + 'static> Renewable<T> {
    /// The files are watched on the current runtime for as long as the result lives. `owner` is for the log.
    pub(crate) fn new(
        owner: String,
        files: Vec<PathBuf>,
        make: impl Fn() -> Result<T, TlsError> + Send + 'static,
    ) -> Result<Arc<Self>, TlsError> {
        let mut seen = stamps(&files);
        let renewable = Arc::new(Self {
            made: ArcSwap::from_pointee(make()?),
            expiries: ArcSwap::from_pointee(expiries(&owner, &files)),
        });
        if !files.is_empty() {
            let mut is_failing = false;
            let check = move |renewable: &Self| {
                let now = stamps(&files);
                let has_changed = std::mem::replace(&mut seen, now) != seen;
                // The cause of a failure may pass by itself, as a shortage of descriptors does.
                if has_changed || is_failing {
                    let renewed = make().map(|renewed| renewable.made.store(renewed.into()));
                    is_failing = renewed.is_err();
                    match renewed {
                        Ok(()) => {
                            renewable.expiries.store(expiries(&owner, &files).into());
                            tracing::info!("{owner} has loaded its renewed TLS files");
                        }
                        Err(error) if has_changed => {
                            tracing::warn!("{owner} keeps its old TLS files, as the new ones are unusable: {error}")
                        }
                        Err(_) => {}
                    }
                }
            };
            tokio::spawn(Self::watch(Arc::downgrade(&renewable), check));
        }
        Ok(renewable)
    }

    pub fn current(&self) -> Arc<T> {
        self.made.load_full()
    }

    pub fn expiries(&self) -> Vec<Expiry> {
        self.expiries.load().to_vec()
    }

    async fn watch(renewable: Weak<Self>, mut check: impl FnMut(&Self) + Send + 'static) -> Option<()> {
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let renewable = renewable.upgrade()?;
            let checked = spawn_blocking(move || {
                check(&renewable);
                check
            });
            check = checked.await.ok()?;
        }
    }
}

fn expiries(owner: &str, files: &[PathBuf]) -> Vec<Expiry> {
    let expiry = |file: &PathBuf| {
        let first = CertificateDer::from_pem_file(file).ok()?;
        let unix_time = x509_parser::parse_x509_certificate(&first).ok()?.1.validity().not_after.timestamp();
        Some(Expiry { owner: owner.into(), file: file.clone(), unix_time })
    };
    std::collections::BTreeSet::from_iter(files).into_iter().filter_map(expiry).collect()
}

/// Changes with any write, rename or swap of a link, even one that keeps the modification time.
fn stamps(files: &[PathBuf]) -> Vec<Option<(u64, u64, i64, i64)>> {
    let stamp =
        |path: &PathBuf| path.metadata().ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
    files.iter().map(stamp).collect()
}

pub(crate) fn certified_key(files: &KeyPair) -> Result<CertifiedKey, TlsError> {
    let chain = certificates(&files.cert)?;
    let key = PrivateKeyDer::from_pem_file(&files.key)
        .map_err(|error| unreadable(&files.key, "unencrypted private key", error))?;
    CertifiedKey::from_der(chain, key, &PROVIDER).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            bad_file(&files.key, format!("this is not the key of {}", files.cert.display()))
        }
        rustls::Error::InvalidCertificate(_) => bad_file(&files.cert, error),
        _ => bad_file(&files.key, error),
    })
}

pub(crate) fn authorities(path: &Path) -> Result<RootCertStore, TlsError> {
    let mut store = RootCertStore::empty();
    certificates(path)?
        .into_iter()
        .try_for_each(|authority| store.add(authority))
        .map_err(|error| bad_file(path, error))?;
    Ok(store)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let read = read.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    read.map_err(|error| unreadable(path, "certificate", error))
}

/// The parser's own errors may quote the file, which may hold a key.
fn unreadable(path: &Path, wanted: &str, error: pem::Error) -> TlsError {
    match error {
        pem::Error::Io(error) => bad_file(path, error),
        _ => bad_file(path, format_args!("it holds no {wanted} in PEM form")),
    }
}

pub(crate) fn bad_file(path: &Path, why: impl ToString) -> TlsError {
    TlsError::File { path: path.to_owned(), why: why.to_string() }
}
