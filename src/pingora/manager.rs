//! Pingora's three traits on one engine.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;
use pingora_cache::admission::{AdmissionPolicy, Decision};
use pingora_cache::eviction::EvictionManager;
use pingora_cache::lock::CacheKeyLockImpl;
use pingora_cache::predictor::{CacheablePredictor, Predictor};
use pingora_cache::{CacheEntryKey, CacheEntryKeyRef, CacheKey, HttpCache, NoCacheReason, Storage};
use pingora_error::{ErrorType, OrErr, Result};

use super::key::Key;
use super::passes::Passes;
use super::state;
use super::surplus::Surplus;
use super::variants::Variants;
use crate::engine::{Decision as Verdict, Engine, Gate, Pass};
use crate::policy::Policy;
use crate::shard::NEVER;
use crate::store::nanoseconds;
use crate::telemetry::Stats;
use crate::tuner::Advice;

/// The URLs remembered as uncacheable: this many shards, of this many each.
const PREDICTOR_SHARDS: usize = 32;
const PREDICTOR_SHARD_URLS: usize = 1024;
/// Cuts the luck of sampling to about a quarter. Each more takes room in the policy's history.
const ALIASES: usize = 17;
/// An object is bulky if it takes more than one part in this many of the capacity.
const BULKY: u64 = 10;

/// Pingora's `AdmissionPolicy`, `EvictionManager` and `CacheablePredictor`, on an [`Engine`].
///
/// - A miss is deferred only by a full cache whose setting has no window, such as `k-lru:2`.
///   Deferred requests skip Pingora's cache lock, so they are not coalesced. `auto` defers none.
/// - An object that proves too large for the policy is its own victim in `admit`. One that no
///   miss announced, as after a refresh or a cache put, is admitted without asking the policy.
/// - Under a policy that tunes, an object over a tenth of the capacity evicts nothing at its first
///   miss. Unless there is room, it is its own victim too.
/// - A request for a stale object counts as a miss, and the predictions allow for each object's
///   `fresh_until`.
/// - A request for a URL that was last uncacheable is a miss that skips the cache and its lock.
/// - A URL's other variants leave with its first, since Pingora can no longer reach them.
/// - `save` writes the setting and the objects, in order, to `checache.state`, atomically.
///   `load` of a directory without that file loads nothing. A damaged file is an error, and
///   changes neither the file nor the manager.
///
/// Pingora asks about a miss before its size is known, and reports an object after it is written.
/// A storage that wants to ask in between does not hand the manager to Pingora. It reports each
/// request itself, once, with `access`, [`request_until`](Self::request_until),
/// [`ask_until`](Self::ask_until) or [`pass_sized`](Self::pass_sized).
pub struct Manager {
    engine: Engine<Key>,
    passes: Passes,
    /// The objects whose size is not to be held against them at their next admission.
    cleared: Passes,
    surplus: Surplus,
    variants: Option<Variants>,
    uncacheable: Predictor<PREDICTOR_SHARDS>,
    /// Makes reading a size, or the capacity, and changing it one step.
    resizing: Mutex<()>,
    /// In nanoseconds.
    last_ttl: AtomicU64,
    passed: AtomicUsize,
    evicted_items: AtomicUsize,
    evicted_size: AtomicUsize,
}

impl Manager {
    /// A manager with the engine's capacity in bytes, its policy and its name.
    pub fn new(engine: Engine<Key>) -> Self {
        Self {
            engine,
            passes: Passes::new(),
            cleared: Passes::new(),
            surplus: Surplus::default(),
            variants: Some(Variants::default()),
            uncacheable: Predictor::new(PREDICTOR_SHARD_URLS, None),
            resizing: Mutex::new(()),
            last_ttl: AtomicU64::new(NEVER),
            passed: AtomicUsize::new(0),
            evicted_items: AtomicUsize::new(0),
            evicted_size: AtomicUsize::new(0),
        }
    }

    /// For a storage that finds each variant without the first. Variants then leave one by one.
    #[must_use]
    pub fn with_independent_variants(self) -> Self {
        Self { variants: None, ..self }
    }

    /// Enables a request's cache, with this manager in all of its roles. Call it in
    /// `request_cache_filter`.
    ///
    /// For Pingora's other options, call `HttpCache::enable` and then `set_admission_policy`
    /// yourself. Without the second, the engine sees no misses.
    pub fn enable(
        &'static self,
        cache: &mut HttpCache,
        storage: &'static (dyn Storage + Sync),
        lock: Option<&'static CacheKeyLockImpl>,
    ) {
        cache.enable(storage, Some(self), Some(self), lock, None);
        cache.set_admission_policy(self);
    }

    /// Counts a miss on an object that the storage lacks, and asks whether to write it.
    ///
    /// Returns what must leave the storage, as `admit` does. If the object is among that, it is
    /// refused. If it is not, and the write fails, `remove` it.
    pub fn request(&self, item: CacheEntryKey, size: usize) -> Vec<CacheEntryKey> {
        self.fetched(Key(item), size as u64, NEVER)
    }

    /// Like [`request`](Self::request), for an object that expires. Call it also when a stale
    /// object has been replaced or validated, with its new size and time.
    pub fn request_until(
        &self,
        item: CacheEntryKey,
        size: usize,
        fresh_until: SystemTime,
    ) -> Vec<CacheEntryKey> {
        self.fetched(Key(item), size as u64, self.engine.deadline_at(fresh_until))
    }

    fn fetched(&self, key: Key, size: u64, expires: u64) -> Vec<CacheEntryKey> {
        self.surplus.remove(&key);
        let verdict = self.engine.fetched(key.clone(), size, expires);
        self.evict(self.settle(key, size, verdict))
    }

    /// Like [`request`](Self::request), but evicts nothing, and returns whether to write the object.
    ///
    /// Use it for a large object, whose fetch may never end. `admit` it once it is complete.
    pub fn ask(&self, item: &CacheEntryKey, size: usize) -> bool {
        self.asked(item, size as u64, NEVER)
    }

    /// Like [`ask`](Self::ask), for an object that expires.
    pub fn ask_until(&self, item: &CacheEntryKey, size: usize, fresh_until: SystemTime) -> bool {
        self.asked(item, size as u64, self.engine.deadline_at(fresh_until))
    }

    fn asked(&self, item: &CacheEntryKey, size: u64, expires: u64) -> bool {
        let hash = self.engine.hash(item.key());
        let Gate::Open(pass) = self.engine.missed(hash, Some(size), expires) else { return false };
        self.passes.issue(hash, pass);
        self.cleared.issue(hash, pass);
        true
    }

    /// Evicts at least this many bytes, or else everything, for a storage that has run out of room
    /// below the capacity. Returns what must leave it.
    pub fn shed(&self, bytes: usize) -> Vec<CacheEntryKey> {
        let _resizing = self.resizing.lock();
        let capacity = self.engine.capacity();
        let mut victims =
            self.engine.set_capacity(self.engine.weight().saturating_sub(bytes as u64));
        victims.extend(self.engine.set_capacity(capacity));
        self.evict(self.with_orphans(victims))
    }

    /// Counts a miss whose response will not be stored.
    pub fn pass(&self, item: &CacheEntryKey) {
        self.pass_sized(item, self.engine.peek(&Key(item.clone())).unwrap_or(0) as usize);
    }

    /// Like [`pass`](Self::pass), and counts the response's bytes as missed.
    pub fn pass_sized(&self, item: &CacheEntryKey, size: usize) {
        let key = Key(item.clone());
        self.engine.touch(&key);
        self.engine.pass(&self.alias(key), size as u64);
    }

    /// Like `load`, for a storage that has listed what it holds, oldest first, with the sizes.
    ///
    /// After a crash the saved state is behind. Objects that have left since are skipped. Those that
    /// came since are the next victims, as nothing speaks for them. Returns what does not fit. It
    /// blocks on the file.
    pub fn restore(
        &self,
        directory: &Path,
        held: &[(CacheEntryKey, usize)],
    ) -> Result<Vec<CacheEntryKey>> {
        let saved = state::load(directory)?;
        saved.setting.into_iter().for_each(|setting| self.engine.resume(setting));
        let mut sizes: HashMap<_, _> = held.iter().map(|(key, size)| (key, *size)).collect();
        let known = saved.objects.iter().filter_map(|(key, _)| sizes.remove_entry(&key.0));
        let known: Vec<_> = known.collect();
        let newcomers = held.iter().filter_map(|(key, _)| sizes.remove_entry(key));
        for (key, size) in newcomers.chain(known) {
            self.track(&Key(key.clone()), size as u64, NEVER);
        }
        Ok(self.evict(Vec::new()))
    }

    /// Changes the capacity. What no longer fits is evicted with the next admission.
    pub fn set_capacity(&self, capacity: u64) {
        let _resizing = self.resizing.lock();
        self.surplus.add(self.with_orphans(self.engine.set_capacity(capacity)));
    }

    /// Changes the policy, and evicts nothing.
    pub fn set_policy(&self, policy: Policy) {
        self.engine.set_policy(policy);
    }

    /// See [`Cache::stats`](crate::Cache::stats).
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// See [`Cache::advice`](crate::Cache::advice).
    pub fn advice(&self) -> Advice {
        self.engine.advice()
    }

    /// Tells the engine of an object that is in the storage, and returns what must leave it.
    fn place(&self, key: Key, size: u64, expires: u64, asks: bool) -> Vec<(Key, u64)> {
        let hash = self.engine.hash(&key);
        let pass = match asks.then(|| self.passes.redeem(hash)).flatten() {
            Some(pass) if self.cleared.redeem(hash).is_some() => pass,
            Some(pass) if self.must_ask_twice(&key, size) => {
                self.cleared.issue(hash, pass);
                self.engine.refuse(hash, size, expires);
                return self.with_orphans(vec![(key, size)]);
            }
            Some(pass) => self.engine.review(pass, size),
            None => Pass::Forced,
        };
        let verdict = self.engine.offer_with(pass, key.clone(), size, expires);
        self.settle(key, size, verdict)
    }

    /// A policy that tunes may admit everything for now, but one request must not empty the cache.
    fn must_ask_twice(&self, key: &Key, size: u64) -> bool {
        size > self.engine.capacity() / BULKY
            && self.engine.weight().saturating_add(size) > self.engine.capacity()
            && self.engine.tunes()
            && self.engine.peek(key).is_none()
    }

    /// What must leave the storage after a verdict: the object itself, if it was refused.
    fn settle(&self, key: Key, size: u64, verdict: Verdict<Key>) -> Vec<(Key, u64)> {
        let stays = verdict.should_store() || verdict.is_hit();
        let mut victims = verdict.into_victims();
        if stays {
            self.variants.iter().for_each(|variants| variants.add(&key));
        } else {
            victims.retain(|(victim, _)| *victim != key);
            victims.push((key, size));
        }
        self.with_orphans(victims)
    }

    /// Adds the variants that are lost with these objects.
    fn with_orphans(&self, mut victims: Vec<(Key, u64)>) -> Vec<(Key, u64)> {
        let orphans: Vec<_> = victims.iter().flat_map(|(key, _)| self.orphans_of(key)).collect();
        victims.extend(orphans);
        victims
    }

    fn orphans_of(&self, key: &Key) -> impl Iterator<Item = (Key, u64)> {
        let lost = self.variants.iter().flat_map(|variants| variants.remove(key));
        lost.filter_map(|variant| self.engine.remove(&variant).map(|size| (variant, size)))
    }

    /// Counts these victims and those that were waiting, and hands them over.
    fn evict(&self, newer: Vec<(Key, u64)>) -> Vec<CacheEntryKey> {
        let mut victims = self.surplus.take();
        victims.extend(newer);
        self.evicted_items.fetch_add(victims.len(), Relaxed);
        let freed =
            victims.iter().fold(0, |sum: usize, (_, size)| sum.wrapping_add(*size as usize));
        self.evicted_size.fetch_add(freed, Relaxed);
        victims.into_iter().map(|(key, _)| key.0).collect()
    }

    /// One of several names that no object has, in turn.
    ///
    /// The model samples keys, which is exact enough because popular keys hit. A popular key that
    /// always misses would move the prediction by points, as it was sampled or not.
    fn alias(&self, key: Key) -> Key {
        let mut key = key.0.into_key();
        let turn = self.passed.fetch_add(1, Relaxed) % ALIASES;
        key.variance.get_or_insert_default()[0] ^= turn as u8 + 1;
        Key(CacheEntryKey::key_only(key))
    }

    /// Tracks an object without evicting, and returns whether it was tracked before.
    fn track(&self, key: &Key, size: u64, expires: u64) -> bool {
        if self.engine.peek(key).is_some() {
            return true;
        }
        let waiting = self.surplus.remove(key);
        self.surplus.add(self.place(key.clone(), waiting.unwrap_or(size), expires, false));
        waiting.is_some()
    }
}

impl AdmissionPolicy for Manager {
    /// The engine keeps no count for a key, so `observed` is always 1: this request.
    fn observe(&self, key: &CacheKey) -> Decision {
        let hash = self.engine.hash(&key.to_compact());
        // Pingora reports nothing more of a deferred miss, so the model takes it to live as long as
        // the last object that was admitted.
        let expires = self.engine.deadline_after(Duration::from_nanos(self.last_ttl.load(Relaxed)));
        match self.engine.missed(hash, None, expires) {
            Gate::Open(pass) => {
                self.passes.issue(hash, pass);
                Decision::Ready { observed: 1 }
            }
            Gate::Closed => Decision::Defer { observed: 1 },
        }
    }
}

impl CacheablePredictor for Manager {
    /// Pingora asks once for each request, and reports nothing more of one that it lets bypass.
    fn cacheable_prediction(&self, key: &CacheKey) -> bool {
        if self.uncacheable.cacheable_prediction(key) {
            return true;
        }
        // One odd response must not hide what is stored under its URL.
        let item = CacheEntryKey::key_only(key.to_compact());
        let is_held = self.peek(&item);
        if !is_held {
            self.pass(&item);
        }
        is_held
    }

    fn predicted_uncacheable_reason(&self, key: &CacheKey) -> Option<NoCacheReason> {
        self.uncacheable.predicted_uncacheable_reason(key)
    }

    fn mark_cacheable(&self, key: &CacheKey) -> bool {
        self.uncacheable.mark_cacheable(key)
    }

    fn mark_uncacheable(&self, key: &CacheKey, reason: NoCacheReason) -> Option<bool> {
        let marked = self.uncacheable.mark_uncacheable(key, reason);
        let item = Key(CacheEntryKey::key_only(key.to_compact()));
        // The model has stored it on the word of a deferred miss, and would go on predicting hits.
        if marked.is_some() && self.engine.peek(&item).is_none() {
            self.engine.remove(&item);
        }
        marked
    }
}

#[async_trait]
impl EvictionManager for Manager {
    fn total_size(&self) -> usize {
        self.engine.weight().saturating_add(self.surplus.size()) as usize
    }

    fn total_items(&self) -> usize {
        self.engine.len() + self.surplus.len() as usize
    }

    fn evicted_size(&self) -> usize {
        self.evicted_size.load(Relaxed)
    }

    fn evicted_items(&self) -> usize {
        self.evicted_items.load(Relaxed)
    }

    fn admit(
        &self,
        item: CacheEntryKey,
        size: usize,
        fresh_until: SystemTime,
    ) -> Vec<CacheEntryKey> {
        let (key, expires) = (Key(item), self.engine.deadline_at(fresh_until));
        let ttl = fresh_until.duration_since(SystemTime::now()).unwrap_or_default();
        self.last_ttl.store(nanoseconds(ttl), Relaxed);
        self.surplus.remove(&key);
        self.evict(self.place(key, size as u64, expires, true))
    }

    fn increment_weight(
        &self,
        item: &CacheEntryKey,
        delta: usize,
        max_weight: Option<usize>,
    ) -> Vec<CacheEntryKey> {
        let key = Key(item.clone());
        let _resizing = self.resizing.lock();
        let held = self.engine.peek(&key);
        let old = held.or_else(|| self.surplus.remove(&key)).unwrap_or(0) as usize;
        let size = old.saturating_add(delta).min(max_weight.unwrap_or(usize::MAX)).max(old).max(1);
        match held {
            Some(_) => self.evict(self.with_orphans(self.engine.reweigh(key, size as u64))),
            None => self.evict(self.place(key, size as u64, NEVER, true)),
        }
    }

    fn remove(&self, item: CacheEntryKeyRef<'_>) {
        let key = Key(CacheEntryKey::from_entry_id(item.key().clone(), item.entry_id()));
        self.engine.remove(&key);
        self.surplus.remove(&key);
        self.surplus.add(self.orphans_of(&key).collect());
    }

    fn access(&self, item: &CacheEntryKey, size: usize, fresh_until: SystemTime) -> bool {
        let (key, expires) = (Key(item.clone()), self.engine.deadline_at(fresh_until));
        let known = self.track(&key, size as u64, expires);
        self.engine.found(&key, size as u64, expires, SystemTime::now() <= fresh_until);
        known
    }

    fn peek(&self, item: &CacheEntryKey) -> bool {
        let key = Key(item.clone());
        self.engine.peek(&key).is_some() || self.surplus.contains(&key)
    }

    async fn save(&self, dir_path: &str) -> Result<()> {
        let mut objects = self.surplus.to_vec();
        objects.extend(self.engine.in_order());
        let state = state::State { setting: Some(self.stats().setting()), objects };
        let directory = PathBuf::from(dir_path);
        off_the_runtime(move || state::save(&directory, &state)).await
    }

    async fn load(&self, dir_path: &str) -> Result<()> {
        let directory = PathBuf::from(dir_path);
        let saved = off_the_runtime(move || state::load(&directory)).await?;
        saved.setting.into_iter().for_each(|setting| self.engine.resume(setting));
        for (key, size) in saved.objects {
            self.track(&key, size, NEVER);
        }
        Ok(())
    }
}

/// Runs file work on Tokio's blocking threads or, with no runtime, here.
async fn off_the_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let Ok(runtime) = tokio::runtime::Handle::try_current() else { return work() };
    let done = runtime.spawn_blocking(work).await;
    done.or_err(ErrorType::InternalError, "the work on the cache's state file was cancelled")?
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Manager").field("engine", &self.engine).finish_non_exhaustive()
    }
}
