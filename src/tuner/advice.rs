//! [`Advice`], the public report of what the model expects. It is made of [`Prediction`]s.
//!
//! The tuner or a `Predictor` supplies a `Basis`, whose sums are kept by *lane*: the index of one
//! of the estimator's simulations. The first lanes run the current setting at each of `SCALES`
//! times the capacity, and the rest run the candidate settings.

use std::fmt::{self, Display};

use super::candidates;
use super::forecast::Outcome;
use super::prediction::{Prediction, table};
use super::steady::{Measured, SteadyState};
use crate::estimator::{FOLLOWER, Measure, SCALES, Task, Times};
use crate::policy::{Search, Setting};

/// The predictions of an [`Advice`], which exist only once there is enough data.
#[derive(Clone, Debug, PartialEq)]
struct Findings {
    recommended: Prediction,
    best_k: Prediction,
    best_q: Prediction,
    candidates: Vec<Prediction>,
    by_capacity: [Prediction; SCALES.len()],
    times: Times,
}

/// What the model predicts for the current setting, for other settings and for other
/// capacities. With too little data it predicts nothing. It prints as a short report.
///
/// Each setting is followed over a sample of the keys, with contents of its own. A real hit tells
/// the model only that the key has a value, and the model assumes that any setting without that
/// value would have loaded it.
///
/// ```
/// use checache::Cache;
///
/// let cache = Cache::builder().capacity(100).policy("lru".parse()?).build()?;
/// for key in (0..130).cycle().take(20_000) {
///     cache.get_or_insert_with(key, || key);
/// }
/// let advice = cache.advice();
/// println!("{advice}");
///
/// // LRU never hits on a loop that does not fit, and the model knows what would.
/// let better = advice.recommended().expect("enough requests");
/// assert!(better.hit_ratio() > 0.5);
/// cache.set_policy(better.policy());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Advice {
    setting: Setting,
    findings: Option<Findings>,
    pub(crate) measured: Option<Measured>,
}

/// What advice is made from.
pub(super) struct Basis<'a> {
    pub(super) task: &'a Task,
    pub(super) outcome: &'a Outcome,
    pub(super) capacity: u64,
    /// The lane and the setting of the candidate to switch to, if there is one.
    pub(super) better: Option<(usize, Setting)>,
    /// The characteristic times, in requests as estimated from the sample.
    pub(super) times: Times,
}

impl Advice {
    pub(super) fn new(setting: Setting, basis: Option<Basis>) -> Self {
        let findings = basis.map(|Basis { task, outcome, capacity, better, mut times }| {
            let predict = |(lane, setting)| {
                let scaled = SCALES.get(lane).filter(|&&scale| scale != 1.0);
                let capacity = scaled.map_or(capacity, |scale| (scale * capacity as f64) as u64);
                let missed = outcome.part_of_weight(Measure::WeightMissed, lane);
                Prediction {
                    setting,
                    capacity,
                    hit_ratio: outcome.hit_ratio(lane),
                    byte_hit_ratio: missed.map(|missed| 1.0 - missed),
                    write_ratio: outcome.part_of_weight(Measure::WeightWritten, lane),
                }
            };
            let mut by_capacity = std::array::from_fn(|lane| predict((lane, setting)));
            make_monotone(&mut by_capacity);
            let better = better.filter(|&(lane, _)| outcome.loss(lane) < outcome.loss(FOLLOWER));
            // Converts the times from requests as estimated from the sample to real requests.
            let stretch = outcome.requests / outcome.tally.estimated.max(1.0);
            times
                .stages
                .iter_mut()
                .chain([&mut times.window])
                .flatten()
                .for_each(|it| *it *= stretch);
            Findings {
                recommended: predict(better.unwrap_or((FOLLOWER, setting))),
                best_k: predict(outcome.best(task, Search::PureK)),
                best_q: predict(outcome.best(task, Search::PureQ)),
                candidates: candidates::lanes(task).map(predict).collect(),
                by_capacity,
                times,
            }
        });
        Self { setting, findings, measured: None }
    }

    /// The setting in force.
    pub fn setting(&self) -> Setting {
        self.setting
    }

    /// The prediction for the setting in force.
    pub fn current(&self) -> Option<Prediction> {
        self.by_capacity().get(FOLLOWER).copied()
    }

    /// The setting to use. It is the current one unless another's gain is clear of the noise.
    ///
    /// `auto:k` and `auto:q` recommend among their own settings. Other policies recommend among
    /// those of `auto`.
    pub fn recommended(&self) -> Option<Prediction> {
        self.findings.as_ref().map(|findings| findings.recommended)
    }

    /// The best pure k-LRU.
    pub fn best_k(&self) -> Option<Prediction> {
        self.findings.as_ref().map(|findings| findings.best_k)
    }

    /// The best pure q-LRU.
    pub fn best_q(&self) -> Option<Prediction> {
        self.findings.as_ref().map(|findings| findings.best_q)
    }

    /// The prediction for plain LRU.
    pub fn lru(&self) -> Option<Prediction> {
        self.candidates().iter().find(|one| one.setting == Setting::lru()).copied()
    }

    /// Every setting that the model tracks, always in the same order.
    pub fn candidates(&self) -> &[Prediction] {
        self.findings.as_ref().map_or(&[], |findings| &findings.candidates)
    }

    /// The current setting at 1/4, 1/2, 1, 2 and 4 times the capacity.
    pub fn by_capacity(&self) -> &[Prediction] {
        self.findings.as_ref().map_or(&[], |findings| &findings.by_capacity)
    }

    /// What the closed formulas expect if the traffic settles at its measured rates. Each call
    /// solves them, which takes milliseconds.
    ///
    /// `None` with too few requests, or if values expire or are removed more than once in 100
    /// requests.
    pub fn steady_state(&self) -> Option<SteadyState> {
        self.measured.as_ref().filter(|_| self.findings.is_some())?.solve(self.setting)
    }

    /// How many requests to the cache a key outlasts in a stage, unless it is requested again.
    ///
    /// Stages count from 1, and stage k is the real cache. `None` if the stage does not exist or
    /// has evicted nothing. With a gamma or a boost the real cache has a time for each entry, and
    /// this is the time that all entries would share without those options. Under timers by count
    /// it is the time of a key that was requested twice.
    pub fn characteristic_time(&self, stage: u32) -> Option<f64> {
        *self.findings.as_ref()?.times.stages.get((stage as usize).checked_sub(1)?)?
    }

    /// The [characteristic time](Self::characteristic_time) of the window.
    pub fn window_time(&self) -> Option<f64> {
        self.findings.as_ref()?.times.window
    }
}

/// Raises the hit ratios at capacities above the cache's own, so that none is below the one before.
/// Those capacities rest on fewer keys, and noise must not make more capacity look worse.
fn make_monotone(curve: &mut [Prediction; SCALES.len()]) {
    for lane in FOLLOWER + 1..curve.len() {
        let (smaller, larger) = (curve[lane - 1], &mut curve[lane]);
        larger.hit_ratio = larger.hit_ratio.max(smaller.hit_ratio);
        larger.byte_hit_ratio =
            larger.byte_hit_ratio.zip(smaller.byte_hit_ratio).map(|(a, b)| a.max(b));
    }
}

impl Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(findings) = &self.findings else {
            return write!(
                f,
                "current      {}\nno prediction: too few requests, or the estimator is off",
                self.setting
            );
        };
        let rows = [
            ("current", self.current()),
            ("recommended", self.recommended()),
            ("best pure k", self.best_k()),
            ("best pure q", self.best_q()),
            ("plain LRU", self.lru()),
        ];
        write!(f, "{}by capacity", table(&rows))?;
        findings.by_capacity.iter().try_for_each(|Prediction { capacity, hit_ratio, .. }| {
            write!(f, "  {capacity}: {:.1}%", 100.0 * hit_ratio)
        })
    }
}
