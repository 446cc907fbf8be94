//! The objects that are being fetched into the store, and those for which that has just failed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::name::Name;

/// How long a failure keeps requests from waiting for the object, or fetching it behind a range.
const SETBACK: Duration = Duration::from_secs(10);

/// The latest fill of an object.
#[derive(Clone, Copy, PartialEq)]
pub enum Fill {
    /// It began this long ago.
    Running(Duration),
    Failed,
}

struct Entry {
    id: u64,
    since: Instant,
    has_failed: bool,
}

#[derive(Default)]
pub(super) struct Fills(Mutex<HashMap<Name, Entry>>);

impl Fills {
    pub fn get(&self, name: Name) -> Option<Fill> {
        let describe = |entry: &Entry| match entry.has_failed {
            true => Fill::Failed,
            false => Fill::Running(entry.since.elapsed()),
        };
        self.0.lock().get(&name).map(describe)
    }

    /// Returns false if another began less than `head_start` ago. An older one may be held up by a
    /// slow client, so this one races it.
    pub fn begin(&self, name: Name, id: u64, head_start: Duration) -> bool {
        let mut fills = self.0.lock();
        let is_taken =
            fills.get(&name).is_some_and(|it| !it.has_failed && it.since.elapsed() < head_start);
        if !is_taken {
            fills.insert(name, Entry { id, since: Instant::now(), has_failed: false });
        }
        !is_taken
    }

    pub fn fail(&self, name: Name, id: u64) {
        if let Some(entry) = self.0.lock().get_mut(&name).filter(|entry| entry.id == id) {
            (entry.since, entry.has_failed) = (Instant::now(), true);
        }
    }

    pub fn end(&self, name: Name, id: u64) {
        let mut fills = self.0.lock();
        if fills.get(&name).is_some_and(|entry| entry.id == id && !entry.has_failed) {
            fills.remove(&name);
        }
    }

    pub fn forget_old_failures(&self) {
        self.0.lock().retain(|_, entry| !entry.has_failed || entry.since.elapsed() < SETBACK);
    }
}
