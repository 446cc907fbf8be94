//! The tuner: turns sampled traffic into predictions, advice and the setting that a cache runs.
//!
//! A *setting* is a policy with its parameters. The estimator, also called the *model*, simulates a
//! fixed list of settings, the *candidates*, on a sample of the keys. Each simulation has an index,
//! its *lane*. Lane `FOLLOWER` follows whatever setting the cache runs, and lane `LRU` is plain
//! LRU. A lane's *loss* is its misses in the unit of the objective, plus the cost of its writes.
//!
//! The monitor passes sampled events to `Tuner::observe`, and the cache's counters to
//! `Tuner::review`. The tuner works in *periods* of 128 sampled requests, or of one for every eight
//! sampled entries if that is more. At the end of each period, the model's counts go to four
//! places:
//!
//! - `score` adds them up as the *prediction* for the requests that just came.
//! - `forecast` averages them since the traffic last changed. `advice` is made from that average.
//! - `evidence` compares the candidates, and names one that is clearly worth a switch.
//! - `safeguard` compares the real cache with LRU, and sends it back to LRU if it falls behind.
//!
//! The safeguard is the only part that acts on the real hits. They enter neither a prediction nor a
//! forecast.
//!
//! `allowance` limits the tuner's work, and makes it *rest* (observe nothing) when that is used up.
//! `sizing` limits its memory. Spans of traffic are measured in *turnovers*: a turnover is as many
//! misses as the cache has entries.

mod advice;
mod allowance;
mod candidates;
mod evidence;
mod forecast;
mod options;
mod prediction;
mod predictor;
mod safeguard;
mod score;
mod sizing;
mod steady;

pub use advice::Advice;
pub(crate) use evidence::turnovers;
pub(crate) use options::{Options, Reading};
pub use prediction::Prediction;
pub use predictor::Predictor;
pub(crate) use score::Score;
pub use score::WhatIf;
pub use steady::SteadyState;

use std::sync::Arc;

use crate::estimator::{Estimator, Event, FOLLOWER, HotKey, LRU, Measure, SCALES, Task, work};
use crate::meter::Account;
use crate::policy::{Choice, Order, Policy, Search, Setting};
use crate::random::Random;
use crate::shard::NEVER;
use advice::Basis;
use allowance::Allowance;
use evidence::Evidence;
use forecast::{Forecast, Period};
use safeguard::{FallbackReason, Safeguard};
use score::{Misses, Scorer};
use sizing::Sizing;
use steady::Measured;

/// The entries that the sample stands for while the allowance of work cannot pay for a full sample.
/// A small sample tells settings apart as well as a full one does, and the same work takes it
/// through many times more turnovers.
const SMALL_SAMPLE_SIZE: f64 = 512.0;
/// A period lasts this many sampled requests for each sampled entry.
const PERIOD_PER_ENTRY: f64 = 0.125;
/// The least length of a period, in sampled requests.
const SHORTEST_PERIOD: f64 = 128.0;
/// The most turnovers that the model needs to catch up after requests that it did not see.
const WARM_UP: f64 = 1.5;
/// The turnovers for which a setting resumed from an earlier run is kept. That setting was chosen
/// on a long past, which the model lacks. The grace is short because the cache's own meta-caches
/// start without that past too. Until they fill, a setting that admits more keys may hit more.
const GRACE: f64 = WARM_UP / 2.0;
/// The least turnovers for which LRU runs after the safeguard has asked for it. They replace the
/// stale contents.
const FALLBACK: f64 = 1.0;
/// The turnovers for which a cache has a single shard, once having several has cost it hits.
const SINGLE_SHARD: f32 = 64.0;
/// One request in this many counts towards the hot keys. The first number applies while the
/// allowance of work can pay for it, and the second otherwise.
const HOT_KEY_SPACING: [u64; 2] = [8, 256];

/// What the model has counted for a member of a pool. The pool divides its capacity by these sums.
#[derive(Clone, Copy, Default)]
pub(crate) struct Losses {
    /// The requests that the other sums cover.
    pub(crate) requests: f64,
    /// The loss on those requests at each of [`SCALES`] times the capacity, in the unit of the
    /// objective.
    pub(crate) loss: [f64; SCALES.len()],
    /// The misses among those requests at each of [`SCALES`] times the capacity, and last under
    /// LRU.
    pub(crate) misses: [f64; LRU + 1],
}

/// Which events the tuner wants to hear of.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Interest {
    /// Selects the keys that are sampled by hash. See [`crate::estimator::is_sampled`].
    pub(crate) threshold: u64,
    /// Selects the keys that are sampled for their weight. See [`crate::estimator::is_heavy`].
    pub(crate) slope: f32,
    /// One request in this many counts towards the hot keys. `None` if the tuner is off.
    pub(crate) spacing: Option<u64>,
}

/// All that the tuner has learned of the traffic, which a restart drops. It is allocated at the
/// first event, so that an unused cache takes no memory for it.
struct Knowledge {
    estimator: Estimator,
    evidence: Evidence,
    forecast: Forecast,
    safeguard: Safeguard,
}

/// The tuner of one cache. The cache's monitor keeps it behind a mutex.
pub(crate) struct Tuner {
    pub(crate) task: Task,
    pub(crate) policy: Policy,
    pub(crate) setting: Setting,
    pub(crate) switches: u64,
    /// Whether the setting is still the starting one, taken before the estimator knew whether the
    /// entries differ enough in cost over weight for a ranked setting to tell them apart.
    is_guess: bool,
    /// The turnovers that are left of [`GRACE`] or [`FALLBACK`]. While this is positive, the
    /// evidence causes no switch.
    grace: f64,
    /// The turnovers that are left of [`SINGLE_SHARD`].
    single_shard: f32,
    /// Whether to predict for a fixed policy too.
    advises: bool,
    knowledge: Option<Box<Knowledge>>,
    allowance: Allowance,
    scorer: Scorer,
    /// The cache's counters when the period began.
    pub(crate) start: Reading,
    /// The events that were observed in this period, writes and removals included.
    events: f64,
    /// The sampled requests of this period that were lost because the monitor's queue was full.
    dropped: f64,
    /// The model's misses for each sampled request of the last period. Sampled requests that have
    /// not reached the model are taken to miss at these rates.
    miss_rates: Misses,
    /// How far the model lags the cache, in misses. A rest or a restart raises this to at most
    /// [`WARM_UP`] times the cache's length, and each observed turnover takes one length off.
    /// Nothing is predicted while it is positive.
    unseen: f64,
    /// What the model has counted since the pool last called [`Self::take_losses`].
    losses: Option<Box<Losses>>,
    /// Whether the entries' weights come from the user.
    pub(crate) has_weigher: bool,
    sizing: Sizing,
    /// The sample size that memory allows, which is used unless the allowance of work is short.
    full_sample_size: f64,
    /// Where the tuner's heap is counted towards the cache's own bytes.
    account: Account,
    random: Random,
}

impl Tuner {
    pub(crate) fn new(options: Options, account: Account) -> Self {
        let Options { policy, objective, write_cost, capacity, weighted, keeps_expired, .. } =
            options;
        let candidates = candidates::candidates(options.has_weigher, objective, write_cost);
        let to_idle = options.to_idle.unwrap_or(NEVER);
        let mut task = Task {
            candidates,
            weighted,
            objective,
            write_cost,
            to_idle,
            keeps_expired,
            pooled: options.pooled,
            sample_size: 0.0,
            overhead: options.overhead,
            most_entries: f64::MAX,
        };
        let sizing = Sizing::new(options.expires);
        let memory = sizing.allowance(&task, options.memory_allowance);
        let full_sample_size = sizing.largest(&task, memory);
        task.resize_sample(full_sample_size, memory.is_some());
        Self {
            task,
            has_weigher: options.has_weigher,
            sizing,
            full_sample_size,
            account,
            policy,
            setting: match policy.0 {
                Choice::Fixed(setting) => setting,
                Choice::Tuned(search) => search.start(&task, false),
            },
            switches: 0,
            is_guess: true,
            grace: 0.0,
            single_shard: 0.0,
            advises: options.estimator,
            knowledge: None,
            allowance: Allowance::new(&options),
            scorer: Scorer::default(),
            start: Reading {
                capacity,
                declared_capacity: capacity,
                tuner_allowance: options.memory_allowance,
                ..Reading::default()
            },
            events: 0.0,
            dropped: 0.0,
            miss_rates: Misses::default(),
            unseen: 0.0,
            losses: None,
            random: Random::with_seed(options.seed),
        }
    }

    /// The current setting as the shards run it.
    fn effective(&self) -> Setting {
        self.task.effective(self.setting)
    }

    /// Whether the tuner is wanted and has both a cache and a sample to work on. It may be resting.
    fn is_on(&self) -> bool {
        let is_wanted = self.advises || self.policy.setting().is_none();
        is_wanted && self.start.capacity > 0 && self.task.sample_size > 0.0
    }

    /// Whether the cache should have a single shard. If keys return just as LRU is about to evict
    /// them, a shard that gets a few more than its share of those keys misses them all. A single
    /// shard means a single lock, which will do only while calls are far apart.
    pub(crate) fn wants_single_shard(&self) -> bool {
        self.single_shard > 0.0 && self.policy.setting().is_none() && !self.is_hurried()
    }

    /// Whether calls come too fast to pay for even a little work on each.
    fn is_hurried(&self) -> bool {
        !self.allowance.can_spare(f64::from(work::HOT_KEY))
    }

    /// The number of entries for which the table of hot keys should be sized.
    pub(crate) fn entries_to_follow(&self) -> f64 {
        self.start.fill().full_length().min(self.task.most_entries)
    }

    /// What the model has counted for a pool since the last call.
    pub(crate) fn take_losses(&mut self) -> Losses {
        self.losses.as_deref_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Records the tuner's heap in its account, including the `of_monitor` bytes that the monitor
    /// holds for it. If the total is more than a memory budget allows, the next review starts over
    /// with a smaller sample.
    pub(crate) fn note_heap(&mut self, of_monitor: usize) {
        // The evidence and the forecast have three tallies between them.
        let of_knowledge = |it: &Knowledge| {
            size_of::<Knowledge>() + it.estimator.heap() + 3 * it.estimator.tally.heap()
        };
        let bytes = of_monitor + self.knowledge.as_deref().map_or(0, of_knowledge);
        self.account.set(bytes, 0);
        let budgeted = self.start.tuner_allowance;
        let is_over = budgeted.is_some_and(|allowance| bytes as u64 > allowance);
        // If a smaller sample is pending already, the overrun need not shrink it further.
        let is_known = self.sizing.largest(&self.task, self.sizing.allowance(&self.task, budgeted))
            < self.task.sample_size;
        if is_over && !is_known && self.knowledge.is_some() {
            self.sizing.note_overrun();
        }
    }

    fn is_observing(&self) -> bool {
        self.is_on() && !self.allowance.is_resting
    }

    pub(crate) fn interest(&self) -> Interest {
        let (threshold, slope) = match &self.knowledge {
            _ if !self.is_observing() => (0, 0.0),
            Some(knowledge) => knowledge.estimator.thresholds(),
            None => (u64::MAX, 0.0),
        };
        let [dense, sparse] = HOT_KEY_SPACING;
        let is_ample = self.allowance.can_spare(f64::from(work::HOT_KEY) / dense as f64);
        let spacing = if is_ample { dense } else { sparse };
        Interest { threshold, slope, spacing: self.is_on().then_some(spacing) }
    }

    /// Passes up to one batch of events to the estimator. `dropped` is the number of sampled
    /// requests that were lost before them. Returns whether a [`Self::review`] is needed.
    pub(crate) fn observe(&mut self, events: &[Event], dropped: u64) -> bool {
        if !self.is_observing() || events.is_empty() {
            return false;
        }
        let is_first = self.knowledge.is_none();
        let (task, setting, fill) = (self.task, self.effective(), self.start.fill());
        let knowledge = self.knowledge.get_or_insert_with(|| {
            let estimator = Estimator::new(task, setting, fill, self.random.u64());
            let (evidence, forecast) = (Evidence::new(&task), Forecast::new(&task));
            Box::new(Knowledge { estimator, evidence, forecast, safeguard: Safeguard::default() })
        });
        knowledge.estimator.observe_all(events);
        self.events += events.len() as f64;
        self.dropped += dropped as f64;
        is_first || self.should_end_period(0.0)
    }

    /// Whether the period should end: it is long enough, or the model shows a tuned cache falling
    /// quickly behind LRU. `requests` is the cache's own count for the period, or 0 if not known.
    fn should_end_period(&self, requests: f64) -> bool {
        let Some(Knowledge { estimator, .. }) = self.knowledge.as_deref() else {
            return true;
        };
        let keys = estimator.keys_per_sampled();
        let length = SHORTEST_PERIOD.max(PERIOD_PER_ENTRY * self.start.len as f64 / keys);
        let behind_lru = estimator.tally.get(Measure::Misses, FOLLOWER)
            - estimator.tally.get(Measure::Misses, LRU);
        // A period must also end if there are only writes, or if the sample happens to get no
        // requests. So it ends too once the events, or the cache's requests scaled down to the
        // sample, reach three times the length.
        estimator.tally.observed.max(self.events / 3.0).max(requests / keys / 3.0) >= length
            || self.policy.setting().is_none()
                && Safeguard::is_urgent(behind_lru / self.start.len.max(1) as f64)
    }

    /// Starts over if the estimator no longer suits the cache or the sample size must change.
    /// Otherwise ends the period if it is complete, the capacity has changed or the tuner is not
    /// observing. The setting and the [`Interest`] may change.
    pub(crate) fn review(&mut self, reading: &Reading) {
        let serves = |it: &Knowledge| it.estimator.serves(reading.fill());
        self.sizing.note_length(reading.len);
        let memory = self.sizing.allowance(&self.task, reading.tuner_allowance);
        let full = self.sizing.largest(&self.task, memory);
        let sample_size = self.affordable_sample_size(reading, full);
        self.full_sample_size = full;
        if !self.knowledge.as_deref().is_none_or(serves) || sample_size != self.task.sample_size {
            self.restart(reading);
            self.task.resize_sample(sample_size, memory.is_some());
        } else if !self.is_observing()
            || reading.capacity != self.start.capacity
            || (self.knowledge.is_some()
                && self.should_end_period(reading.requests_since(&self.start) as f64))
        {
            self.end_period(reading);
        }
    }

    /// The sample size that the allowance of work pays for, where memory allows a size of `full`.
    fn affordable_sample_size(&self, reading: &Reading, full: f64) -> f64 {
        // How many times more entries a full sample would hold than a small one.
        let gain = reading.fill().full_length().min(full) / SMALL_SAMPLE_SIZE;
        let is_short_of_work = match self.task.sample_size == self.full_sample_size {
            true => self.allowance.is_short() && gain > 1.0,
            false => !self.allowance.affords(gain),
        };
        if is_short_of_work { SMALL_SAMPLE_SIZE.min(full) } else { full }
    }

    /// Forgets the traffic. This is needed when the cache is cleared or changes size greatly, and
    /// when the estimator needs another sample or cannot follow a new setting.
    pub(crate) fn restart(&mut self, reading: &Reading) {
        self.end_period(reading);
        self.knowledge = None;
        self.unseen = WARM_UP * reading.len as f64;
        self.scorer.recent = [0.0; 3];
    }

    /// Whether the model's misses in this period count as a prediction.
    fn is_predicting(&self) -> bool {
        let has_forecast = self.knowledge.as_ref().is_some_and(|it| it.forecast.get().is_some());
        self.is_observing() && has_forecast && self.unseen <= 0.0
    }

    /// The model's misses in this period, plus an estimate for the `unobserved` sampled requests
    /// that have not reached it.
    fn misses(&self, estimator: &Estimator, unobserved: f64) -> Misses {
        let counted = score::misses(&estimator.tally);
        std::array::from_fn(|at| counted[at] + unobserved * self.miss_rates[at])
    }

    /// The score up to `reading`, while `waiting` sampled requests have yet to reach the tuner.
    /// Asking changes no decision, so a replay does not depend on when statistics are read.
    pub(crate) fn score_at(&mut self, reading: &Reading, waiting: u64) -> Score {
        let knowledge = self.knowledge.as_ref().filter(|_| self.is_predicting());
        let misses = knowledge.map(|it| self.misses(&it.estimator, self.dropped + waiting as f64));
        self.scorer.show(misses.map(|misses| (misses, &self.start, reading)))
    }

    /// Scores the period, learns from it and charges its work to the allowance. Then starts the
    /// next period, and switches if the safeguard or the evidence says so.
    fn end_period(&mut self, reading: &Reading) {
        if let Some(it) = self.knowledge.as_ref().filter(|_| self.is_predicting()) {
            self.scorer.add(self.misses(&it.estimator, self.dropped), &self.start, reading);
        }
        let requests = reading.requests_since(&self.start) as f64;
        // Writes count as calls too: they take work and time, and bring in entries that a resting
        // tuner does not see.
        let keys = self.knowledge.as_ref().map_or(1.0, |it| it.estimator.keys_per_sampled());
        let calls = requests.max(reading.len.saturating_sub(self.start.len) as f64);
        let work = if self.is_observing() {
            let hot_keys = self.interest().spacing.map_or(0.0, |spacing| requests / spacing as f64);
            f64::from(work::REVIEW) + f64::from(work::HOT_KEY) * hot_keys + self.learn(reading)
        } else {
            self.unseen = (self.unseen.max(0.0) + calls).min(WARM_UP * reading.len as f64);
            // A rest is charged nothing. Otherwise a cache with the quickest calls could never save
            // up enough to observe again.
            0.0
        };
        if self.is_on() {
            self.allowance.settle(reading.now, calls.max(keys * self.events / 2.0), work);
        }
        (self.start, self.events, self.dropped) = (*reading, 0.0, 0.0);
        if let Some(reason) = self.fallback_reason() {
            self.fall_back(reason);
        } else if let Some(better) = self.choice().filter(|&better| better != self.setting) {
            self.take(better);
        }
        self.is_guess &=
            self.knowledge.as_ref().is_none_or(|it| it.estimator.are_alike().is_none());
    }

    /// Adds the period to the evidence, the safeguard and the forecast, unless the model is still
    /// catching up. Returns the work that observing the period took, in nanoseconds as estimated
    /// from the fixed prices in [`work`].
    fn learn(&mut self, reading: &Reading) -> f64 {
        let Some(Knowledge { estimator, evidence, forecast, safeguard }) =
            self.knowledge.as_deref_mut()
        else {
            return 0.0;
        };
        let tally = &estimator.tally;
        // The share of the sampled requests that reached the model. The cache's own counts are
        // scaled by it, so that both cover the same traffic.
        let seen =
            if self.dropped > 0.0 { tally.observed / (tally.observed + self.dropped) } else { 1.0 };
        let requests = seen * reading.requests_since(&self.start) as f64;
        let weight = if self.task.weighted { reading.weight_since(&self.start) } else { 0 };
        let period = Period { tally, requests, weight: seen * weight as f64 };
        let entries = reading.len.max(1) as f64;
        self.miss_rates = score::misses(tally).map(|misses| misses / tally.observed.max(1.0));
        let turnovers = turnovers(tally.get(Measure::Misses, FOLLOWER), requests, entries);
        self.grace -= turnovers;
        self.single_shard -= turnovers as f32;
        if safeguard.take_loss_to_shards() {
            self.single_shard = SINGLE_SHARD;
        }
        if self.unseen > 0.0 {
            self.unseen -= turnovers * entries;
        } else if requests > 0.0 {
            // The noise of a very small sample would look like a real loss to LRU, so the real
            // misses are then left out. That noise is the same in all lanes, so the lanes can still
            // be compared with each other.
            let is_comparable =
                self.task.sample_size >= SMALL_SAMPLE_SIZE || estimator.keys_per_sampled() == 1.0;
            let misses = is_comparable
                .then(|| seen * reading.misses.saturating_sub(self.start.misses) as f64);
            evidence.add(&period, entries);
            safeguard.add(&period, entries, misses, candidates::lane_of(&self.task, self.setting));
            if self.task.pooled {
                let losses = self.losses.get_or_insert_default();
                **losses = Losses {
                    requests: losses.requests + requests,
                    loss: std::array::from_fn(|at| losses.loss[at] + tally.get(Measure::Loss, at)),
                    misses: std::array::from_fn(|at| {
                        losses.misses[at] + tally.get(Measure::Misses, at)
                    }),
                };
            }
            forecast.add(&period, requests / estimator.keys_per_sampled());
        }
        estimator.fit(reading.fill());
        estimator.end_period(requests)
    }

    /// The lane and the setting of a candidate that is worth a switch, if there is one. A fixed
    /// policy is advised as `auto` would choose.
    fn better(&self) -> Option<(usize, Setting)> {
        let search = match self.policy.0 {
            Choice::Tuned(search) => search,
            Choice::Fixed(_) => Search::Family,
        };
        let knowledge = self.knowledge.as_ref().filter(|_| self.grace <= 0.0)?;
        let debt = knowledge.safeguard.debt();
        knowledge.evidence.better(
            (&self.task, search),
            self.effective(),
            &knowledge.forecast,
            debt,
            self.is_hurried(),
        )
    }

    /// The setting that a tuned policy should take now, or `None` to keep the current one.
    fn choice(&self) -> Option<Setting> {
        let knowledge = self.knowledge.as_ref().filter(|_| self.is_observing())?;
        match self.policy.0 {
            Choice::Fixed(_) => None,
            Choice::Tuned(search) if self.is_guess => {
                Some(search.start(&self.task, knowledge.estimator.are_alike()?))
            }
            Choice::Tuned(_) if !self.is_predicting() => None,
            Choice::Tuned(_) => self.better().map(|(_, setting)| setting),
        }
    }

    /// Why a tuned policy must go back to LRU now, if it must.
    fn fallback_reason(&self) -> Option<FallbackReason> {
        let may_fall_back = self.policy.setting().is_none() && self.setting != Setting::lru();
        self.knowledge.as_ref().filter(|_| may_fall_back)?.safeguard.fallback_reason()
    }

    /// Switches to LRU for at least [`FALLBACK`] turnovers. If the traffic has turned, the evidence
    /// and most of the forecast are out of date, and are dropped.
    fn fall_back(&mut self, reason: FallbackReason) {
        if let Some(knowledge) =
            self.knowledge.as_mut().filter(|_| reason == FallbackReason::BehindLru)
        {
            knowledge.evidence = Evidence::new(&self.task);
            knowledge.forecast.note_change();
        }
        self.take(Setting::lru());
        (self.grace, self.is_guess) = (FALLBACK, false);
    }

    /// Switches to `setting`. The monitor then applies it to the cache.
    fn take(&mut self, setting: Setting) {
        self.switches += 1;
        self.setting = setting;
        let setting = self.effective();
        if let Some(knowledge) = &mut self.knowledge {
            knowledge.safeguard.note_switch();
            knowledge.estimator.follow(setting);
        }
    }

    /// Changes the policy. A tuned policy keeps the current setting if it could have chosen it, and
    /// otherwise takes its best candidate by the forecast, or its starting setting.
    pub(crate) fn set_policy(&mut self, policy: Policy, reading: &Reading) {
        let forecast = self.knowledge.as_ref().and_then(|it| it.forecast.get());
        let setting = match policy.0 {
            Choice::Fixed(setting) => setting,
            Choice::Tuned(search) if search.among(&self.task).any(|it| it.1 == self.setting) => {
                self.setting
            }
            Choice::Tuned(search) => match forecast {
                Some(outcome) => outcome.best(&self.task, search).1,
                None => search.start(&self.task, false),
            },
        };
        let lane = candidates::lane_of(&self.task, setting);
        let goes_on = self.is_on() && (self.advises || policy.setting().is_none());
        let is_known = lane.is_some()
            && self.knowledge.as_ref().is_some_and(|it| it.estimator.can_follow(setting));
        if !goes_on || (setting != self.setting && !is_known) {
            // Either the tuner is off before or after the change, or nothing that was measured
            // applies to the new setting.
            self.restart(reading);
        }
        (self.policy, self.is_guess, self.grace) = (policy, false, 0.0);
        if setting != self.setting {
            self.take(setting);
            if let Some((knowledge, lane)) = self.knowledge.as_mut().zip(lane) {
                knowledge.forecast.follow(lane);
            }
        }
    }

    /// Makes a tuned policy go on from `setting`, if that is of a kind that the policy could
    /// choose. The setting need not be a candidate, since an earlier release may have had other
    /// candidates.
    pub(crate) fn resume(&mut self, setting: Setting, reading: &Reading) {
        let (policy, task) = (self.policy, &self.task);
        let is_of_a_kind =
            setting.order() == Order::Lru && (!setting.is_ranked() || task.has_ranked_candidates());
        if matches!(policy.0, Choice::Tuned(search) if is_of_a_kind && search.allows(task, &setting))
        {
            self.set_policy(setting.into(), reading);
            (self.policy, self.grace) = (policy, GRACE);
        }
    }

    pub(crate) fn advice(&self) -> Advice {
        let basis = self.knowledge.as_deref().and_then(|it| {
            let (outcome, times) = (it.forecast.get()?, it.estimator.characteristic_times());
            let (task, capacity, better) =
                (&self.task, self.start.declared_capacity, self.better());
            Some(Basis { task, outcome, capacity, better, times })
        });
        Advice::new(self.setting, basis)
    }

    /// [`Self::advice`], with a copy of the measurements that [`Advice::steady_state`] needs.
    pub(crate) fn advice_with(&self, hot_keys: Vec<HotKey>) -> Advice {
        let (task, capacity, mut advice) = (self.task, self.start.capacity, self.advice());
        let rates = self.knowledge.as_ref().map(|it| Arc::new(it.estimator.rates.clone()));
        advice.measured = rates.map(|rates| Measured { task, capacity, rates, hot_keys });
        advice
    }
}
