//! Who decides what the store keeps.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use checache::pingora::Manager;
use pingora_cache::CacheEntryKey;
use pingora_cache::eviction::{EvictionManager, simple_lru};

use super::super::alarm;
use super::name::Name;

/// Keeps a hit at the very end of an object's life from being stale by the time that it is counted.
const MARGIN: Duration = Duration::from_millis(100);

/// Each call that returns keys returns those that must leave the store.
pub enum Evictor {
    Ours(Box<Manager>),
    /// Exact LRU, to compare with.
    Pingora(simple_lru::Manager),
}

/// The deadline of an object whose real one is not known, or not to count.
fn never() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 40)
}

impl Evictor {
    fn either(&self) -> &dyn EvictionManager {
        match self {
            Self::Ours(manager) => &**manager,
            Self::Pingora(lru) => lru,
        }
    }

    /// A copy that was served past its time, in an outage or at a client's wish, is a hit too.
    pub(super) fn hit(&self, key: &CacheEntryKey, size: usize, until: SystemTime) {
        let is_in_time = SystemTime::now() + MARGIN < until;
        self.either().access(key, size, if is_in_time { until } else { never() });
    }

    /// A miss of this many bytes that adds no object. `held` is the size of a stale one.
    pub(super) fn pass(&self, key: &CacheEntryKey, bytes: usize, held: Option<usize>) {
        match self {
            Self::Ours(manager) => manager.pass_sized(key, bytes),
            Self::Pingora(_) => held.into_iter().for_each(|size| self.hit(key, size, never())),
        }
    }

    /// A miss on an object that was fetched or validated. It is among the result if it is refused.
    pub(super) fn request(
        &self,
        key: CacheEntryKey,
        size: usize,
        until: SystemTime,
    ) -> Vec<CacheEntryKey> {
        match self {
            Self::Ours(manager) => manager.request_until(key, size, until),
            Self::Pingora(_) => self.admit(key, size, until),
        }
    }

    /// A miss on a new object that takes its room later, in `admit`. Returns whether to write it.
    pub(super) fn ask(&self, key: &CacheEntryKey, size: usize, until: SystemTime) -> bool {
        match self {
            Self::Ours(manager) => manager.ask_until(key, size, until),
            Self::Pingora(_) => true,
        }
    }

    /// Evicts this many bytes, though the capacity is not reached.
    pub(super) fn shed(&self, bytes: usize, capacity: usize) -> Vec<CacheEntryKey> {
        match self {
            Self::Ours(manager) => manager.shed(bytes),
            // It evicts only to admit, so it is given an object that no URL has.
            Self::Pingora(lru) => {
                let (ballast, kept) =
                    (Name::default().key(), lru.total_size().saturating_sub(bytes));
                let victims = self.admit(ballast.clone(), capacity.saturating_sub(kept), never());
                self.remove(&ballast);
                victims
            }
        }
    }

    pub(super) fn admit(
        &self,
        key: CacheEntryKey,
        size: usize,
        until: SystemTime,
    ) -> Vec<CacheEntryKey> {
        self.either().admit(key, size, until)
    }

    pub(super) fn grow(&self, key: &CacheEntryKey, by: usize) -> Vec<CacheEntryKey> {
        self.either().increment_weight(key, by, None)
    }

    pub(super) fn remove(&self, key: &CacheEntryKey) {
        self.either().remove(key.into());
    }

    /// Takes on the objects of an earlier run, given oldest first.
    pub(super) fn restore(
        &self,
        root: &Path,
        held: &[(CacheEntryKey, usize)],
    ) -> Vec<CacheEntryKey> {
        if let Self::Ours(manager) = self {
            match manager.restore(root, held) {
                Ok(victims) => return victims,
                Err(error) => alarm::warn(format_args!("tuning starts over:{error}")),
            }
        }
        held.iter().flat_map(|(key, size)| self.admit(key.clone(), *size, never())).collect()
    }

    /// The requests so far, and the objects that a save would list.
    pub(super) fn progress(&self) -> (u64, u64) {
        let Self::Ours(manager) = self else { return (0, 0) };
        let stats = manager.stats();
        (stats.requests(), stats.entries())
    }

    pub(super) fn save(&self, root: &Path) -> Result<()> {
        let Self::Ours(manager) = self else { return Ok(()) };
        let root = root.to_str().context("the name of the store is not UTF-8")?;
        Ok(tokio::runtime::Builder::new_current_thread().build()?.block_on(manager.save(root))?)
    }
}
