//! The part of a cache that does not depend on the types of its keys and values: its counters,
//! clock, budget and rules. This is all that the cache's monitor sees.
//!
//! An exporter may hold a [`Status`] for as long as it likes, since it keeps no value alive and
//! borrows nothing.
//!
//! The *rules* are what a shard needs to know of the capacity and of the *setting*, which is the
//! policy with its parameters. New rules are published here under a new version, and each shard
//! copies them when it notices that version.

use std::sync::atomic;
use std::time::Duration;

use super::budget::Budget;
use super::clock::Clock;
use super::gauges::{Gauge, Gauges, Hits};
use super::memory::Governor;
use crate::estimator::{Event, Fill};
use crate::policy::Setting;
use crate::shard::{Rules, Shape};
use crate::sync::{Acquire, AtomicU64, AtomicUsize, Counters, Mutex, OwnLine, Relaxed, Release};
use crate::telemetry::{Cause, Counts, Monitor, Monitored, OwnBytes, PoolStanding, Reading};

pub(crate) struct Status {
    monitor: Monitor,
    clock: Clock,
    /// What the entries carry. `shape.shards` stays 1, the number of shards that a cache starts
    /// with.
    shape: Shape,
    /// The present number of shards.
    shards: AtomicUsize,
    /// Whether costs are the nanoseconds that loads took.
    costs_are_times: bool,
    counters: Counters<Gauges, Hits>,
    /// Rises with each change of the rules. A shard takes up the new rules when it is next written.
    version: AtomicU64,
    /// The latest rules, or `None` at version 0, when only the first shard has them.
    rules: Mutex<Option<Box<Rules>>>,
    budget: OwnLine<Budget>,
    moves: Moves,
}

/// While entries move to new shards, the shards' counters leave some of them out. These totals,
/// taken before the move, stand in for the counters. They are read like a sequence lock.
#[derive(Default)]
struct Moves {
    /// Rises by 1 when a move begins and when it ends, so it is odd during one.
    edges: atomic::AtomicU64,
    len: atomic::AtomicU64,
    weight: atomic::AtomicU64,
}

impl Status {
    pub(super) fn new(
        monitor: Monitor,
        clock: Clock,
        shape: Shape,
        costs_are_times: bool,
        counters: Counters<Gauges, Hits>,
        budget: Budget,
    ) -> Self {
        let (version, budget, rules) = (AtomicU64::new(0), OwnLine(budget), Mutex::new(None));
        let shards = AtomicUsize::new(shape.shards);
        Self {
            monitor,
            clock,
            shape,
            shards,
            costs_are_times,
            counters,
            version,
            rules,
            budget,
            moves: Moves::default(),
        }
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub(crate) fn budget(&self) -> &Budget {
        &self.budget
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }

    #[inline]
    pub(super) fn gauges(&self) -> &Counters<Gauges, Hits> {
        &self.counters
    }

    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Publishes rules for this many shards. Like [`Monitored::apply`], it needs the tuner's lock.
    pub(super) fn set_shards(&self, shards: usize, setting: Setting) {
        self.shards.store(shards, Relaxed);
        self.apply(setting);
    }

    /// The latest rules. The version must be above 0.
    pub(super) fn rules(&self) -> Rules {
        **self.rules.lock().as_ref().expect("each version has rules")
    }

    /// The sum of one gauge over all shards, including those that are no longer in use.
    pub(super) fn total(&self, gauge: impl Fn(&Gauges) -> &Gauge) -> u64 {
        self.counters.of_locks().map(|shard| gauge(shard).get()).fold(0, u64::saturating_add)
    }

    /// The total of `weight_missed` or `weight_written`, plus `weight_displacing`, which counts
    /// towards both.
    fn with_displacing(&self, gauge: impl Fn(&Gauges) -> &Gauge) -> u64 {
        self.total(gauge).saturating_add(self.total(|shard| &shard.weight_displacing))
    }

    /// Runs `work`, which moves the entries to new shards. Meanwhile [`Self::len`] and
    /// [`Self::weight`] give their values from before the move. The caller has the budget's turn.
    pub(super) fn while_moving(&self, work: impl FnOnce()) {
        self.moves.len.store(self.len(), Relaxed);
        self.moves.weight.store(self.weight(), Relaxed);
        self.moves.edges.fetch_add(1, Release);
        atomic::fence(Release);
        work();
        self.moves.edges.fetch_add(1, Release);
    }

    /// A [total](Self::total) that no move of entries has disturbed. During a move it is
    /// `before_move`.
    fn total_at_rest(
        &self,
        gauge: impl Fn(&Gauges) -> &Gauge,
        before_move: &atomic::AtomicU64,
    ) -> u64 {
        loop {
            let edges = self.moves.edges.load(Acquire);
            let total = if edges % 2 == 1 { before_move.load(Relaxed) } else { self.total(&gauge) };
            atomic::fence(Acquire);
            if self.moves.edges.load(Relaxed) == edges {
                return total;
            }
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.total_at_rest(|shard| &shard.len, &self.moves.len)
    }

    /// The sum of what the weigher said, without the entries' [overheads](Shape::overhead).
    pub(crate) fn declared_weight(&self) -> u64 {
        self.weight().saturating_sub(self.shape.overhead * self.len())
    }

    /// The capacity as the user knows it. For a cache with its own memory budget, that is the
    /// budget in bytes.
    pub(crate) fn declared_capacity(&self) -> u64 {
        let governor = self.budget.governor().filter(|_| self.budget.loan().is_none());
        governor.map_or(self.budget.capacity(), Governor::limit)
    }

    /// The sum of the entries' weights, including overheads. It differs from what they take of the
    /// capacity only in that an entry of weight 0 takes 1.
    pub(crate) fn weight(&self) -> u64 {
        self.total_at_rest(|shard| &shard.weight, &self.moves.weight)
    }

    pub(crate) fn departures(&self, cause: Cause) -> u64 {
        self.total(|shard| &shard.departures[cause as usize])
    }

    pub(super) fn fill(&self) -> Fill {
        Fill { capacity: self.budget.capacity(), len: self.len(), weight: self.weight() }
    }

    fn hits(&self) -> impl Iterator<Item = &Hits> {
        self.counters.of_locks().map(|shard| &shard.hits).chain(self.counters.of_stripes())
    }

    /// Whether the monitor samples this entry, by its hash or for its weight, and so wants to hear
    /// of events such as its removal.
    #[inline]
    pub(crate) fn follows(&self, hash: u64, weight: u64) -> bool {
        self.monitor.is_sampled(hash) || self.is_heavy(hash, weight)
    }

    /// Whether the monitor samples this entry for its weight.
    #[inline]
    pub(super) fn is_heavy(&self, hash: u64, weight: u64) -> bool {
        self.shape.weighted && self.monitor.wants_heavy(hash, weight)
    }

    /// Makes the rules and the tuner follow a capacity that a pool or a memory budget has changed.
    /// The caller holds no lock.
    pub(crate) fn follow_capacity(&self) {
        self.monitor.resize(self, |setting| self.apply(setting));
    }

    /// Gives the monitor an event for an entry that it [follows](Self::follows). The caller holds
    /// no lock.
    pub(crate) fn report(&self, event: Event) {
        self.monitor.report(self, event);
    }
}

impl Monitored for Status {
    #[inline]
    fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    fn reading(&self) -> Reading {
        Reading {
            now: self.clock.now(),
            hits: self.hits().map(|hits| hits.count.get()).sum(),
            misses: self.total(|shard| &shard.misses),
            weight_hit: self.hits().map(|hits| hits.weight.get()).fold(0, u64::saturating_add),
            weight_missed: self.with_displacing(|shard| &shard.weight_missed),
            len: self.len(),
            weight: self.weight(),
            capacity: self.budget.capacity(),
            declared_capacity: self.declared_capacity(),
            tuner_allowance: self.budget.tuner_allowance(),
        }
    }

    fn counts(&self) -> Counts {
        let load_times = self.counters.of_locks().map(|shard| shard.load_time.get());
        let saved: f64 = self.hits().map(|hits| f64::from_bits(hits.cost.get())).sum();
        Counts {
            own_bytes: OwnBytes(self.budget.meter().bytes()),
            admissions: self.total(|shard| &shard.admissions),
            departures: std::array::from_fn(|cause| self.total(|shard| &shard.departures[cause])),
            not_qualified: self.total(|shard| &shard.not_qualified),
            too_heavy: self.total(|shard| &shard.too_heavy),
            all_pinned: self.total(|shard| &shard.all_pinned),
            outdated: self.total(|shard| &shard.outdated),
            weight_written: self.with_displacing(|shard| &shard.weight_written),
            refreshes: self.total(|shard| &shard.refreshes),
            load_time_saved: Duration::try_from_secs_f64(if self.costs_are_times {
                saved / 1e9
            } else {
                0.0
            })
            .unwrap_or(Duration::MAX),
            loads: self.total(|shard| &shard.loads),
            load_failures: self.total(|shard| &shard.load_failures),
            load_time: load_times.map(Duration::from_nanos).sum(),
        }
    }

    fn share(&self) -> Option<PoolStanding> {
        self.budget.loan()?.share()
    }

    fn note_review(&self) {
        self.budget.loan().inspect(|loan| loan.lender.review());
    }

    fn apply(&self, setting: Setting) {
        let shape = Shape { shards: self.shards.load(Relaxed), ..self.shape };
        *self.rules.lock() = Some(Box::new(Rules::new(setting, self.budget.capacity(), shape)));
        self.version.fetch_add(1, Release);
    }
}
