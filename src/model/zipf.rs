//! Zipf's law of popularity.

use super::error::{ModelError, require};

/// Accepts exponents for which the least popular of 2^64 keys still has a representable rate.
pub(crate) fn check(exponent: f64, catalogue: u64) -> Result<(), ModelError> {
    require((0.0..=10.0).contains(&exponent), "the Zipf exponent", "from 0 to 10", exponent)?;
    require(catalogue > 0, "the catalogue", "at least 1 key", catalogue)
}

/// Cuts the ranks into about `bins` runs of geometrically growing length. Gives each run's
/// length and its sum of rank^-exponent.
pub(super) fn runs(exponent: f64, catalogue: u64, bins: u32) -> Vec<(u64, f64)> {
    let growth = (catalogue as f64).ln() / f64::from(bins);
    let (mut runs, mut done) = (Vec::new(), 0);
    while done < catalogue {
        let length = ((done as f64 * growth) as u64).clamp(1, catalogue - done);
        let sum = if length <= 8 {
            (done + 1..=done + length).map(|rank| (rank as f64).powf(-exponent)).sum()
        } else {
            integral(exponent, done as f64 + 0.5, length as f64)
        };
        runs.push((length, sum));
        done += length;
    }
    runs
}

/// The integral of x^-exponent over `length` from `start`, exact also beside exponent 1.
fn integral(exponent: f64, start: f64, length: f64) -> f64 {
    let (power, span) = (1.0 - exponent, (length / start).ln_1p());
    start.powf(power) * if power == 0.0 { span } else { (power * span).exp_m1() / power }
}
