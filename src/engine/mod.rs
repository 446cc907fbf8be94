//! The cache's decisions without its values, for a caller that has its own store.
//!
//! An engine is a cache whose values are sizes and deadlines. It hands evicted keys back to the call
//! that evicted them, where a cache would tell its listener.

mod builder;
mod counting;
mod decision;
mod life;
mod object;
#[cfg(feature = "pingora")]
mod steps;

use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use equivalent::Equivalent;

pub use builder::EngineBuilder;
pub use decision::Decision;
#[cfg(feature = "pingora")]
pub(crate) use steps::{Gate, Pass};

use object::Object;

use crate::cache::Cache;
use crate::model::Traffic;
use crate::policy::Policy;
use crate::shard::{Deadline, NEVER, Part};
use crate::store::{Admission, Deferred, Write, removal};
use crate::telemetry::{Cause, Series, Stats};
use crate::tuner::Advice;

/// Decides what a store should keep, and holds only keys and sizes.
///
/// It admits, evicts, predicts, tunes and publishes metrics exactly as a [`Cache`] with a weigher
/// does. A store that obeys every [`Decision`] stays within the capacity. Threads may share an
/// engine; if they race on one key, their writes and deletions can reach the store in another
/// order than the decisions were made, so a store must tolerate a hit on an object that it lacks.
///
/// ```
/// use std::collections::HashMap;
/// use checache::Engine;
///
/// let engine = Engine::new(1000);
/// let mut store = HashMap::new();
/// for url in ["/a", "/b", "/a", "/c", "/c", "/c"] {
///     let body = vec![0_u8; 400];
///     let decision = engine.request(url, body.len() as u64);
///     for (victim, _size) in decision.victims() {
///         store.remove(victim);
///     }
///     if decision.should_store() {
///         store.insert(url, body);
///     }
/// }
/// assert_eq!(store.values().map(Vec::len).sum::<usize>() as u64, engine.weight());
/// ```
pub struct Engine<K> {
    cache: Cache<K, Object>,
    lost: Option<Lost<K>>,
    /// Whether any object was given a lifetime. Until then, no call reads the clock.
    has_lives: AtomicBool,
}

/// Takes the objects whose room has gone to other members of a pool.
type Lost<K> = Box<dyn Fn() -> Vec<(K, u64)> + Send + Sync + UnwindSafe + RefUnwindSafe>;

impl<K: Hash + Eq> Engine<K> {
    /// Reports a request for an object of a known size: a [`lookup`](Self::lookup) and, on a miss,
    /// an [`offer`](Self::offer). An object whose size has changed is offered again.
    pub fn request(&self, key: K, size: u64) -> Decision<K> {
        self.request_object(key, Object::new(size, NEVER))
    }

    /// Like [`request`](Self::request), for an object that is fresh for `ttl` from when it is fetched.
    ///
    /// A request for an expired object is a miss, and its decision is to store the object again.
    /// Until then the object keeps its room and its place, so the store can validate it or serve it
    /// stale. The predictions allow for both.
    ///
    /// ```
    /// use std::time::Duration;
    /// use checache::{Engine, ManualClock};
    ///
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let engine = Engine::builder().capacity(1 << 30).clock(&clock).build()?;
    /// assert!(engine.request_with_ttl("/news", 5120, minute).should_store());
    /// assert!(engine.request_with_ttl("/news", 5120, minute).is_hit());
    /// clock.advance(minute);
    /// assert!(engine.request_with_ttl("/news", 5120, minute).should_store());
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn request_with_ttl(&self, key: K, size: u64, ttl: Duration) -> Decision<K> {
        self.request_object(key, Object::new(size, self.deadline_after(ttl)))
    }

    fn request_object(&self, key: K, object: Object) -> Decision<K> {
        let hash = self.cache.hash(&key);
        match self.look_up(hash, &key, Some(object.size)) {
            Some(known) if known == object.size => Decision::new(None, Vec::new()),
            _ => self.write(hash, key, object, |_| {}),
        }
    }

    /// Reports a request whose size is not known yet, and returns the size if the store should
    /// have the object, and it has not expired. If not, [`offer`](Self::offer) it once it is fetched.
    ///
    /// ```
    /// let engine = checache::Engine::new(1 << 30);
    /// assert_eq!(engine.lookup("/logo"), None);
    /// assert!(engine.offer("/logo".to_string(), 5120).should_store());
    /// assert_eq!(engine.lookup("/logo"), Some(5120));
    /// ```
    pub fn lookup<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<u64> {
        self.look_up(self.cache.hash(key), key, None)
    }

    /// Asks whether to store an object. It is not a request. An object that is held already takes
    /// the new size; if that is over the capacity, it is among the victims.
    pub fn offer(&self, key: K, size: u64) -> Decision<K> {
        self.write(self.cache.hash(&key), key, Object::new(size, NEVER), |_| {})
    }

    /// Like [`offer`](Self::offer), for an object that is fresh for `ttl`. See
    /// [`request_with_ttl`](Self::request_with_ttl).
    pub fn offer_with_ttl(&self, key: K, size: u64, ttl: Duration) -> Decision<K> {
        let object = Object::new(size, self.deadline_after(ttl));
        self.write(self.cache.hash(&key), key, object, |_| {})
    }

    /// Like [`offer`](Self::offer), but without asking the policy: for objects that the store
    /// held before the engine started. Only an object over the capacity is refused.
    pub fn force(&self, key: K, size: u64) -> Decision<K> {
        let object = Object::new(size, NEVER);
        self.write(self.cache.hash(&key), key, object, |write| write.force_into(Part::Main))
    }

    /// The size of an object that the store should have, expired or not. It is not a request.
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<u64> {
        self.cache.peek(key).map(|object| object.size)
    }

    /// Reports that the store dropped an object by itself, and returns the size that it had.
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<u64> {
        self.cache.remove(key).map(|object| object.size)
    }

    fn write(
        &self,
        hash: u64,
        key: K,
        object: Object,
        adjust: impl FnOnce(&mut Write<K, Object>),
    ) -> Decision<K> {
        let mut write = Write::new(hash, Some(key), object);
        adjust(&mut write);
        self.decide(write, object.expires, |write| Some(write.insert(self.cache.store())))
    }

    /// `place` gives `None` if it withdraws the write.
    fn decide(
        &self,
        mut write: Write<K, Object>,
        expires: u64,
        place: impl FnOnce(&mut Write<K, Object>) -> Option<Admission>,
    ) -> Decision<K> {
        write.prepare(self.cache.store(), None);
        let admission = place(&mut write);
        let mut victims =
            self.victims(write.take_deferred(), admission.is_some_and(Admission::is_stored));
        victims
            .extend(self.take_victims().into_iter().filter(|it| !self.cache.contains_key(&it.0)));
        // Only the model learns of the deadline. A shard that knew it would sweep the entry out.
        write.metadata.now = self.now();
        write.metadata.deadline = Deadline { expiry: expires, ..Deadline::NONE };
        write.report(self.cache.store());
        Decision::new(admission, victims)
    }
}

impl<K> Engine<K> {
    /// What the store must delete. An object that was stored over its older self is not that.
    fn victims(&self, deferred: Deferred<K, Object>, stored: bool) -> Vec<(K, u64)> {
        let mut victims = Vec::new();
        deferred.finish(self.cache.store().status(), |(key, Object { size, .. }, cause)| {
            if !(stored && cause == Cause::Replaced) {
                victims.push((key, size));
            }
        });
        victims
    }

    /// The number of objects.
    pub fn len(&self) -> usize {
        self.cache.len()
    }

    /// Whether [`len`](Self::len) is 0.
    pub fn is_empty(&self) -> bool {
        self.cache.is_empty()
    }

    /// The total size of the objects.
    pub fn weight(&self) -> u64 {
        self.cache.weight()
    }

    /// The most total size. An object of size 0 takes 1 of it.
    pub fn capacity(&self) -> u64 {
        self.cache.capacity()
    }

    /// Changes the capacity, and returns the objects that no longer fit, with their sizes.
    #[must_use = "the store must delete the victims"]
    pub fn set_capacity(&self, capacity: u64) -> Vec<(K, u64)> {
        let mut victims = self.victims(removal::set_capacity(self.cache.store(), capacity), false);
        victims.append(&mut self.take_victims());
        victims
    }

    /// The objects whose room has gone to other members of the engine's [pool](EngineBuilder::pool)
    /// since its last write. A store that is seldom written should ask now and then.
    #[must_use = "the store must delete the victims"]
    pub fn take_victims(&self) -> Vec<(K, u64)> {
        self.lost.as_ref().map(|take| take()).unwrap_or_default()
    }

    /// Changes the policy, and evicts nothing.
    pub fn set_policy(&self, policy: Policy) {
        self.cache.set_policy(policy);
    }

    /// See [`Cache::stats`].
    pub fn stats(&self) -> Stats {
        self.cache.stats()
    }

    /// See [`Cache::advice`].
    pub fn advice(&self) -> Advice {
        self.cache.advice()
    }

    /// See [`Cache::hot_keys`].
    pub fn hot_keys(&self, most: usize) -> Vec<(K, f64)>
    where
        K: Clone,
    {
        self.cache.hot_keys(most)
    }

    /// See [`Cache::visit_series`].
    pub fn visit_series(&self, visit: impl FnMut(&Series)) {
        self.cache.visit_series(visit);
    }

    /// See [`Cache::register_with`].
    #[cfg(feature = "opentelemetry")]
    pub fn register_with(&self, meter: &opentelemetry::metrics::Meter) {
        self.cache.register_with(meter);
    }

    /// See [`Cache::traffic`].
    pub fn traffic(&self) -> Option<Traffic> {
        self.cache.traffic()
    }
}

impl<K> fmt::Debug for Engine<K> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Engine").field(&self.cache).finish()
    }
}
