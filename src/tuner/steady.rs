//! What the closed formulas say of the measured request rates.

use std::fmt::{self, Display};
use std::sync::Arc;

use super::advice::{self, Prediction};
use crate::estimator::{HotKey, Rates, Task};
use crate::model::{self, Traffic};
use crate::policy::{Objective, Search, Setting};

/// The formulas know nothing of expiry or removal. Each lost value costs a hit at most, so they are
/// withheld if there are more than this many for each request.
const LAPSES: f64 = 0.01;

/// What a cache would hit if its traffic settled as it is now, by the formulas of [`model`].
///
/// They take each key's rate as steady and its gaps as independent. Where that holds they tell where
/// a cache is heading, long before it is there. Where popularity shifts they can be several points
/// off, and the rest of the [`Advice`](crate::Advice) is the better guide.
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
        f.write_str(advice::table(&rows).trim_end())
    }
}

/// A copy of the measurements, since solving takes too long to hold the tuner for.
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

/// Two pieces of advice that say the same are equal, whatever sample they came from.
impl PartialEq for Measured {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
