//! Connects a cache to its tuner and its exporter, and runs both in short slices on the calling
//! threads. This file feeds the tuner and passes on its choices. `reporting` has the methods that
//! read the statistics and publish them.
//!
//! Each call on the cache makes a quick test, which reads a few atomics and takes no lock. There
//! are two ways for a call to be picked:
//!
//! - Its key is *sampled*, by its hash or for its weight. The tuner gets every event of such a key.
//! - The call is *drawn* by chance, whatever its key. Drawn requests count towards the hot keys.
//!   Drawn calls also keep an estimate of the number of calls, and every few thousand calls one
//!   caller does the *upkeep*: it lets the tuner review the cache and the exporter publish.
//!
//! Sampled events wait in a bounded queue. A caller that finds a batch there works it off if the
//! tuner is free, and otherwise moves on, so no request waits for the tuner's lock. Requests that
//! find the queue full are counted, so that the model knows how many it has not seen. If the cache
//! has a background thread, callers wake it instead of doing the work.
//!
//! Locks are taken in this order: exporter, tuner, then the queue, the hot keys or whatever
//! [`Monitored`] takes.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU32 as Hint;

use super::background::Background;
use super::series::PoolStanding;
use super::{Counts, Exporter};
use crate::estimator::{self, Event, EventKind, HotKeys, is_heavy, is_sampled};
use crate::meter::Account;
use crate::model::Traffic;
use crate::policy::{Policy, Setting};
use crate::sync::{AtomicU64, Mutex, OwnLine, Relaxed};
use crate::tuner::{Advice, Interest, Losses, Options, Reading, SteadyState, Tuner};

/// Events that a caller works off at once: enough to spread the cost of the lock.
const BATCH: usize = if cfg!(checache_loom) { 2 } else { estimator::BATCH };
/// A cache of up to this capacity has batches of [`TINY_BATCH`], which take less memory.
const TINY: u64 = 32;
const TINY_BATCH: usize = if cfg!(checache_loom) { BATCH } else { 8 };
/// The most events in the queue. Callers keep it near one batch, unless the thread that holds the
/// tuner is preempted.
const QUEUE: usize = 8 * BATCH;
/// The most events in the queue if there is a background thread. The thread is woken when the queue
/// is a quarter full.
const BACKGROUND_QUEUE: usize = 256 * BATCH;
/// Under a memory budget, the background thread's queue takes at most one part in this many of the
/// bytes allowed to the tuner. It is never shorter than [`QUEUE`].
const QUEUE_SHARE: u64 = 16;
/// The approximate number of calls between two upkeeps.
const UPKEEP_CALLS: u32 = 8192;
/// The lowest draw threshold, which draws one call in [`UPKEEP_CALLS`]. Under loom it is 0 and
/// there is no upkeep, since which call did the upkeep would depend on the keys' hashes.
const UPKEEP_THRESHOLD: u32 = if cfg!(checache_loom) { 0 } else { u32::MAX / UPKEEP_CALLS };

/// A call's *draw*: a number that is spread evenly over all of `u32`, whatever the order of the
/// keys. The call is drawn if the number is below the monitor's draw threshold.
#[inline]
fn draw(hash: u64, count: u64) -> u32 {
    (hash.wrapping_add(count) as u32).wrapping_mul(0x9e37_79b9)
}

/// What a [`Monitor`] needs of its cache.
pub(crate) trait Monitored {
    fn monitor(&self) -> &Monitor;

    /// The counters that the tuner needs. Takes no lock.
    fn reading(&self) -> Reading;

    /// The other counters of the statistics. Takes no lock.
    fn counts(&self) -> Counts;

    /// The cache's standing in its pool, if it is in one. The caller does not hold the tuner.
    fn share(&self) -> Option<PoolStanding>;

    /// Called after the tuner has had a chance to review, so that the cache's pool can review its
    /// members too. The caller holds no lock.
    fn note_review(&self);

    /// Makes every shard run this setting, from the shard's next miss or write. Calls never
    /// overlap.
    fn apply(&self, setting: Setting);
}

/// The tuner and the exporter of one cache, with the queue that feeds the tuner.
///
/// [`Self::wants`], [`Self::draws`], [`Self::may_sample`], [`Self::wants_heavy`],
/// [`Self::is_sampled`] and [`Self::wants_single_shard`] only read atomics, and may be called under
/// a shard's lock. Any method that takes a lock must be called with none of the cache's locks held.
///
/// A `Hint` is an atomic that orders no other memory, so loom need not see it.
#[repr(C)]
pub(crate) struct Monitor {
    /// The tuner's [`Interest::threshold`], which selects the keys that are sampled by hash.
    threshold: AtomicU64,
    /// The bits of the tuner's [`Interest::slope`], which selects the keys that are sampled for
    /// their weight.
    slope: Hint,
    /// `slope` rounded up to an integer of at most 2^32, for [`Self::may_sample`].
    whole_slope: std::sync::atomic::AtomicU64,
    /// A call is drawn if its [`draw`] is below this. It is never below [`UPKEEP_THRESHOLD`], and
    /// drawn requests count towards the hot keys only while it is above that.
    draw_threshold: Hint,
    /// The length of the queue at which a caller works it off. It starts as a whole [`BATCH`], so
    /// that a cache that is hardly used needs no estimator, and then becomes `later_batch`.
    batch: Hint,
    /// The length of every batch after the first.
    later_batch: u32,
    /// The most events that wait for a background thread.
    background_queue: u32,
    /// 1 if the tuner [wants a single shard](Tuner::wants_single_shard).
    single_shard: Hint,
    name: Box<str>,
    background: Background,
    queue: OwnLine<Mutex<Queue>>,
    hot_keys: HotKeys,
    /// The calls since the last upkeep, as estimated from those that were drawn. Counting them
    /// spaces the upkeeps evenly. If each draw below [`UPKEEP_THRESHOLD`] caused an upkeep instead,
    /// some gaps would be five times the mean, and a resting tuner would wait that long to resume.
    calls: Hint,
    pub(super) tuner: Mutex<Tuner>,
    pub(super) exporter: Mutex<Exporter>,
    /// The last solution of the closed formulas, and the cache's clock when it was found.
    pub(super) steady: parking_lot::Mutex<Option<Box<(SteadyState, u64)>>>,
    /// The hits, misses and evictions at the last reset through the traits of `cached`.
    #[cfg(feature = "cached")]
    pub(crate) counts_at_reset: parking_lot::Mutex<[u64; 3]>,
}

#[derive(Default)]
struct Queue {
    events: VecDeque<Event>,
    /// The sampled requests that found the queue full, since the tuner last took a batch.
    dropped: u64,
}

/// The draw threshold that gives the tuner's spacing for the hot keys. Under loom every request
/// counts towards them, since which ones were drawn would otherwise depend on the keys' hashes.
fn draw_threshold(interest: Interest) -> u32 {
    let spacing = |spacing| if cfg!(checache_loom) { 1 } else { spacing as u32 };
    interest.spacing.map_or(UPKEEP_THRESHOLD, |it| u32::MAX / spacing(it))
}

impl Monitor {
    /// The cache must start with [`Self::setting`].
    pub(crate) fn new(name: String, options: Options, account: Account) -> Self {
        let tuner = Tuner::new(options, account);
        let affordable =
            |bytes: u64| (bytes / QUEUE_SHARE / size_of::<Event>() as u64).try_into().ok();
        let affordable_events = options.memory_allowance.and_then(affordable).unwrap_or(usize::MAX);
        let (interest, hot_keys) = (tuner.interest(), HotKeys::new());
        hot_keys.fit(tuner.entries_to_follow());
        Self {
            threshold: AtomicU64::new(interest.threshold),
            slope: Hint::new(interest.slope.to_bits()),
            whole_slope: 0.into(),
            draw_threshold: Hint::new(draw_threshold(interest)),
            hot_keys,
            calls: Hint::new(0),
            single_shard: Hint::new(0),
            batch: Hint::new(BATCH as u32),
            later_batch: if options.capacity <= TINY { TINY_BATCH } else { BATCH } as u32,
            background_queue: affordable_events.clamp(QUEUE, BACKGROUND_QUEUE) as u32,
            name: name.into(),
            background: Background::default(),
            queue: OwnLine(Mutex::new(Queue::default())),
            tuner: Mutex::new(tuner),
            exporter: Mutex::new(Exporter::new()),
            steady: parking_lot::Mutex::default(),
            #[cfg(feature = "cached")]
            counts_at_reset: parking_lot::Mutex::default(),
        }
    }

    /// See [`Tuner::wants_single_shard`].
    pub(crate) fn wants_single_shard(&self) -> bool {
        self.single_shard.load(Relaxed) > 0
    }

    pub(crate) fn background(&self) -> &Background {
        &self.background
    }

    /// Whether a request or a write must go to [`Self::observe`]. `count` is a running count, in
    /// one shard or one thread, of the hits, of the misses or of the writes.
    #[inline]
    pub(crate) fn wants(&self, hash: u64, count: u64) -> bool {
        self.is_sampled(hash) || self.draws(hash, count)
    }

    /// Whether a call is drawn by chance, whatever its key. `count` is as for [`Self::wants`].
    #[inline]
    pub(crate) fn draws(&self, hash: u64, count: u64) -> bool {
        draw(hash, count) < self.draw_threshold.load(Relaxed)
    }

    /// A quick test that is true at least whenever [`Self::is_sampled`] or [`Self::wants_heavy`]
    /// is.
    #[inline]
    pub(crate) fn may_sample(&self, hash: u64, weight: u64) -> bool {
        // Neither factor is above 2^32, so the product fits. A slope of 2^32 already samples every
        // key.
        let by_weight = |weight: u32| u64::from(weight) * self.whole_slope.load(Relaxed);
        self.is_sampled(hash)
            || u32::try_from(weight).ok().is_none_or(|it| is_sampled(hash, by_weight(it)))
    }

    /// Whether a key is sampled for its weight, though it may not be for its hash. A cache with
    /// weights asks this too, on each hit, write and removal.
    #[inline]
    pub(crate) fn wants_heavy(&self, hash: u64, weight: u64) -> bool {
        is_heavy(hash, weight, f32::from_bits(self.slope.load(Relaxed)))
    }

    /// Whether a key is sampled by its hash. An event that has no running count, such as a removal,
    /// must then go to [`Self::report`].
    #[inline]
    pub(crate) fn is_sampled(&self, hash: u64) -> bool {
        is_sampled(hash, self.threshold.load(Relaxed))
    }

    /// Whether the estimator counts this event as a request. A key that is sampled only for its
    /// weight stands for no requests.
    fn is_sampled_request(&self, event: &Event) -> bool {
        event.kind.is_request() && self.is_sampled(event.hash)
    }

    /// Takes an event that [`Self::wants`] or [`Self::wants_heavy`] asked for. `count` must be the
    /// same as was given to `wants`.
    #[inline(never)]
    pub(crate) fn observe(&self, cache: &dyn Monitored, event: Event, count: u64) {
        let (draw, draw_threshold) = (draw(event.hash, count), self.draw_threshold.load(Relaxed));
        if draw < draw_threshold && draw_threshold > UPKEEP_THRESHOLD && event.kind.is_request() {
            self.hot_keys.count(event.hash, event.weight, (u32::MAX / draw_threshold).into());
        }
        if self.is_sampled(event.hash) || self.wants_heavy(event.hash, event.weight) {
            self.report(cache, event);
        }
        if draw < draw_threshold && UPKEEP_THRESHOLD > 0 {
            let calls = self.calls.load(Relaxed) + u32::MAX / draw_threshold;
            self.calls.store(calls % UPKEEP_CALLS, Relaxed);
            if calls >= UPKEEP_CALLS {
                self.upkeep(cache);
            }
        }
    }

    /// Queues an event of a sampled key. If enough events wait, it wakes the background thread, or
    /// with no such thread works them off if the tuner is free.
    #[inline(never)]
    pub(crate) fn report(&self, cache: &dyn Monitored, event: Event) {
        let has_thread = self.background.exists();
        let mut queue = self.queue.lock();
        let waiting = queue.events.len() + 1;
        let background_queue = self.background_queue as usize;
        if waiting <= if has_thread { background_queue } else { QUEUE } {
            if queue.events.capacity() == 0 {
                queue.events.reserve_exact(BATCH / 2);
            }
            queue.events.push_back(event);
        } else {
            queue.dropped += u64::from(self.is_sampled_request(&event));
        }
        drop(queue);
        if has_thread {
            if waiting >= background_queue / 4 && waiting % BATCH == 0 {
                self.background.wake();
            }
        } else if waiting >= self.batch.load(Relaxed) as usize
            && self.tuner.try_lock().is_some_and(|mut it| self.work_off(cache, &mut it, QUEUE))
        {
            cache.note_review();
        }
    }

    /// Lets the tuner observe up to `most` events from the queue, and review whenever it needs to.
    /// Returns whether there was a review.
    fn work_off(&self, cache: &dyn Monitored, tuner: &mut Tuner, most: usize) -> bool {
        let (mut batch, mut has_reviewed) = ([Event::new(0, EventKind::Gone, 0); BATCH], false);
        let batch_length = self.later_batch as usize;
        if self.batch.load(Relaxed) != self.later_batch {
            self.batch.store(self.later_batch, Relaxed);
        }
        for _ in 0..most / BATCH {
            let mut queue = self.queue.lock();
            let taken = queue.events.len().min(BATCH);
            batch.iter_mut().zip(queue.events.drain(..taken)).for_each(|(place, it)| *place = it);
            let (dropped, left) = (std::mem::take(&mut queue.dropped), queue.events.len());
            if left == 0 && !self.background.exists() {
                queue.events.shrink_to(batch_length);
            }
            drop(queue);
            if tuner.observe(&batch[..taken], dropped) {
                self.steer(cache, tuner, Tuner::review);
                has_reviewed = true;
            }
            // `report` passes `QUEUE` as `most`, and leaves a partial batch for later. `retune`
            // passes more, and empties the queue.
            if left < if most == QUEUE { batch_length } else { 1 } {
                break;
            }
        }
        has_reviewed
    }

    /// Lets the tuner review and the exporter publish, each only if it is free. With a background
    /// thread, it wakes that thread instead.
    #[cold]
    fn upkeep(&self, cache: &dyn Monitored) {
        if self.background.wake() {
            return;
        }
        if let Some(mut tuner) = self.tuner.try_lock() {
            self.steer(cache, &mut tuner, Tuner::review);
        }
        cache.note_review();
        self.publish_if_needed(cache);
    }

    /// Waits for the tuner, lets it observe the queued events, and then applies `change` to it.
    fn retune(&self, cache: &dyn Monitored, change: impl FnOnce(&mut Tuner, &Reading)) {
        let mut tuner = self.tuner.lock();
        self.work_off(cache, &mut tuner, BACKGROUND_QUEUE);
        self.steer(cache, &mut tuner, change);
        drop(tuner);
        cache.note_review();
    }

    /// Applies `change` to the tuner. Then passes the tuner's setting on to the cache, copies its
    /// interest to the atomics that callers read, and updates its count of heap.
    fn steer(
        &self,
        cache: &dyn Monitored,
        tuner: &mut Tuner,
        change: impl FnOnce(&mut Tuner, &Reading),
    ) {
        let setting = tuner.setting;
        change(tuner, &cache.reading());
        if tuner.setting != setting {
            cache.apply(tuner.setting);
        }
        // Every call reads this cache line, so a needless write would cost other cores a miss.
        let interest = tuner.interest();
        if interest.threshold != self.threshold.load(Relaxed) {
            self.threshold.store(interest.threshold, Relaxed);
        }
        for (shared, value) in [
            (&self.slope, interest.slope.to_bits()),
            (&self.draw_threshold, draw_threshold(interest)),
            (&self.single_shard, tuner.wants_single_shard().into()),
        ] {
            if shared.load(Relaxed) != value {
                shared.store(value, Relaxed);
            }
        }
        let whole_slope = ((f64::from(interest.slope) * (1.0 + f64::from(f32::EPSILON))).ceil()
            as u64)
            .min(1 << 32);
        if self.whole_slope.load(Relaxed) != whole_slope {
            self.whole_slope.store(whole_slope, Relaxed);
        }
        self.hot_keys.fit(tuner.entries_to_follow());
        let queue = self.queue.lock().events.capacity() * size_of::<Event>();
        tuner.note_heap(queue + self.hot_keys.heap());
    }

    /// Does all pending work, and publishes.
    pub(crate) fn maintain(&self, cache: &dyn Monitored) {
        self.retune(cache, Tuner::review);
        self.publish_fully(cache);
    }

    /// One round of the background thread. The recorder's code may run, and so may panic.
    pub(crate) fn work(&self, cache: &dyn Monitored) {
        self.retune(cache, Tuner::review);
        self.publish_if_needed(cache);
    }

    /// Forgets the traffic, after the cache was cleared.
    pub(crate) fn cleared(&self, cache: &dyn Monitored) {
        self.retune(cache, Tuner::restart);
        self.hot_keys.clear();
        self.steady.lock().take();
    }

    /// Runs `change`, a change of the capacity or of the shards, and gives it the setting in force.
    /// The tuner is locked meanwhile, so no other call of [`Monitored::apply`] overlaps it.
    /// `change` must not call the monitor, nor run a listener.
    pub(crate) fn resize<R>(&self, cache: &dyn Monitored, change: impl FnOnce(Setting) -> R) -> R {
        let mut tuner = self.tuner.lock();
        let result = change(tuner.setting);
        self.steer(cache, &mut tuner, Tuner::review);
        result
    }

    pub(crate) fn set_policy(&self, cache: &dyn Monitored, policy: Policy) {
        self.retune(cache, |tuner, reading| tuner.set_policy(policy, reading));
    }

    /// Makes a tuned policy go on from a setting that it chose in an earlier run. A fixed policy,
    /// or one that could not have chosen it, stays as it is.
    pub(crate) fn resume(&self, cache: &dyn Monitored, setting: Setting) {
        self.retune(cache, |tuner, reading| tuner.resume(setting, reading));
    }

    /// What the model has counted for the pool since the last call. If the tuner is busy, the
    /// result is all zeros and the counts stay for the next call.
    pub(crate) fn take_losses(&self) -> Losses {
        self.tuner.try_lock().map(|mut it| it.take_losses()).unwrap_or_default()
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn policy(&self) -> Policy {
        self.tuner.lock().policy
    }

    pub(crate) fn setting(&self) -> Setting {
        self.tuner.lock().setting
    }

    pub(crate) fn advice(&self) -> Advice {
        let hot_keys = self.hot_keys.list();
        self.tuner.lock().advice_with(hot_keys)
    }

    /// The hashes of the most requested keys, each with its share of the recent requests, the
    /// hottest first. There are a few hundred at most, and the cache may not hold them all.
    pub(crate) fn hot_keys(&self) -> Vec<(u64, f64)> {
        self.hot_keys.list().iter().map(|key| (key.hash, key.share)).collect()
    }

    /// The recent traffic, for the model.
    pub(crate) fn traffic(&self) -> Option<Traffic> {
        self.advice().measured?.traffic()
    }

    /// The sampled requests that the tuner has yet to hear of: those in the queue, and those that
    /// found it full.
    pub(super) fn waiting_requests(&self) -> u64 {
        let queue = self.queue.lock();
        queue.events.iter().filter(|event| self.is_sampled_request(event)).count() as u64
            + queue.dropped
    }
}
