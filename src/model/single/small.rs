//! The first terms of the formulas, for keys that are rarely requested within a cache's time.

use crate::model::error::{ModelError, require};
use crate::model::policy::{Kind, Policy};
use crate::policy::Order;

/// Beyond this many requests per characteristic time, the terms left out are no longer small.
const MOST_REQUESTS: f64 = 0.25;

/// A key's hit probability in a small cache under independent requests, in closed form.
///
/// `rate` is the key's share of all requests, and `times` has each stage's characteristic time.
/// With `x = rate × time`:
///
/// | Policy | Probability |
/// |---|---|
/// | LRU | `x - x²/2` |
/// | q-LRU | `qx + q(1/2 - q)x²` |
/// | FIFO, RANDOM | `x - x²` |
/// | k-LRU, k-RANDOM | the product of every stage's `x`, times q |
///
/// ```
/// use checache::model::{Traffic, predict, small_cache_probability};
///
/// let lru = "lru".parse()?;
/// let full = predict(&Traffic::zipf(0.0, 1_000)?, lru, 10)?;
/// let short = small_cache_probability(lru, 0.001, full.characteristic_times())?;
/// assert!((short - full.hit_ratio()).abs() < 1e-6);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If some `x` is above 0.25, where the forms do not hold, or the policy is LFU, is timely, or has
/// a window or timers by count.
pub fn small_cache_probability(
    policy: Policy,
    rate: f64,
    times: &[f64],
) -> Result<f64, ModelError> {
    let rules = policy.rules();
    let is_plain = rules.window() == 0.0 && !rules.is_timely() && rules.count_factor().is_none();
    if policy.0 == Kind::Lfu || !is_plain {
        return Err(ModelError(format!("{policy} has no small-cache form")));
    }
    let accepted = format!("{} for {policy}", policy.stages());
    require(times.len() == policy.stages(), "the number of times", &accepted, times.len())?;
    require(rate >= 0.0, "a request rate", "at least 0", rate)?;
    let (q, mut product) = (rules.q(), 1.0);
    for &time in times {
        let x = rate * time;
        require(time >= 0.0, "a characteristic time", "at least 0", time)?;
        require(x <= MOST_REQUESTS, "rate × time", "at most 0.25 in a small cache", x)?;
        product *= x;
    }
    let bend = match rules.order() {
        _ if times.len() > 1 => 0.0,
        Order::Lru => 0.5 - q,
        Order::Fifo | Order::Random => -1.0,
    };
    Ok(q * product * (1.0 + bend * product))
}
