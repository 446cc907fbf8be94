//! The model's one error type.

use std::fmt::Debug;

/// Why the model has no answer: an input is not valid, a target is out of reach, or an
/// iteration did not converge. The message names the cause and what is accepted.
///
/// ```
/// let error = checache::model::Gaps::pareto(1.0).unwrap_err();
/// assert!(error.to_string().contains("above 1"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ModelError(pub(crate) String);

/// Passes if `valid`, and otherwise says what `name` must be.
pub(crate) fn require(
    valid: bool,
    name: &str,
    accepted: &str,
    value: impl Debug,
) -> Result<(), ModelError> {
    if valid {
        Ok(())
    } else {
        Err(ModelError(format!("{name} must be {accepted}, not {value:?}")))
    }
}
