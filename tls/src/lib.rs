//! TLS towards clients and towards upstreams, from files that may be renewed at any time.

mod client;
mod files;
mod server;

use std::sync::{Arc, LazyLock};

pub use client::{for_upstream, server_name};
pub use files::{Expiry, Renewable, TlsError};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
pub use server::for_listener;

pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| aws_lc_rs::default_provider().into());
