//! The ways to make an engine: `Engine::new`, and a builder with those options of a cache that make
//! sense without values.

use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError};

use super::object::Object;
use super::{Engine, Lost};
use crate::cache::{Builder, Cache};
use crate::error::BuildError;
use crate::policy::{Objective, Policy};
use crate::pool::Pool;
use crate::store::ManualClock;
use crate::telemetry::Cause;

/// Configures an [`Engine`]. Only a capacity or a pool is required.
///
/// ```
/// use checache::Engine;
///
/// let engine: Engine<String> =
///     Engine::builder().capacity(1 << 30).policy("k-lru:2".parse()?).name("disk").build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct EngineBuilder<K>(Builder<K, Object>, Option<Lost<K>>);

impl<K: Hash + Eq> Engine<K> {
    /// An engine for a store whose sizes add up to at most `capacity`, under the policy `auto`.
    pub fn new(capacity: u64) -> Self {
        Self::builder().capacity(capacity).build().expect("the default options are valid")
    }
}

impl<K> Engine<K> {
    /// Starts an engine with a name or another policy.
    pub fn builder() -> EngineBuilder<K> {
        EngineBuilder::new()
    }
}

impl<K> EngineBuilder<K> {
    fn new() -> Self {
        Self(Cache::builder().for_engine(0.0), None)
    }

    /// The most total size, in the unit of the sizes that are reported.
    pub fn capacity(self, capacity: u64) -> Self {
        Self(self.0.capacity(capacity), self.1)
    }

    /// See [`Builder::pool`]. The objects that the engine loses to other members are among the victims
    /// of its next write, or of [`Engine::take_victims`].
    pub fn pool(self, pool: &Pool) -> Self
    where
        K: Send + Sync + 'static,
    {
        let lost = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&lost);
        let keep = move |key, Object { size, .. }, cause| {
            if cause == Cause::Capacity {
                shared.lock().unwrap_or_else(PoisonError::into_inner).push((key, size));
            }
        };
        let take =
            move || std::mem::take(&mut *lost.lock().unwrap_or_else(PoisonError::into_inner));
        Self(self.0.pool(pool).on_evict(keep), Some(Box::new(take)))
    }

    /// See [`Builder::min_capacity`].
    pub fn min_capacity(self, floor: u64) -> Self {
        Self(self.0.min_capacity(floor), self.1)
    }

    /// See [`Builder::policy`].
    pub fn policy(self, policy: Policy) -> Self {
        Self(self.0.policy(policy), self.1)
    }

    /// What a policy that tunes is to save: requests, bytes or, by default, [both](Objective::Balanced).
    pub fn objective(self, objective: Objective) -> Self {
        Self(self.0.objective(objective), self.1)
    }

    /// What storing an object costs, as a part of what missing it does: for a store on flash, which
    /// writes wear out. Above the default of 0, `auto` may refuse an object until it has been
    /// requested enough.
    pub fn write_cost(self, cost: f64) -> Self {
        Self(self.0.for_engine(cost), self.1)
    }

    /// See [`Builder::name`].
    pub fn name(self, name: impl Into<String>) -> Self {
        Self(self.0.name(name), self.1)
    }

    /// See [`Builder::shards`].
    pub fn shards(self, shards: usize) -> Self {
        Self(self.0.shards(shards), self.1)
    }

    /// See [`Builder::seed`].
    pub fn seed(self, seed: u64) -> Self {
        Self(self.0.seed(seed), self.1)
    }

    /// See [`Builder::clock`].
    pub fn clock(self, clock: &ManualClock) -> Self {
        Self(self.0.clock(clock), self.1)
    }

    /// Makes the engine.
    pub fn build(self) -> Result<Engine<K>, BuildError>
    where
        K: Hash + Eq,
    {
        let cache = self.0.weigher(|_, object| object.size).build_scoped()?;
        Ok(Engine { cache, lost: self.1, has_lives: false.into() })
    }
}

impl<K> fmt::Debug for EngineBuilder<K> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("EngineBuilder").field(&self.0).finish()
    }
}
