//! The origin server, and how to reach it.

use std::fs::File;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, thread};

use anyhow::{Context, Error, Result, bail, ensure};
use http::Uri;
use parking_lot::RwLock;
use pingora_core::tls;
use pingora_core::upstreams::peer::HttpPeer;

use super::alarm;
use super::limits::Limits;
use super::values::addresses;

/// How long an unused connection to it is kept. Pingora would keep it for ever.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Origin {
    /// `HOST:PORT`.
    pub authority: String,
    /// What that last resolved to, with the one in use first.
    addresses: Arc<RwLock<Vec<SocketAddr>>>,
    /// The name that its certificate must have, if it speaks TLS.
    tls_name: Option<String>,
}

impl Origin {
    fn new(place: &str, tls_name: Option<String>) -> Result<Self> {
        let found = addresses(place)?;
        let authority = if place.contains(':') { place.into() } else { found[0].to_string() };
        Ok(Self { authority, addresses: Arc::new(found.into()), tls_name })
    }

    pub fn address(&self) -> SocketAddr {
        self.addresses.read()[0]
    }

    pub fn peer(&self, limits: &Limits) -> HttpPeer {
        let name = self.tls_name.clone();
        let mut peer = HttpPeer::new(self.address(), name.is_some(), name.unwrap_or_default());
        peer.options.total_connection_timeout = Some(limits.connect_timeout);
        peer.options.read_timeout = Some(limits.origin_timeout);
        peer.options.write_timeout = Some(limits.origin_timeout);
        peer.options.idle_timeout = Some(IDLE_TIMEOUT);
        peer
    }

    /// Moves on from an address that cannot be reached, and returns how many there are.
    pub fn avoid(&self, failed: Option<&SocketAddr>) -> usize {
        let mut addresses = self.addresses.write();
        if addresses.first() == failed {
            addresses.rotate_left(1);
        }
        addresses.len()
    }

    /// Follows the name from now on. An address stays in use for as long as the name has it.
    pub fn resolve_every(&self, pause: Duration) {
        if self.authority.parse::<SocketAddr>().is_ok() {
            return;
        }
        let origin = self.clone();
        thread::spawn(move || {
            loop {
                thread::sleep(pause);
                match addresses(&origin.authority) {
                    Ok(mut found) => {
                        let at = found.iter().position(|&address| address == origin.address());
                        found.rotate_left(at.unwrap_or(0));
                        *origin.addresses.write() = found;
                    }
                    Err(_) => alarm::RESOLVER.raise(format_args!(
                        "cannot resolve {}, so the origin stays at {}",
                        origin.authority,
                        origin.address()
                    )),
                }
            }
        });
    }

    /// Checks the authorities to trust, and returns their file unless they are the system's. Pingora
    /// would panic at a bad file, and trust nobody with an empty one.
    pub fn authorities(&self, given: Option<String>) -> Result<Option<String>> {
        let mut found = tls::RootCertStore::empty();
        match (&given, &self.tls_name) {
            // Pingora reads the system's even for a plain origin, unless it is given a file.
            (None, None) => return Ok(Some("/dev/null".into())),
            (Some(file), None) => bail!("--upstream-ca {file} needs --upstream https://HOST"),
            (Some(file), Some(_)) => {
                tls::load_ca_file_into_store(file, &mut found)
                    .with_context(|| format!("cannot use --upstream-ca {file}"))?;
                ensure!(!found.is_empty(), "--upstream-ca {file} holds no certificate in PEM");
            }
            (None, Some(_)) => {
                let named = |name| Some(format!("{name}={}", env::var_os(name)?.display()));
                let source = named("SSL_CERT_FILE").or_else(|| named("SSL_CERT_DIR"));
                let source = source.unwrap_or_else(|| "the system".into());
                let fault = format!(
                    "cannot get the authorities for {self} from {source}; --upstream-ca names others"
                );
                // Beside a folder of authorities, a missing file would pass in silence.
                env::var_os("SSL_CERT_FILE").map(File::open).transpose().context(fault.clone())?;
                tls::load_platform_certs_incl_env_into_store(&mut found).context(fault.clone())?;
                ensure!(!found.is_empty(), fault);
            }
        }
        Ok(given)
    }
}

impl FromStr for Origin {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return Self::new(text, None);
        };
        let (is_tls, usual_port) = match scheme {
            "http" => (false, 80),
            "https" => (true, 443),
            _ => bail!("expected http:// or https://"),
        };
        let (uri, authority): (Uri, _) = (text.parse()?, rest.trim_end_matches('/'));
        ensure!(!authority.contains(['/', '?', '#', '@']), "expected only a host and a port");
        let host = uri.host().context("expected a host")?;
        let place = if authority == host { &format!("{host}:{usual_port}") } else { authority };
        Self::new(place, is_tls.then(|| host.trim_matches(['[', ']']).into()))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "http{}://{}", if self.tls_name.is_some() { "s" } else { "" }, self.address())
    }
}
