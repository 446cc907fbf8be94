//! Connects the shards to the tuner and the exporter, in short slices on calling threads.
//!
//! Sampled events wait in a bounded queue. A caller that finds a batch there works it off if the
//! tuner is free, and otherwise moves on: no request waits for tuning. Events that find the queue
//! full are counted, so that the model knows how many requests it stands for.

use std::sync::OnceLock;
use std::thread::Thread;

use crossbeam_utils::CachePadded;

use super::inner::Inner;
use crate::estimator::{Census, Event, Fill, Kind, is_sampled};
use crate::policy::Setting;
use crate::shard::Rules;
use crate::sync::{ArrayQueue, AtomicU64, HolderU64, Mutex, MutexGuard, Relaxed};
use crate::telemetry::{Cause, Counts, Exporter, Stats};
use crate::tuner::{Reading, Tuner};

/// Events that a caller works off at once: enough to spread the cost of the lock.
const BATCH: usize = if cfg!(checache_loom) { 2 } else { 32 };
/// The queue's length. Callers keep it near one batch unless the tuner's holder is preempted.
const QUEUE: usize = 8 * BATCH;
/// With a background thread, which is woken when a quarter of it is used.
const BACKGROUND_QUEUE: usize = 256 * BATCH;
/// Slots counted in each period: a few microseconds under one shard's lock.
const CENSUS_SLICE: u32 = 2048;

pub(super) struct Autopilot {
    queue: ArrayQueue<Event>,
    dropped: AtomicU64,
    /// The shard, above the slot, that the census goes on from.
    cursor: HolderU64,
    pub(super) tuner: CachePadded<Mutex<Tuner>>,
    pub(super) exporter: Mutex<Exporter>,
    /// The thread that does this work in place of the callers.
    pub(super) background: OnceLock<Thread>,
}

impl Autopilot {
    pub(super) fn new(tuner: Tuner, exporter: Exporter, background: bool) -> Self {
        Self {
            queue: ArrayQueue::new(if background { BACKGROUND_QUEUE } else { QUEUE }),
            dropped: AtomicU64::new(0),
            cursor: HolderU64::new(0),
            tuner: CachePadded::new(Mutex::new(tuner)),
            exporter: Mutex::new(exporter),
            background: OnceLock::new(),
        }
    }
}

impl<K, V> Inner<K, V> {
    /// Hands the tuner an event of a sampled key. The caller holds no lock.
    #[inline(never)]
    pub(super) fn report(&self, event: Event) {
        let Autopilot { queue, dropped, tuner, background, .. } = &self.autopilot;
        if queue.push(event).is_err() && event.is_request() {
            dropped.fetch_add(1, Relaxed);
        }
        match background.get() {
            Some(thread) if queue.len() >= BACKGROUND_QUEUE / 4 => thread.unpark(),
            None if queue.len() >= BATCH => {
                if let Some(mut tuner) = tuner.try_lock() {
                    self.work_off(&mut tuner, 2);
                }
            }
            _ => {}
        }
    }

    /// Lets the tuner observe up to this many batches, and ends its period if that is due.
    fn work_off(&self, tuner: &mut Tuner, batches: usize) {
        let mut batch = [Event::new(0, Kind::Gone, 0); BATCH];
        for _ in 0..batches {
            let events = std::iter::from_fn(|| self.autopilot.queue.pop());
            let taken = batch.iter_mut().zip(events).map(|(place, event)| *place = event).count();
            tuner.observe(&batch[..taken]);
            if taken < BATCH {
                break;
            }
        }
        if tuner.is_due() {
            if tuner.wants_census() {
                tuner.count(self.census(tuner.threshold()));
            }
            self.steer(tuner, Tuner::review);
        }
    }

    /// Counts the next slice of the entries. The caller holds the tuner.
    #[inline(never)]
    fn census(&self, threshold: u64) -> Census {
        let cursor = self.autopilot.cursor.load(Relaxed);
        let (at, first) = ((cursor >> 32) as usize % self.shards.len(), cursor as u32);
        let locked = self.shards.lock(at);
        let (entries, more) = locked.shard.slice(first..first + CENSUS_SLICE);
        let next = if more { cursor + u64::from(CENSUS_SLICE) } else { (at as u64 + 1) << 32 };
        self.autopilot.cursor.store(next, Relaxed);
        let add = |(all, sampled), (hash, charge)| {
            (all + charge, sampled + charge * u64::from(is_sampled(hash, threshold)))
        };
        let (all, sampled) = entries.fold((0, 0), add);
        Census { all: all as f64, sampled: sampled as f64 }
    }

    /// Called every so many requests, whatever their keys. The caller holds no lock.
    #[cold]
    pub(super) fn tick(&self) {
        if let Some(thread) = self.autopilot.background.get() {
            return thread.unpark();
        }
        if let Some(mut tuner) = self.autopilot.tuner.try_lock() {
            self.steer(&mut tuner, Tuner::review);
        }
        self.publish_if_due();
    }

    /// All the tuning that is pending.
    pub(super) fn tune(&self) {
        self.retune(Tuner::review);
    }

    /// Changes the tuner after it has seen what came before.
    pub(super) fn retune(&self, change: impl FnOnce(&mut Tuner, &Reading)) {
        let mut tuner = self.autopilot.tuner.lock();
        self.work_off(&mut tuner, BACKGROUND_QUEUE / BATCH);
        self.steer(&mut tuner, change);
    }

    /// Changes the tuner, and makes the shards follow it.
    pub(super) fn steer(&self, tuner: &mut Tuner, change: impl FnOnce(&mut Tuner, &Reading)) {
        let before = (tuner.setting(), tuner.threshold());
        change(tuner, &self.reading());
        if tuner.setting() != before.0 {
            self.set_rules(tuner.setting());
        }
        if tuner.threshold() != before.1 {
            self.threshold.store(tuner.threshold(), Relaxed);
        }
    }

    /// The caller holds the tuner.
    pub(super) fn set_rules(&self, setting: Setting) {
        let rules = Rules::new(setting, self.budget.capacity(), self.shards.len());
        (0..self.shards.len()).for_each(|at| self.shards.lock(at).write().shard.set_rules(rules));
    }

    fn reading(&self) -> Reading {
        let (capacity, weighted) = (self.budget.capacity(), self.weigher.is_some());
        let (len, weight) = (self.total(|shard| &shard.len), self.total(|shard| &shard.weight));
        Reading {
            hits: self.total(|shard| &shard.hits) + self.shards.open_reads(),
            misses: self.total(|shard| &shard.misses),
            dropped: self.autopilot.dropped.load(Relaxed),
            fill: Fill { capacity, len, weight, weighted, real: true },
        }
    }

    fn stats_with(&self, tuner: &Tuner) -> Stats {
        let mut counts = Counts::default();
        for at in 0..self.shards.len() {
            let locked = self.shards.lock(at);
            let exchanges = locked.beside().exchanges.load(Relaxed);
            counts.add(&locked.counts);
            counts.admissions += exchanges;
            counts.departures[Cause::Capacity as usize] += exchanges;
        }
        Stats::new(counts, &self.reading(), tuner)
    }

    pub(super) fn stats(&self) -> Stats {
        self.stats_with(&self.autopilot.tuner.lock())
    }

    pub(super) fn publish(&self) {
        let mut exporter = self.autopilot.exporter.lock();
        if exporter.has_audience() {
            self.export(&mut exporter, self.autopilot.tuner.lock());
        }
    }

    /// Like [`Self::publish`], but only now and then, and without waiting.
    pub(super) fn publish_if_due(&self) {
        if let Some(mut exporter) = self.autopilot.exporter.try_lock()
            && exporter.is_due()
            && let Some(tuner) = self.autopilot.tuner.try_lock()
        {
            self.export(&mut exporter, tuner);
        }
    }

    /// Lets go of the tuner before the recorder's code runs.
    fn export(&self, exporter: &mut Exporter, tuner: MutexGuard<Tuner>) {
        let (stats, advice) = (self.stats_with(&tuner), tuner.advice());
        drop(tuner);
        exporter.publish(&stats, &advice);
    }
}
