//! The options of a cache that make sense without values.

use std::fmt;
use std::hash::Hash;

use super::Engine;
use crate::cache::{BuildError, Builder, Cache};
use crate::policy::Policy;

/// Configures an [`Engine`]. Only the capacity is required.
///
/// ```
/// use checache::Engine;
///
/// let engine: Engine<String> =
///     Engine::builder().capacity(1 << 30).policy("k-lru:2".parse()?).name("disk").build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct EngineBuilder<K>(Builder<K, u64>);

impl<K> EngineBuilder<K> {
    pub(super) fn new() -> Self {
        Self(Cache::builder())
    }

    /// The most total size, in the unit of the sizes that are reported.
    pub fn capacity(self, capacity: u64) -> Self {
        Self(self.0.capacity(capacity))
    }

    /// See [`Builder::policy`].
    pub fn policy(self, policy: Policy) -> Self {
        Self(self.0.policy(policy))
    }

    /// See [`Builder::name`].
    pub fn name(self, name: impl Into<String>) -> Self {
        Self(self.0.name(name))
    }

    /// See [`Builder::shards`].
    pub fn shards(self, shards: usize) -> Self {
        Self(self.0.shards(shards))
    }

    /// See [`Builder::seed`].
    pub fn seed(self, seed: u64) -> Self {
        Self(self.0.seed(seed))
    }

    /// Makes the engine.
    pub fn build(self) -> Result<Engine<K>, BuildError>
    where
        K: Hash + Eq + Send + Sync + 'static,
    {
        Ok(Engine { cache: self.0.weigher(|_, &size| size).build()? })
    }
}

impl<K> fmt::Debug for EngineBuilder<K> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("EngineBuilder").field(&self.0).finish()
    }
}
