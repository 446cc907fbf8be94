//! The two functions of Pareto gaps that have no closed form.
//!
//! A Lomax gap is exponential with a rate drawn from a gamma law, so its Laplace transform is a
//! sum over rates. The renewal function is the inverse of a transform, by Stehfest's rule. Time
//! is in units of the law's scale here, which is `gamma - 1` mean gaps.

use std::f64::consts::LN_2;
use std::sync::OnceLock;

use crate::model::table::Table;

/// Stehfest's weights for eight terms. More terms would lose more to rounding than they gain.
const STEHFEST: [f64; 8] = [
    -1.0 / 3.0,
    145.0 / 3.0,
    -906.0,
    16394.0 / 3.0,
    -43130.0 / 3.0,
    18730.0,
    -35840.0 / 3.0,
    8960.0 / 3.0,
];

#[derive(Debug)]
pub(in crate::model) struct Pareto {
    pub(super) gamma: f64,
    odds: OnceLock<Table>,
    renewals: OnceLock<Table>,
}

impl Pareto {
    pub(super) fn new(gamma: f64) -> Self {
        Self { gamma, odds: OnceLock::new(), renewals: OnceLock::new() }
    }

    /// The odds that a gap ends before an exponential time of mean `x` gaps.
    pub(super) fn odds(&self, x: f64) -> f64 {
        self.look_up(&self.odds, x, |mixture, time| odds(mixture, time.recip()))
    }

    /// The expected number of further requests within `x` mean gaps of one.
    pub(super) fn renewals(&self, x: f64) -> f64 {
        self.look_up(&self.renewals, x, |mixture, time| {
            let terms = || (1..).map(f64::from).zip(STEHFEST);
            let sum: f64 = terms().map(|(k, v)| v / k * odds(mixture, k * LN_2 / time)).sum();
            // Divided by the rule's answer for a straight line, so that both ends are exact.
            sum / terms().map(|(k, v)| v / (k * k * LN_2)).sum::<f64>()
        })
    }

    fn look_up(
        &self,
        table: &OnceLock<Table>,
        x: f64,
        value: fn(&[(f64, f64)], f64) -> f64,
    ) -> f64 {
        let table = table.get_or_init(|| {
            let mixture = self.mixture();
            Table::new(-30.0, 85.0, 0.25, |log_time| value(&mixture, log_time.exp()).ln())
        });
        table.at(x.max(f64::MIN_POSITIVE).ln() - (self.gamma - 1.0).ln()).exp()
    }

    /// Rates at equal steps of their logarithm, each with its probability.
    fn mixture(&self) -> Vec<(f64, f64)> {
        let gamma = self.gamma;
        let step = 0.5 / gamma.sqrt();
        let density = |u: f64| (gamma * (u - u.exp_m1())).exp();
        let logs = (0..).map(|i| 4.0 - step * f64::from(i)).take_while(|&u| u > -70.0);
        let logs = logs.filter(|&u| density(u) / u.exp().min(1.0) > 1e-18);
        let mut mixture: Vec<_> = logs.map(|u| (gamma * u.exp(), density(u))).collect();
        let total: f64 = mixture.iter().map(|(_, weight)| weight).sum();
        mixture.iter_mut().for_each(|(_, weight)| *weight /= total);
        // The slowest rate stands for all below it, which carry the rest of the mean.
        let mean: f64 = mixture.iter().map(|(rate, weight)| weight / rate).sum();
        if let Some((rate, weight)) = mixture.last_mut() {
            *weight += *rate * ((gamma - 1.0).recip() - mean).max(0.0);
        }
        mixture
    }
}

/// L(s) / (1 - L(s)).
fn odds(mixture: &[(f64, f64)], s: f64) -> f64 {
    let (ends, outlasts) = mixture.iter().fold((0.0, 0.0), |(ends, outlasts), (rate, weight)| {
        let share = weight / (rate + s);
        (ends + share * rate, outlasts + share * s)
    });
    ends / outlasts
}
