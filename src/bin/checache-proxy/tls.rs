//! The certificate that clients see.

use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::RwLock;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::tls;

pub struct Identity {
    cert: String,
    key: String,
    acceptor: RwLock<Arc<Acceptor>>,
}

impl Identity {
    pub fn open(cert: String, key: String) -> Result<Self> {
        Ok(Self { acceptor: RwLock::new(read(&cert, &key)?), cert, key })
    }

    /// Reads the files again, for new connections. After an error the old certificate stays.
    pub fn reread(&self) -> Result<()> {
        read(&self.cert, &self.key).map(|acceptor| *self.acceptor.write() = acceptor)
    }

    pub fn acceptor(&self) -> Arc<Acceptor> {
        self.acceptor.read().clone()
    }
}

/// Pingora's own settings would panic at a bad file.
fn read(cert: &str, key: &str) -> Result<Arc<Acceptor>> {
    let configure = || -> Result<_> {
        let (chain, secret) = tls::load_certs_and_key_files(cert, key)?
            .context("expected a certificate and a private key, in PEM")?;
        tls::install_default_crypto_provider();
        let provider = tls::CryptoProvider::get_default().context("TLS is not available")?;
        let builder = tls::ServerConfig::builder_with_provider(provider.clone());
        Ok(builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, secret)?)
    };
    let config = configure()
        .with_context(|| format!("cannot use --tls-cert {cert} with --tls-key {key}"))?;
    Ok(Arc::new(Acceptor::from_server_config(Arc::new(config))))
}
