//! Runs the server until it is told to stop, saves the store's state meanwhile, and stops cleanly.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use pingora_core::server::{RunArgs, Server, ShutdownSignal, ShutdownSignalWatch};
use tokio::runtime::{self, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::{sync::Notify, time::sleep};

use super::health;
use super::outage::Outage;
use super::store::Store;

/// How long requests in flight may take once the proxy is told to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(8);
/// In a stop, also the time that the listener has to close.
const POLL: Duration = Duration::from_millis(50);
/// The shortest time between two saves.
const SAVE_EVERY: Duration = Duration::from_millis(500);
/// A large state is saved less often, so that saving takes one part in this many of a core.
const SAVE_SHARE: u32 = 200;
/// SIGXFSZ. Once it is handled, a limit on the size of files fails a write and kills nothing.
const FILE_TOO_LARGE: SignalKind = SignalKind::from_raw(25);

static IN_FLIGHT: AtomicUsize = AtomicUsize::new(0);

/// Holds off a stop while it lives.
pub struct InFlight(());

impl InFlight {
    pub fn new() -> Self {
        IN_FLIGHT.fetch_add(1, SeqCst);
        Self(())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        IN_FLIGHT.fetch_sub(1, SeqCst);
    }
}

/// Tells Pingora to close its listener and its idle connections.
static STOP: Notify = Notify::const_new();

struct Stop;

#[async_trait]
impl ShutdownSignalWatch for Stop {
    /// Pingora calls this once it has started its listener.
    async fn recv(&self) -> ShutdownSignal {
        health::set_serving(true);
        STOP.notified().await;
        health::set_serving(false);
        ShutdownSignal::GracefulTerminate
    }
}

/// Catches the signals that must never end the process, from before the store is read.
pub struct Lifetime {
    runtime: Runtime,
    hangup: Signal,
    user: Signal,
}

impl Lifetime {
    pub fn begin() -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = |kind| runtime.block_on(async { signal(kind) });
        _ = handle(FILE_TOO_LARGE)?;
        let (hangup, user) = (handle(SignalKind::hangup())?, handle(SignalKind::user_defined1())?);
        Ok(Self { runtime, hangup, user })
    }

    /// Calls `reload` for each SIGHUP and SIGUSR1.
    pub fn run(
        self,
        server: Server,
        store: &Store,
        outage: &Outage,
        seconds: Option<u64>,
        reload: impl Fn(),
    ) -> Result<()> {
        let Self { runtime, mut hangup, mut user } = self;
        // Pingora would handle signals only some time after it has begun to serve.
        let handle = |kind| runtime.block_on(async { signal(kind) });
        let mut terminate = handle(SignalKind::terminate())?;
        let (mut interrupt, mut quit) =
            (handle(SignalKind::interrupt())?, handle(SignalKind::quit())?);
        let serving = thread::spawn(|| server.run(RunArgs { shutdown_signal: Box::new(Stop) }));

        let (began, limit) = (Instant::now(), seconds.map_or(Duration::MAX, Duration::from_secs));
        let mut goes_on_after = |pause: Duration| {
            runtime.block_on(async {
                tokio::select! {
                    _ = terminate.recv() => return false,
                    _ = interrupt.recv() => return false,
                    _ = quit.recv() => return false,
                    () = sleep(limit.saturating_sub(began.elapsed())) => return false,
                    _ = hangup.recv() => reload(),
                    _ = user.recv() => reload(),
                    () = sleep(pause) => {}
                }
                true
            })
        };
        let mut pause = SAVE_EVERY;
        while goes_on_after(pause) {
            ensure!(!serving.is_finished(), "the server has failed");
            let start = Instant::now();
            store.maintain();
            outage.forget_old_failures();
            pause = SAVE_EVERY.max(start.elapsed() * SAVE_SHARE);
        }
        stop(store)
    }
}

fn stop(store: &Store) -> Result<()> {
    STOP.notify_one();
    let start = Instant::now();
    thread::sleep(POLL);
    while IN_FLIGHT.load(SeqCst) > 0 && start.elapsed() < DRAIN_TIMEOUT {
        thread::sleep(POLL);
    }
    store.save()
}
