//! What the formulas need to know about one key's gaps R.

use std::sync::Arc;

use super::histogram::Histogram;
use super::pareto::Pareto;
use super::split::Split;
use crate::model::gaps::{Gaps, Law};

/// A law of gaps, scaled to a rate of 1.
#[derive(Clone, Debug)]
pub(in crate::model) enum Shape {
    Exponential,
    Hyper(f64),
    Pareto(Arc<Pareto>),
    Measured(Arc<Histogram>),
}

impl From<Gaps> for Shape {
    fn from(gaps: Gaps) -> Self {
        match gaps.0 {
            Law::Independent => Self::Exponential,
            Law::Hyper(z) => Self::Hyper(z),
            Law::Pareto(gamma) => Self::Pareto(Arc::new(Pareto::new(gamma))),
        }
    }
}

/// One key's requests.
#[derive(Clone, Copy, Debug)]
pub(in crate::model) struct Key<'a> {
    pub rate: f64,
    pub shape: &'a Shape,
}

impl Key<'_> {
    /// F(time) = P(R ≤ time), and its complement.
    pub fn split(self, time: f64) -> Split {
        let x = self.rate * time;
        match self.shape {
            Shape::Exponential => Split::exponential(x),
            Shape::Hyper(z) => {
                Split::exponential(x * z).mix(z / (z + 1.0), Split::exponential(x / z))
            }
            Shape::Pareto(law) => Split::exponential(law.gamma * (x / (law.gamma - 1.0)).ln_1p()),
            Shape::Measured(histogram) => histogram.split(x),
        }
    }

    /// G(time) = rate × E[min(R, time)]: the share of instants within `time` of the last request.
    pub fn age(self, time: f64) -> f64 {
        let x = self.rate * time;
        let below = |x| Split::exponential(x).below;
        match self.shape {
            Shape::Exponential => below(x),
            Shape::Hyper(z) => (below(x * z) + z * below(x / z)) / (z + 1.0),
            Shape::Pareto(law) => below((law.gamma - 1.0) * (x / (law.gamma - 1.0)).ln_1p()),
            Shape::Measured(histogram) => histogram.age(x),
        }
    }

    /// L / (1 - L) for L = E[exp(-R / time)]: the expected number of further requests within an
    /// exponential stay of mean `time`.
    pub fn odds(self, time: f64) -> f64 {
        let x = self.rate * time;
        match self.shape {
            Shape::Exponential => x,
            Shape::Hyper(z) => x + (z - 2.0 + z.recip()) * (x / (1.0 + x)),
            Shape::Pareto(law) => law.odds(x),
            Shape::Measured(histogram) => histogram.odds(x),
        }
    }

    /// The renewal function: the expected number of further requests within `time` of one.
    pub fn renewals(self, time: f64) -> f64 {
        let x = self.rate * time;
        match self.shape {
            Shape::Exponential => x,
            Shape::Hyper(z) => x + (z - 2.0 + z.recip()) * Split::exponential(x).below,
            Shape::Pareto(law) => law.renewals(x),
            Shape::Measured(histogram) => histogram.renewals(x),
        }
    }
}
