//! A hit ratio in both of its units.

use checache::Objective;

/// Hit ratios, by requests and by their size.
#[derive(Clone, Copy)]
pub struct Ratios {
    pub requests: f64,
    /// It is unknown if no request has any size.
    pub bytes: Option<f64>,
}

impl Ratios {
    pub const ZERO: Self = Self { requests: 0.0, bytes: Some(0.0) };

    /// The one that targets and gains are given in: bytes if they alone are the objective.
    pub fn of(self, objective: Objective) -> f64 {
        self.bytes.filter(|_| objective == Objective::Bytes).unwrap_or(self.requests)
    }

    pub fn zip(self, other: Self, join: impl Fn(f64, f64) -> f64) -> Self {
        let bytes = self.bytes.zip(other.bytes).map(|(one, other)| join(one, other));
        Self { requests: join(self.requests, other.requests), bytes }
    }

    pub fn at_most(self, ceiling: Self) -> Self {
        self.zip(ceiling, f64::min)
    }
}
