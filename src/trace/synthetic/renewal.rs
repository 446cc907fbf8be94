//! The merged requests of keys that each follow a renewal process.
//!
//! A heap of a million next-request times misses the processor's cache on every pop. This makes
//! one pass over the keys for a whole slice of time and sorts what falls in it.

use rand::RngExt;
use rand_distr::Exp1;

use super::random::Random;
use crate::model::error::require;
use crate::model::{Law, ModelError, zipf};

/// Each key takes 16 bytes, so this is 800 MB.
const MAX_CATALOGUE: u64 = 50_000_000;
/// Nearer to 1, nearly all the time passes in gaps too long for an `f64`.
const MIN_GAMMA: f64 = 1.01;
/// The longest wait, in mean gaps: the most popular key's next request stays finite.
const MAX_WAIT: f64 = 1e290;

#[derive(Clone, Debug)]
struct Key {
    mean_gap: f64,
    /// The time of its next request, from the start of the next slice.
    due: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Renewal {
    law: Law,
    keys: Vec<Key>,
    /// The length of a slice, in mean times between two requests.
    slice: f64,
    /// The rest of this slice, last first: a request's time in the high half, its key in the low.
    pending: Vec<u64>,
}

impl Renewal {
    pub(super) fn new(
        exponent: f64,
        catalogue: u64,
        law: Law,
        random: &mut Random,
    ) -> Result<Self, ModelError> {
        zipf::check(exponent, catalogue)?;
        let accepted = format!(
            "at most {MAX_CATALOGUE} keys to generate hyper or Pareto gaps, which keep a clock for each"
        );
        require(catalogue <= MAX_CATALOGUE, "the catalogue", &accepted, catalogue)?;
        if let Law::Pareto(gamma) = law {
            let accepted = format!("at least {MIN_GAMMA} to generate requests");
            require(gamma >= MIN_GAMMA, "the Pareto exponent gamma", &accepted, gamma)?;
        }
        let mut keys: Vec<Key> = (1..=catalogue)
            .map(|rank| Key { mean_gap: (rank as f64).powf(exponent), due: 0.0 })
            .collect();
        let total_rate: f64 = keys.iter().map(|key| key.mean_gap.recip()).sum();
        for key in &mut keys {
            key.mean_gap *= total_rate;
            key.due = key.mean_gap * first_wait(law, random);
        }
        Ok(Self { law, keys, slice: (catalogue as f64 / 4.0).max(4096.0), pending: Vec::new() })
    }

    pub(super) fn next(&mut self, random: &mut Random) -> u64 {
        loop {
            match self.pending.pop() {
                Some(request) => return request & u64::from(u32::MAX),
                None => self.fill(random),
            }
        }
    }

    fn fill(&mut self, random: &mut Random) {
        // Skipping to the first request keeps a long silence from costing many empty slices.
        let silence = self.keys.iter().map(|key| key.due).fold(f64::INFINITY, f64::min);
        let ticks = f64::from(u32::MAX) / self.slice;
        for (rank, key) in (1..).zip(&mut self.keys) {
            key.due -= silence;
            while key.due < self.slice {
                self.pending.push(((key.due * ticks) as u64) << 32 | rank);
                key.due += key.mean_gap * gap(self.law, random);
            }
            key.due -= self.slice;
        }
        self.pending.sort_unstable_by(|a, b| b.cmp(a));
    }
}

/// One gap of mean 1.
fn gap(law: Law, random: &mut Random) -> f64 {
    let unit: f64 = random.sample(Exp1);
    match law {
        Law::Independent => unit,
        Law::Hyper(z) if random.random_bool(z / (z + 1.0)) => unit / z,
        Law::Hyper(z) => unit * z,
        Law::Pareto(gamma) => (gamma - 1.0) * (unit / gamma).exp_m1(),
    }
}

/// The wait from an arbitrary instant, which tends to fall in a long gap.
fn first_wait(law: Law, random: &mut Random) -> f64 {
    let unit: f64 = random.sample(Exp1);
    match law {
        Law::Independent => unit,
        Law::Hyper(z) if random.random_bool(1.0 / (z + 1.0)) => unit / z,
        Law::Hyper(z) => unit * z,
        Law::Pareto(gamma) => ((gamma - 1.0) * (unit / (gamma - 1.0)).exp_m1()).min(MAX_WAIT),
    }
}
