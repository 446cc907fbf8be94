//! [`Prediction`], the hit ratio expected of one setting at one capacity, and the table in which
//! the reports print their predictions.

use crate::policy::{Policy, Setting};

/// The hit ratio that the model expects of one setting at one capacity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    pub(super) setting: Setting,
    pub(super) capacity: u64,
    pub(super) hit_ratio: f64,
    pub(super) byte_hit_ratio: Option<f64>,
    pub(super) write_ratio: Option<f64>,
}

impl Prediction {
    /// The setting that this is for.
    pub fn setting(&self) -> Setting {
        self.setting
    }

    /// The setting as a fixed policy, for [`Cache::set_policy`](crate::Cache::set_policy).
    pub fn policy(&self) -> Policy {
        self.setting.into()
    }

    /// The capacity that this is for.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The expected hit ratio, from 0 to 1.
    pub fn hit_ratio(&self) -> f64 {
        self.hit_ratio
    }

    /// The expected share of the requested weight that hits. `None` for a cache with no weights. A
    /// [`Predictor`](crate::Predictor) is given a weight with each request, and so always has it.
    pub fn byte_hit_ratio(&self) -> Option<f64> {
        self.byte_hit_ratio
    }

    /// The weight expected to be stored, as a share of that requested. `None` with no weights, and
    /// in a [`SteadyState`](crate::SteadyState).
    pub fn write_ratio(&self) -> Option<f64> {
        self.write_ratio
    }
}

/// Formats one labelled line for each row that has a prediction.
pub(super) fn table(rows: &[(&str, Option<Prediction>)]) -> String {
    let line = |&(label, row): &(&str, Option<Prediction>)| {
        let Prediction { setting, hit_ratio, byte_hit_ratio, .. } = row?;
        let by_weight = byte_hit_ratio.map(|ratio| format!("{:>5.1}% by weight  ", 100.0 * ratio));
        let (percent, by_weight) = (100.0 * hit_ratio, by_weight.unwrap_or_default());
        Some(format!("{label:<12} {percent:>5.1}%  {by_weight}{setting}\n"))
    };
    rows.iter().filter_map(line).collect()
}
