//! TLS towards clients and towards upstreams, from files that may be renewed at any time.

mod client;
mod files;
mod server;

use std::sync::{Arc, LazyLock};

pub use client::{for_upstream, server_name};
pub use files::{Expiry, Renewable, TlsError};
use rustls::crypto::CryptoProvider;
pub use server::for_listener;

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but needs no C toolchain beyond cc")]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::ring::default_provider().into());
