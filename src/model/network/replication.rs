//! Which caches keep a copy on the way back.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::model::error::{ModelError, require};

/// Which of the caches that a request missed keep a copy of the answer.
///
/// As text it is `lce`, `lcp:Q` or `lcd`.
///
/// ```
/// use checache::model::Replication;
///
/// assert_eq!("lcp:0.25".parse(), Replication::probabilistically(0.25));
/// assert_eq!(Replication::down().to_string(), "lcd");
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Replication(pub(crate) Rule);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rule {
    Chance(f64),
    Down,
}

impl Replication {
    /// Leave a copy everywhere (LCE).
    pub const fn everywhere() -> Self {
        Self(Rule::Chance(1.0))
    }

    /// Leave a copy probabilistically (LCP): in each cache with probability `q`, from 1e-12 to 1.
    pub fn probabilistically(q: f64) -> Result<Self, ModelError> {
        require((1e-12..=1.0).contains(&q), "lcp's q", "from 1e-12 to 1", q)?;
        Ok(Self(Rule::Chance(q)))
    }

    /// Leave a copy down (LCD): only in the last cache that missed.
    pub const fn down() -> Self {
        Self(Rule::Down)
    }
}

impl FromStr for Replication {
    type Err = ModelError;

    fn from_str(text: &str) -> Result<Self, ModelError> {
        let lower = text.trim().to_ascii_lowercase();
        match (lower.as_str(), lower.strip_prefix("lcp:").map(str::trim)) {
            ("lce", _) => Ok(Self::everywhere()),
            ("lcd", _) => Ok(Self::down()),
            (_, Some(q)) => Self::probabilistically(
                q.parse()
                    .map_err(|_| ModelError(format!("lcp's q must be a number, not {q:?}")))?,
            ),
            _ => {
                Err(ModelError(format!("unknown replication {text:?}; expected lce, lcp:Q or lcd")))
            }
        }
    }
}

impl Display for Replication {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Rule::Chance(1.0) => f.pad("lce"),
            Rule::Chance(q) => f.pad(&format!("lcp:{q}")),
            Rule::Down => f.pad("lcd"),
        }
    }
}
