//! From sampled traffic and the model to predictions, advice and a setting.
//!
//! The tuner works in *periods* of a few hundred sampled requests. At the end of each it does
//! three things with the model's misses. It scores them: that is the *prediction* for the requests
//! that just came. It adds them to the *forecast*, from which advice is made. And it adds them to
//! the `evidence`, and switches if a candidate is clearly better. The achieved hit ratio enters
//! neither a prediction nor a forecast. Only the `safeguard` uses it, to send the cache back to LRU.

mod advice;
mod allowance;
mod candidates;
mod evidence;
mod forecast;
mod options;
mod predictor;
mod safeguard;
mod score;
mod sizing;
mod steady;

pub use advice::{Advice, Prediction};
pub(crate) use evidence::turnovers;
pub(crate) use options::{Options, Reading};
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
use safeguard::{Alarm, Safeguard};
use score::{Misses, Scorer};
use sizing::Sizing;
use steady::Measured;

/// While work is short. Settings are told apart as well by a small sample, and many times sooner.
const SMALL_SAMPLE_SIZE: f64 = 512.0;
/// Sampled requests in a period, per sampled entry, and at least.
const PERIOD_PER_ENTRY: f64 = 0.125;
const SHORTEST_PERIOD: f64 = 128.0;
/// After requests that it did not see, the model needs up to this many turnovers to catch up.
const WARM_UP: f64 = 1.5;
/// A resumed setting is kept for this many turnovers: it was chosen on a long past, which the model
/// lacks. But the meta-caches lack it too, and until they fill a more open setting may hit more.
const GRACE: f64 = WARM_UP / 2.0;
/// After an alarm, LRU runs for at least this many turnovers, which replace the stale contents.
const FALLBACK: f64 = 1.0;
/// A cache whose shards have cost it hits has a single one for this many turnovers.
const SINGLE_SHARD: f32 = 64.0;
/// One request in this many counts towards the hot keys: with work to spare, and without.
const HOT_KEY_SPACING: [u64; 2] = [8, 256];

/// What the model has counted for a pool.
#[derive(Clone, Copy, Default)]
pub(crate) struct Losses {
    /// The requests that were forecast.
    pub(crate) requests: f64,
    /// Their loss at each of [`SCALES`], in the unit of the objective.
    pub(crate) loss: [f64; SCALES.len()],
    /// Their misses at each of [`SCALES`], and then under LRU.
    pub(crate) misses: [f64; LRU + 1],
}

/// Which events the tuner wants to hear of.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Interest {
    /// See [`crate::estimator::is_sampled`] and [`crate::estimator::is_heavy`].
    pub(crate) threshold: u64,
    pub(crate) slope: f32,
    /// One request in this many counts towards the hot keys.
    pub(crate) spacing: Option<u64>,
}

/// What is known of the traffic. It is made for the first event, so that an unused cache takes no
/// memory for it.
struct Knowledge {
    estimator: Estimator,
    evidence: Evidence,
    forecast: Forecast,
    safeguard: Safeguard,
}

pub(crate) struct Tuner {
    pub(crate) task: Task,
    pub(crate) policy: Policy,
    pub(crate) setting: Setting,
    pub(crate) switches: u64,
    /// Whether the setting was taken before anything was known of the entries.
    is_guess: bool,
    /// What is left of the [`GRACE`] or the [`FALLBACK`], in which there is no switch.
    grace: f64,
    /// What is left of [`SINGLE_SHARD`].
    single_shard: f32,
    /// Whether to predict for a fixed policy too.
    advises: bool,
    knowledge: Option<Box<Knowledge>>,
    allowance: Allowance,
    scorer: Scorer,
    /// When the period began.
    pub(crate) start: Reading,
    /// The period's events, and its sampled requests that found the queue full.
    events: f64,
    dropped: f64,
    /// The model's misses for each sampled request of the last period.
    miss_rates: Misses,
    /// The requests that the cache has had and the model has not, less what it has made up for.
    unseen: f64,
    /// For a pool to take.
    losses: Option<Box<Losses>>,
    /// Whether the entries' weights come from the user.
    pub(crate) has_weigher: bool,
    sizing: Sizing,
    /// The sample size with work to spare.
    full_sample_size: f64,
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
        let memory = sizing.allowance(&task, options.allowance);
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
                tuner_allowance: options.allowance,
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

    fn effective(&self) -> Setting {
        self.task.effective(self.setting)
    }

    fn is_on(&self) -> bool {
        let is_wanted = self.advises || self.policy.setting().is_none();
        is_wanted && self.start.capacity > 0 && self.task.sample_size > 0.0
    }

    /// Whether the cache should have a single shard. If keys return just as LRU is about to evict them, a shard that
    /// gets a few more than its part of them misses them all. One lock will do only while calls are far apart.
    pub(crate) fn wants_single_shard(&self) -> bool {
        self.single_shard > 0.0 && self.policy.setting().is_none() && !self.is_hurried()
    }

    /// Whether calls come too fast to pay for even a little work on each.
    fn is_hurried(&self) -> bool {
        !self.allowance.can_spare(f64::from(work::HOT_KEY))
    }

    /// The length of a cache for which the table of hot keys is to be made.
    pub(crate) fn entries_to_follow(&self) -> f64 {
        self.start.fill().full_length().min(self.task.most_entries)
    }

    /// What the model has counted for a pool since the last call.
    pub(crate) fn take_losses(&mut self) -> Losses {
        self.losses.as_deref_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Brings its account up to date, with the bytes that its monitor takes for it. If that is more than a memory budget
    /// allows, the next review starts over with a smaller sample.
    pub(crate) fn note_heap(&mut self, of_monitor: usize) {
        // The evidence and the forecast have three tallies between them.
        let of_knowledge = |it: &Knowledge| {
            size_of::<Knowledge>() + it.estimator.heap() + 3 * it.estimator.tally.heap()
        };
        let bytes = of_monitor + self.knowledge.as_deref().map_or(0, of_knowledge);
        self.account.set(bytes, 0);
        let budgeted = self.start.tuner_allowance;
        let is_over = budgeted.is_some_and(|allowance| bytes as u64 > allowance);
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
        let [dense, thin] = HOT_KEY_SPACING;
        let is_ample = self.allowance.can_spare(f64::from(work::HOT_KEY) / dense as f64);
        let spacing = if is_ample { dense } else { thin };
        Interest { threshold, slope, spacing: self.is_on().then_some(spacing) }
    }

    /// Takes up to a batch of events, and the number of sampled requests that were lost before
    /// them. Returns whether [`Self::review`] is due.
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
        is_first || self.is_due(0.0)
    }

    /// Whether the period is long enough, if the cache has had this many requests in it.
    fn is_due(&self, requests: f64) -> bool {
        let Some(Knowledge { estimator, .. }) = self.knowledge.as_deref() else {
            return true;
        };
        let keys = estimator.keys_per_sampled();
        let length = SHORTEST_PERIOD.max(PERIOD_PER_ENTRY * self.start.len as f64 / keys);
        let behind_lru = estimator.tally.get(Measure::Misses, FOLLOWER)
            - estimator.tally.get(Measure::Misses, LRU);
        // Writes alone end it too, and so do requests that the sample happens not to get.
        estimator.tally.observed.max(self.events / 3.0).max(requests / keys / 3.0) >= length
            || self.policy.setting().is_none()
                && Safeguard::is_urgent(behind_lru / self.start.len.max(1) as f64)
    }

    /// Takes stock. It may change the setting and the interest.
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
            || (self.knowledge.is_some() && self.is_due(reading.requests_since(&self.start) as f64))
        {
            self.end_period(reading);
        }
    }

    /// The size that the allowance of work pays for, where memory allows one of `full`.
    fn affordable_sample_size(&self, reading: &Reading, full: f64) -> f64 {
        let gain = reading.fill().full_length().min(full) / SMALL_SAMPLE_SIZE;
        let is_short_of_work = match self.task.sample_size == self.full_sample_size {
            true => self.allowance.is_short() && gain > 1.0,
            false => !self.allowance.affords(gain),
        };
        if is_short_of_work { SMALL_SAMPLE_SIZE.min(full) } else { full }
    }

    /// Forgets the traffic, after the cache was cleared or changed size, or for another sample.
    pub(crate) fn restart(&mut self, reading: &Reading) {
        self.end_period(reading);
        self.knowledge = None;
        self.unseen = WARM_UP * reading.len as f64;
        self.scorer.recent = [0.0; 3];
    }

    /// Whether the model speaks for the requests of this period.
    fn is_predicting(&self) -> bool {
        let has_forecast = self.knowledge.as_ref().is_some_and(|it| it.forecast.get().is_some());
        self.is_observing() && has_forecast && self.unseen <= 0.0
    }

    /// The model's misses in this period, if this many sampled requests have not reached it.
    fn misses(&self, estimator: &Estimator, unobserved: f64) -> Misses {
        let counted = score::misses(&estimator.tally);
        std::array::from_fn(|at| counted[at] + unobserved * self.miss_rates[at])
    }

    /// The score up to this reading, while this many sampled requests wait in the queue. Asking
    /// changes no decision, so a replay does not depend on it.
    pub(crate) fn score_at(&mut self, reading: &Reading, waiting: u64) -> Score {
        let knowledge = self.knowledge.as_ref().filter(|_| self.is_predicting());
        let misses = knowledge.map(|it| self.misses(&it.estimator, self.dropped + waiting as f64));
        self.scorer.show(misses.map(|misses| (misses, &self.start, reading)))
    }

    fn end_period(&mut self, reading: &Reading) {
        if let Some(it) = self.knowledge.as_ref().filter(|_| self.is_predicting()) {
            self.scorer.add(self.misses(&it.estimator, self.dropped), &self.start, reading);
        }
        let requests = reading.requests_since(&self.start) as f64;
        // Writes take work and time too, and bring in entries that a rest does not see.
        let keys = self.knowledge.as_ref().map_or(1.0, |it| it.estimator.keys_per_sampled());
        let calls = requests.max(reading.len.saturating_sub(self.start.len) as f64);
        let work = if self.is_observing() {
            let hot_keys = self.interest().spacing.map_or(0.0, |spacing| requests / spacing as f64);
            f64::from(work::REVIEW) + f64::from(work::HOT_KEY) * hot_keys + self.learn(reading)
        } else {
            self.unseen = (self.unseen.max(0.0) + calls).min(WARM_UP * reading.len as f64);
            // A rest is free, or the quickest calls could never save up for a spell.
            0.0
        };
        if self.is_on() {
            self.allowance.settle(reading.now, calls.max(keys * self.events / 2.0), work);
        }
        (self.start, self.events, self.dropped) = (*reading, 0.0, 0.0);
        if let Some(alarm) = self.alarm() {
            self.fall_back(alarm);
        } else if let Some(better) = self.choice().filter(|&better| better != self.setting) {
            self.take(better);
        }
        self.is_guess &=
            self.knowledge.as_ref().is_none_or(|it| it.estimator.are_alike().is_none());
    }

    /// Adds the period to what is known. Returns the work that observing it took.
    fn learn(&mut self, reading: &Reading) -> f64 {
        let Some(Knowledge { estimator, evidence, forecast, safeguard }) =
            self.knowledge.as_deref_mut()
        else {
            return 0.0;
        };
        let tally = &estimator.tally;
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
            // The luck of a very small sample would seem a loss to LRU. It is the same in all lanes, so they still compare.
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

    /// The candidate to switch to, and its lane. A fixed policy is advised as `auto` would choose.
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

    /// The setting that a tuned policy should take now.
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

    /// Why a policy that tunes must go back to LRU now, if it must.
    fn alarm(&self) -> Option<Alarm> {
        let may_fall_back = self.policy.setting().is_none() && self.setting != Setting::lru();
        self.knowledge.as_ref().filter(|_| may_fall_back)?.safeguard.alarm()
    }

    /// Runs LRU until it has replaced the cache's contents.
    fn fall_back(&mut self, alarm: Alarm) {
        if let Some(knowledge) = self.knowledge.as_mut().filter(|_| alarm == Alarm::BehindLru) {
            knowledge.evidence = Evidence::new(&self.task);
            knowledge.forecast.note_change();
        }
        self.take(Setting::lru());
        (self.grace, self.is_guess) = (FALLBACK, false);
    }

    fn take(&mut self, setting: Setting) {
        self.switches += 1;
        self.setting = setting;
        let setting = self.effective();
        if let Some(knowledge) = &mut self.knowledge {
            knowledge.safeguard.note_switch();
            knowledge.estimator.follow(setting);
        }
    }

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
            // Nothing that was measured speaks for this setting.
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

    /// Makes a tuned policy go on from this setting, if it is of a kind that it could choose. An earlier
    /// release may have had other candidates.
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

    /// The same, with a copy of what [`Advice::steady_state`] needs.
    pub(crate) fn advice_with(&self, hot_keys: Vec<HotKey>) -> Advice {
        let (task, capacity, mut advice) = (self.task, self.start.capacity, self.advice());
        let rates = self.knowledge.as_ref().map(|it| Arc::new(it.estimator.rates.clone()));
        advice.measured = rates.map(|rates| Measured { task, capacity, rates, hot_keys });
        advice
    }
}
