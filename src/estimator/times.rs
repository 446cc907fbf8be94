//! The characteristic times that the estimator reports for the current setting.

/// Characteristic times: how many requests a key stays in each stage without being requested.
/// `None` stands for a stage that has evicted nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Times {
    /// The meta-caches, then the main part.
    pub(crate) stages: Vec<Option<f64>>,
    pub(crate) window: Option<f64>,
}
