//! TLS towards clients and towards upstreams, from files that may be renewed at any time.

mod client;
mod files;
mod server;

use std::sync::{Arc, LazyLock};

pub(crate) use client::for_upstream;
pub(crate) use files::Renewable;
pub use files::TlsError;
use rustls::crypto::CryptoProvider;
pub(crate) use server::for_listener;

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but needs no C toolchain beyond cc")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::ring::default_provider().into());
