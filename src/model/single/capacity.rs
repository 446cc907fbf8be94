//! The inverse question.

use super::predict;
use crate::model::error::{ModelError, require};
use crate::model::policy::Policy;
use crate::model::traffic::Traffic;

/// The capacity at which the predicted hit ratio reaches `hit_ratio`: one less falls short.
///
/// ```
/// use checache::model::{Traffic, capacity_for};
///
/// let traffic = Traffic::zipf(0.8, 1_000_000)?;
/// let plain = capacity_for(&traffic, "lru".parse()?, 0.3)?;
/// let filtered = capacity_for(&traffic, "k-lru:2".parse()?, 0.3)?;
/// assert!(filtered < plain / 3);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If the target is not from 0 to 1, or no capacity reaches it.
pub fn capacity_for(traffic: &Traffic, policy: Policy, hit_ratio: f64) -> Result<u64, ModelError> {
    require((0.0..=1.0).contains(&hit_ratio), "the target hit ratio", "from 0 to 1", hit_ratio)?;
    if hit_ratio == 0.0 {
        return Ok(0);
    }
    let (mut short, mut enough) = (0, traffic.storable_size(f64::INFINITY).ceil() as u64);
    let best = predict(traffic, policy, enough)?.hit_ratio();
    if best < hit_ratio {
        return Err(ModelError(format!(
            "no capacity reaches a hit ratio of {hit_ratio}: the most this traffic allows is {best:.4}"
        )));
    }
    while enough - short > 1 {
        // The geometric mean finds the order of magnitude first.
        let middle = (u128::from(short + 1) * u128::from(enough)).isqrt() as u64;
        let reached = predict(traffic, policy, middle)?.hit_ratio() >= hit_ratio;
        *(if reached { &mut enough } else { &mut short }) = middle;
    }
    Ok(enough)
}
