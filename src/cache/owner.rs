//! What ends with a cache's last handle: its background thread and its metrics.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::store::{Status, Store, sweep};
use crate::telemetry::{Monitored, Registration};

/// How long the background thread sleeps when nothing wakes it.
const IDLE: Duration = Duration::from_millis(100);

pub(super) struct Owner {
    status: Arc<Status>,
    background: Option<(JoinHandle<()>, Arc<AtomicBool>)>,
    registration: Option<Registration>,
}

impl Owner {
    pub(super) fn new(status: &Arc<Status>) -> Self {
        let registration = Some(Registration::new(Arc::clone(status) as _));
        Self { status: Arc::clone(status), background: None, registration }
    }

    pub(super) fn start_thread<K, V>(&mut self, store: &Arc<Store<K, V>>) -> io::Result<()>
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        let stop = Arc::new(AtomicBool::new(false));
        let (store, stopped) = (Arc::clone(store), Arc::clone(&stop));
        let thread = thread::Builder::new().name("checache".into()).spawn(move || {
            while !stopped.load(Relaxed) {
                // The panic hook reports a listener's panic, and the work must go on.
                let _ = catch_unwind(AssertUnwindSafe(|| {
                    sweep::all(&store);
                    store.status().monitor().work(&**store.status());
                }));
                thread::park_timeout(IDLE);
            }
        })?;
        self.status.monitor().background().set(thread.thread().clone());
        self.background = Some((thread, stop));
        Ok(())
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.status.monitor().background().is_lost() {
            // The thread cannot be joined, and may have been holding the monitor's locks.
            return std::mem::forget(self.background.take());
        }
        if let Some((thread, stop)) = self.background.take() {
            stop.store(true, Relaxed);
            thread.thread().unpark();
            // A listener on that thread may have held the last handle.
            if thread.thread().id() != thread::current().id() {
                let _ = thread.join();
            }
        }
        self.registration = None;
        self.status.budget().loan().inspect(|loan| loan.lender.leave());
        self.status.monitor().retire(&*self.status);
    }
}
