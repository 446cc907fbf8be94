//! The steady state: what the closed formulas of `model` predict from the measured request rates.
//!
//! `Measured` is a copy of the rates, taken while the tuner is locked. Solving it gives a
//! `SteadyState`. The result is only reported, and has no part in choosing a setting.

use std::fmt::{self, Display};
use std::sync::Arc;

use super::prediction::{Prediction, table};
use crate::estimator::{HotKey, Rates, Task};
use crate::model::{self, Traffic};
use crate::policy::{Objective, Search, Setting};

/// The most values for each request that may be lost to expiry or removal before the steady state
/// is withheld. The formulas know of neither, and each lost value costs at most one hit.
const LAPSES: f64 = 0.01;

/// What a cache would hit if its traffic settled as it is now, by the formulas of [`model`].
///
/// They take each key's rate as steady and its gaps as independent. Where that holds they tell
/// where a cache is heading, long before it is there. Where popularity shifts they can be several
/// points off, and the rest of the [`Advice`](crate::Advice) is the better guide.
///
/// ```
/// let cache = checache::Cache::builder().capacity(100).policy("lru".parse()?).seed(1).build()?;
/// for request in 0..50_000_u64 {
///     cache.get_or_insert_with(request.wrapping_mul(request) % 1009 % (request % 400 + 1), || ());
/// }
/// let steady = cache.advice().steady_state().expect("enough requests");
/// assert!(steady.best_k().hit_ratio() >= steady.current().unwrap().hit_ratio());
/// println!("{steady}");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SteadyState {
    current: Option<Prediction>,
    best_k: Prediction,
    best_q: Prediction,
}

impl SteadyState {
    /// The setting in force. `None` if it has a gamma or a boost, for which there is no formula.
    pub fn current(&self) -> Option<Prediction> {
        self.current
    }

    /// The best pure k-LRU.
    pub fn best_k(&self) -> Prediction {
        self.best_k
    }

    /// The best pure q-LRU.
    pub fn best_q(&self) -> Prediction {
        self.best_q
    }
}

impl Display for SteadyState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { current, best_k, best_q } = *self;
        let rows =
            [("current", current), ("best pure k", Some(best_k)), ("best pure q", Some(best_q))];
        f.write_str(table(&rows).trim_end())
    }
}

/// A copy of the estimator's measurements. Solving the formulas takes too long to do under the
/// tuner's lock.
#[derive(Clone)]
pub(crate) struct Measured {
    pub(super) task: Task,
    pub(super) capacity: u64,
    pub(super) rates: Arc<Rates>,
    pub(super) hot_keys: Vec<HotKey>,
}

impl Measured {
    pub(crate) fn traffic(&self) -> Option<Traffic> {
        self.rates.traffic(&self.hot_keys)
    }

    /// The steady state of a cache that runs `setting`. `None` if too little was measured, or if
    /// more values are lost than [`LAPSES`] allows.
    pub(super) fn solve(&self, setting: Setting) -> Option<SteadyState> {
        let Self { task, capacity, .. } = self;
        let traffic = (self.rates.lapse_rate() <= LAPSES).then(|| self.traffic())??;
        let predict = |setting: Setting| {
            let solved = model::predict(&traffic, setting.into(), *capacity).ok()?;
            let byte_hit_ratio = task.weighted.then(|| solved.byte_hit_ratio());
            let hit_ratio = solved.hit_ratio();
            Some(Prediction {
                setting,
                capacity: *capacity,
                hit_ratio,
                byte_hit_ratio,
                write_ratio: None,
            })
        };
        let worth = |it: &Prediction| match (task.objective, it.byte_hit_ratio) {
            (Objective::Bytes, Some(bytes)) => bytes,
            (Objective::Balanced, Some(bytes)) => it.hit_ratio + bytes,
            _ => it.hit_ratio,
        };
        let best = |search: Search| {
            let all = search.among(task).filter_map(|(_, setting)| predict(setting));
            all.reduce(|best, next| if worth(&next) > worth(&best) { next } else { best })
        };
        let current = Some(task.effective(setting)).filter(|it| !it.is_ranked()).and_then(predict);
        let current = current.map(|it| Prediction { setting, ..it });
        Some(SteadyState { current, best_k: best(Search::PureK)?, best_q: best(Search::PureQ)? })
    }
}

impl fmt::Debug for Measured {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Measured").finish_non_exhaustive()
    }
}

/// Always equal, so that two values of `Advice` that say the same are equal whatever sample they
/// came from.
impl PartialEq for Measured {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
