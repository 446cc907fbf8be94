//! The error for a policy, a setting or an objective that is not valid.

use std::fmt::{self, Display};

/// Why a policy or a setting is not valid. The message says what is accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyError(pub(super) String);

impl Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for PolicyError {}

impl PolicyError {
    pub(super) fn mixed() -> Self {
        Self("gamma and boost cannot be combined with window or timely, nor with by-count".into())
    }

    pub(super) fn lru_only(name: &str) -> Self {
        Self(format!("{name} applies only to lru, q-lru and k-lru"))
    }
}
