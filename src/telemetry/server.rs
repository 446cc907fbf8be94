//! [`serve_metrics`], which installs a Prometheus recorder and serves it over HTTP.
//!
//! The recorder is installed once for the process, with a thread for its upkeep. Each server has a
//! thread that accepts connections, and a table of the pages that it serves.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, iter};

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use parking_lot::Mutex;

use super::http::{self, Page};
use super::publish_metrics;

/// How often the application's histograms are drained, so that they stay small with no scraper.
const UPKEEP: Duration = Duration::from_secs(5);
/// How long [`MetricsServer::shutdown`] tries to reach its own listener.
const WAKE: Duration = Duration::from_secs(1);

/// The recorder that an earlier call installed.
static RECORDER: Mutex<Option<PrometheusHandle>> = Mutex::new(None);

/// Why [`serve_metrics`] failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum MetricsError {
    /// The text names no address.
    #[non_exhaustive]
    Address {
        /// The address as it was given.
        address: String,
        /// What parsing or resolving it gave.
        cause: io::Error,
    },
    /// The address is taken, or is not this host's.
    #[non_exhaustive]
    Bind {
        /// The first address that was tried.
        address: SocketAddr,
        /// What the system answered.
        cause: io::Error,
    },
    /// The process has a recorder already, and `metrics` allows only one.
    OtherRecorder,
    /// The system would not start a thread.
    Thread(io::Error),
}

impl fmt::Display for MetricsError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address { address, cause } => write!(
                f,
                "`{address}` is not a metrics address: expected PORT or HOST:PORT ({cause})"
            ),
            Self::Bind { address, cause } => {
                write!(f, "cannot serve metrics on {address}: {cause}")
            }
            Self::OtherRecorder => f.write_str(
                "another metrics recorder is installed: serve that one, and call \
                 `checache::publish_metrics` before it renders",
            ),
            Self::Thread(cause) => {
                write!(f, "the metrics server's thread could not start: {cause}")
            }
        }
    }
}

impl std::error::Error for MetricsError {}

/// A server's pages, by path.
#[derive(Default)]
struct Pages(Mutex<HashMap<String, Page>>);

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.0.lock().keys()).finish()
    }
}

/// A running metrics endpoint. Like a thread, it goes on when its handle is dropped.
#[derive(Debug)]
pub struct MetricsServer {
    address: SocketAddr,
    stop: Arc<AtomicBool>,
    pages: Arc<Pages>,
    thread: JoinHandle<()>,
}

impl MetricsServer {
    /// The address that it listens on, with the port that the system chose for port 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Serves a health check beside `/metrics`, in place of what was at its path. The answer is 200
    /// with the text of `Ok`, or 503 with that of `Err`.
    ///
    /// ```
    /// let server = checache::serve_metrics(0)?;
    /// server.add_check("/health", || Ok("ok\n".into()));
    /// # Ok::<(), checache::MetricsError>(())
    /// ```
    pub fn add_check(
        &self,
        path: &str,
        check: impl Fn() -> Result<String, String> + Send + Sync + 'static,
    ) {
        self.pages.0.lock().insert(path.into(), Arc::new(check));
    }

    /// Stops listening and frees the port. The recorder stays, for a later [`serve_metrics`].
    pub fn shutdown(self) {
        self.stop.store(true, SeqCst);
        let mut address = self.address;
        match address {
            _ if !address.ip().is_unspecified() => {}
            SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        }
        // Only a connection ends a blocking `accept`.
        if TcpStream::connect_timeout(&address, WAKE).is_ok() {
            let _ = self.thread.join();
        }
    }
}

/// Installs a Prometheus recorder for the process, and serves it at `/metrics`.
///
/// The address is a port, which binds loopback, or `HOST:PORT`, as a number, a string or a
/// [`SocketAddr`]. Each scrape is up to date for every cache, whenever it was built, and holds the
/// application's own `metrics` too. The server needs no async runtime, and runs until the process
/// ends or [`MetricsServer::shutdown`] is called. A further call serves the same recorder on
/// another address.
///
/// ```
/// let server = checache::serve_metrics(0)?;
/// assert!(server.local_addr().ip().is_loopback());
/// println!("http://{}/metrics", server.local_addr());
/// # Ok::<(), checache::MetricsError>(())
/// ```
pub fn serve_metrics(address: impl Display) -> Result<MetricsServer, MetricsError> {
    // Binding comes first, since a recorder cannot be uninstalled if binding fails.
    let (listener, address) = bind(&address.to_string())?;
    let recorder = install()?;
    let render = move || {
        publish_metrics();
        recorder.run_upkeep();
        Ok(recorder.render())
    };
    let pages = Arc::new(Pages::default());
    pages.0.lock().insert("/metrics".into(), Arc::new(render));
    let served = Arc::clone(&pages);
    let find = move |path: &str| served.0.lock().get(path).cloned();
    let stop = Arc::new(AtomicBool::new(false));
    let stopped = Arc::clone(&stop);
    let thread = spawn("checache-metrics", move || http::serve(&listener, &stopped, find))?;
    Ok(MetricsServer { address, stop, pages, thread })
}

fn bind(text: &str) -> Result<(TcpListener, SocketAddr), MetricsError> {
    let invalid = |cause| MetricsError::Address { address: text.to_owned(), cause };
    let mut addresses = match text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        Ok(port) => vec![(Ipv4Addr::LOCALHOST, port).into()].into_iter(),
        Err(_) => text.to_socket_addrs().map_err(invalid)?,
    };
    let address = addresses.next().ok_or_else(|| invalid(io::ErrorKind::NotFound.into()))?;
    let all: Vec<_> = iter::once(address).chain(addresses).collect();
    TcpListener::bind(&*all)
        .and_then(|listener| listener.local_addr().map(|bound| (listener, bound)))
        .map_err(|cause| MetricsError::Bind { address, cause })
}

fn install() -> Result<PrometheusHandle, MetricsError> {
    let mut installed = RECORDER.lock();
    if let Some(handle) = &*installed {
        return Ok(handle.clone());
    }
    let recorder = PrometheusBuilder::new().build_recorder();
    let handle = recorder.handle();
    metrics::set_global_recorder(recorder).map_err(|_| MetricsError::OtherRecorder)?;
    let kept = installed.insert(handle.clone()).clone();
    spawn("checache-upkeep", move || {
        loop {
            thread::sleep(UPKEEP);
            kept.run_upkeep();
        }
    })?;
    Ok(handle)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, MetricsError> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(MetricsError::Thread)
}
