//! Connects a cache to its tuner and its exporter, in short slices on the calling threads.
//!
//! Sampled events wait in a bounded queue. A caller that finds a batch there works it off if the
//! tuner is free, and otherwise moves on: no request waits for tuning. Requests that find the
//! queue full are counted, so that the model knows how many it stands for.
//!
//! Locks are taken in this order: exporter, tuner, then the queue, the hot keys or whatever
//! [`Monitored`] takes.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU32 as Hint;

use super::background::Background;
use super::series::{self, Series, Share, State};
use super::{Counts, Exporter, Stats};
use crate::estimator::{self, Event, HotKeys, Kind, is_heavy, is_sampled};
use crate::meter::Account;
use crate::model::Traffic;
use crate::policy::{Policy, Setting};
use crate::sync::{AtomicU64, Mutex, MutexGuard, OwnLine, Relaxed};
use crate::tuner::{Advice, Interest, Losses, Options, Reading, SteadyState, Tuner};

/// Events that a caller works off at once: enough to spread the cost of the lock.
const BATCH: usize = if cfg!(checache_loom) { 2 } else { estimator::BATCH };
/// A cache of up to this capacity has shorter batches, which take less memory.
const TINY: u64 = 32;
const TINY_BATCH: usize = if cfg!(checache_loom) { BATCH } else { 8 };
/// The queue's length. Callers keep it near one batch unless the tuner's holder is preempted.
const QUEUE: usize = 8 * BATCH;
/// With a background thread, which is woken when a quarter of it is used.
const BACKGROUND_QUEUE: usize = 256 * BATCH;
/// Under a memory budget that queue takes at most one part in this many of the tuner's allowance.
const QUEUE_SHARE: u64 = 16;
/// The tuner and the exporter get a turn after about this many calls.
const TURN: u32 = 8192;
/// One call in that many has a draw below this. Under loom none has and there are no turns, since
/// which call took one would depend on the keys' hashes.
const TICK: u32 = if cfg!(checache_loom) { 0 } else { u32::MAX / TURN };

/// The closed formulas are solved anew for the metrics after this many nanoseconds.
const STEADY_STATE_AGE: u64 = 10_000_000_000;

/// Spreads calls evenly over all of `u32`, whatever the order of their keys.
#[inline]
fn draw(hash: u64, count: u64) -> u32 {
    (hash.wrapping_add(count) as u32).wrapping_mul(0x9e37_79b9)
}

/// What a [`Monitor`] needs of its cache.
pub(crate) trait Monitored {
    fn monitor(&self) -> &Monitor;

    /// Takes no lock.
    fn reading(&self) -> Reading;

    /// May lock one shard at a time.
    fn counts(&self) -> Counts;

    /// Its standing in its pool, if it has one. The caller does not hold the tuner.
    fn share(&self) -> Option<Share>;

    /// Follows a review of the tuner's. The caller holds no lock.
    fn note_review(&self);

    /// Makes every shard run this setting. Calls never overlap.
    fn apply(&self, setting: Setting);
}

/// Every method but [`Self::wants`], [`Self::wants_heavy`] and [`Self::is_sampled`] must be called
/// with none of the cache's locks held.
#[repr(C)]
pub(crate) struct Monitor {
    /// Which keys the tuner wants to hear of.
    threshold: AtomicU64,
    /// The bits of the slope for heavy keys. A hint orders nothing, so loom need not see it.
    slope: Hint,
    /// The same slope, rounded up, and 2^32 at most.
    whole_slope: std::sync::atomic::AtomicU64,
    /// A request whose draw is below this counts towards the hot keys. It is never below [`TICK`].
    thin: Hint,
    /// The events at which a caller works the queue off. The first batch is whole, so that a cache that is hardly used
    /// needs no estimator. The rest have the second length.
    batch: Hint,
    later_batch: u32,
    /// The most events that wait for a background thread.
    background_queue: u32,
    /// 1 if the tuner [wants a single shard](Tuner::wants_single_shard).
    single_shard: Hint,
    name: Box<str>,
    background: Background,
    queue: OwnLine<Mutex<Queue>>,
    hot_keys: HotKeys,
    /// The calls since the last turn, going by those that were drawn. A turn for each draw below
    /// [`TICK`] would now and then keep a resting tuner waiting five times as long.
    calls: Hint,
    tuner: Mutex<Tuner>,
    exporter: Mutex<Exporter>,
    /// The last solution, and its time.
    steady: parking_lot::Mutex<Option<Box<(SteadyState, u64)>>>,
    /// The hits, misses and evictions at the last reset through the traits of `cached`.
    #[cfg(feature = "cached")]
    pub(crate) counts_at_reset: parking_lot::Mutex<[u64; 3]>,
}

#[derive(Default)]
struct Queue {
    events: VecDeque<Event>,
    /// Requests that found it full.
    dropped: u64,
}

/// Under loom every request counts, for the same reason that none ticks.
fn thin(interest: Interest) -> u32 {
    let spacing = |spacing| if cfg!(checache_loom) { 1 } else { spacing as u32 };
    interest.spacing.map_or(TICK, |it| u32::MAX / spacing(it))
}

impl Monitor {
    /// The cache must start with [`Self::setting`].
    pub(crate) fn new(name: String, options: Options, account: Account) -> Self {
        let tuner = Tuner::new(options, account);
        let affordable =
            |bytes: u64| (bytes / QUEUE_SHARE / size_of::<Event>() as u64).try_into().ok();
        let affordable_events = options.allowance.and_then(affordable).unwrap_or(usize::MAX);
        let (interest, hot_keys) = (tuner.interest(), HotKeys::new());
        hot_keys.fit(tuner.entries_to_follow());
        Self {
            threshold: AtomicU64::new(interest.threshold),
            slope: Hint::new(interest.slope.to_bits()),
            whole_slope: 0.into(),
            thin: Hint::new(thin(interest)),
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

    /// Whether [`Self::wants`] a call by chance, whatever its key.
    #[inline]
    pub(crate) fn draws(&self, hash: u64, count: u64) -> bool {
        draw(hash, count) < self.thin.load(Relaxed)
    }

    /// A quick test that is true at least whenever [`Self::is_sampled`] or [`Self::wants_heavy`] is.
    #[inline]
    pub(crate) fn may_sample(&self, hash: u64, weight: u64) -> bool {
        // Neither factor is above 2^32, so the product fits. A slope of 2^32 already samples every key.
        let by_weight = |weight: u32| u64::from(weight) * self.whole_slope.load(Relaxed);
        self.is_sampled(hash)
            || u32::try_from(weight).ok().is_none_or(|it| is_sampled(hash, by_weight(it)))
    }

    /// Whether an entry is wanted for its weight, though it may not be for its hash. A cache with
    /// weights asks this too, on each hit, write and removal.
    #[inline]
    pub(crate) fn wants_heavy(&self, hash: u64, weight: u64) -> bool {
        is_heavy(hash, weight, f32::from_bits(self.slope.load(Relaxed)))
    }

    /// Whether an event that has no count must go to [`Self::report`].
    #[inline]
    pub(crate) fn is_sampled(&self, hash: u64) -> bool {
        is_sampled(hash, self.threshold.load(Relaxed))
    }

    /// Takes what [`Self::wants`] or [`Self::wants_heavy`] asked for, with the same count.
    #[inline(never)]
    pub(crate) fn observe(&self, cache: &dyn Monitored, event: Event, count: u64) {
        let (draw, thin) = (draw(event.hash, count), self.thin.load(Relaxed));
        if draw < thin && thin > TICK && event.kind.is_request() {
            self.hot_keys.count(event.hash, event.weight, (u32::MAX / thin).into());
        }
        if self.is_sampled(event.hash) || self.wants_heavy(event.hash, event.weight) {
            self.report(cache, event);
        }
        if draw < thin && TICK > 0 {
            let calls = self.calls.load(Relaxed) + u32::MAX / thin;
            self.calls.store(calls % TURN, Relaxed);
            if calls >= TURN {
                self.tick(cache);
            }
        }
    }

    /// Takes an event of a sampled key.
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
            queue.dropped += u64::from(event.kind.is_request());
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

    /// Lets the tuner observe up to this many events, and end its periods as they are due. Returns
    /// whether any was.
    fn work_off(&self, cache: &dyn Monitored, tuner: &mut Tuner, most: usize) -> bool {
        let (mut batch, mut has_reviewed) = ([Event::new(0, Kind::Gone, 0); BATCH], false);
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
            // A caller leaves part of a batch for later, where maintenance takes it all.
            if left < if most == QUEUE { batch_length } else { 1 } {
                break;
            }
        }
        has_reviewed
    }

    #[cold]
    fn tick(&self, cache: &dyn Monitored) {
        if self.background.wake() {
            return;
        }
        if let Some(mut tuner) = self.tuner.try_lock() {
            self.steer(cache, &mut tuner, Tuner::review);
        }
        cache.note_review();
        self.publish_if_due(cache);
    }

    /// Changes the tuner after it has seen what came before.
    fn retune(&self, cache: &dyn Monitored, change: impl FnOnce(&mut Tuner, &Reading)) {
        let mut tuner = self.tuner.lock();
        self.work_off(cache, &mut tuner, BACKGROUND_QUEUE);
        self.steer(cache, &mut tuner, change);
        drop(tuner);
        cache.note_review();
    }

    /// Changes the tuner, and makes the cache follow it.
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
            (&self.thin, thin(interest)),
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
        self.publish_if_due(cache);
    }

    /// Forgets the traffic, after the cache was cleared.
    pub(crate) fn cleared(&self, cache: &dyn Monitored) {
        self.retune(cache, Tuner::restart);
        self.hot_keys.clear();
        self.steady.lock().take();
    }

    /// Runs a change of capacity, which is given the setting in force. No call of
    /// [`Monitored::apply`] overlaps it. It must not call the monitor, nor run a listener.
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

    /// What the model has counted since the last call, unless the tuner is busy.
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

    /// Publishes nothing.
    pub(crate) fn stats(&self, cache: &dyn Monitored) -> Stats {
        self.stats_with(cache, &mut self.tuner.lock())
    }

    fn stats_with(&self, cache: &dyn Monitored, tuner: &mut Tuner) -> Stats {
        let queue = self.queue.lock();
        let waiting = queue.events.iter().filter(|event| event.kind.is_request()).count() as u64
            + queue.dropped;
        drop(queue);
        let reading = cache.reading();
        let score = tuner.score_at(&reading, waiting);
        Stats::new(cache.counts(), &reading, tuner, score)
    }

    /// Lets go of the tuner, since users' code is about to see the result.
    fn state(&self, cache: &dyn Monitored, mut tuner: MutexGuard<Tuner>) -> State {
        let (stats, advice) = (self.stats_with(cache, &mut tuner), tuner.advice());
        drop(tuner);
        let steady = self.steady.lock().as_ref().map(|it| it.0);
        State { stats, advice, steady, share: cache.share() }
    }

    /// Solves the closed formulas unless that was done lately. It takes too long for a request's path.
    fn solve(&self, cache: &dyn Monitored) {
        let now = cache.reading().now;
        if self.steady.lock().as_ref().is_none_or(|it| now >= it.1 + STEADY_STATE_AGE) {
            let solution = self.advice().steady_state();
            *self.steady.lock() = solution.map(|it| Box::new((it, now)));
        }
    }

    /// Calls `visit`, under no lock, with each series as it stands.
    pub(crate) fn visit_series(&self, cache: &dyn Monitored, visit: &mut dyn FnMut(&Series)) {
        self.solve(cache);
        series::visit(&self.name, &self.state(cache, self.tuner.lock()), visit);
    }

    /// Brings the recorder up to date, if there is one.
    pub(crate) fn publish_fully(&self, cache: &dyn Monitored) {
        if self.exporter.lock().has_audience() {
            self.solve(cache);
            self.publish(cache);
        }
    }

    /// The same, but with the last solution of the closed formulas.
    pub(crate) fn publish(&self, cache: &dyn Monitored) {
        let mut exporter = self.exporter.lock();
        if exporter.has_audience() {
            exporter.publish(&self.name, &self.state(cache, self.tuner.lock()));
        }
    }

    /// Like [`Self::publish`], but only now and then, and without waiting.
    fn publish_if_due(&self, cache: &dyn Monitored) {
        let Some(mut exporter) = self.exporter.try_lock() else { return };
        if exporter.has_audience() && exporter.take_turn(cache.reading().now) {
            let Some(tuner) = self.tuner.try_lock() else { return };
            exporter.publish(&self.name, &self.state(cache, tuner));
        }
    }

    /// Publishes for the last time, when the cache's last handle is dropped.
    pub(crate) fn retire(&self, cache: &dyn Monitored) {
        self.publish(cache);
        self.exporter.lock().retire();
    }
}
