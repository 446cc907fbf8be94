//! Synthetic traffic: endless, seeded, and stationary from the first request.

mod random;
mod renewal;

use rand::{RngExt, SeedableRng};

pub(crate) use random::Random;

use crate::model::error::require;
use crate::model::{Gaps, Law, ModelError, zipf};
use renewal::Renewal;

/// Ranks are drawn as `f64`, which counts exactly up to here.
const MAX_CATALOGUE: u64 = 1 << 53;

/// A kind of traffic. Keys are numbered from 1, the most popular first.
///
/// ```
/// use checache::trace::synthetic::Pattern;
///
/// let keys: Vec<u64> = Pattern::Loop { keys: 3 }.keys(0)?.take(5).collect();
/// assert_eq!(keys, [1, 2, 3, 1, 2]);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    /// Every key is requested on its own, at a rate that follows Zipf's law.
    Zipf {
        /// The key of rank r has a rate proportional to r^-exponent.
        exponent: f64,
        /// The number of keys.
        catalogue: u64,
        /// The law of the time between two requests for a key.
        gaps: Gaps,
    },
    /// The same keys in the same order, over and over.
    Loop {
        /// The length of the loop.
        keys: u64,
    },
    /// Independent Zipf requests, interrupted by runs of keys that never repeat.
    ///
    /// A run is a fifth of the catalogue long and takes a third of the requests. Its keys are
    /// numbered above the catalogue.
    Scan {
        /// The exponent of the Zipf part.
        exponent: f64,
        /// The number of keys of the Zipf part.
        catalogue: u64,
    },
}

impl Pattern {
    /// The requests, which are the same for the same seed.
    pub fn keys(&self, seed: u64) -> Result<Keys, ModelError> {
        let mut random = Random::seed_from_u64(seed);
        let source = match *self {
            Self::Zipf { exponent, catalogue, gaps: Gaps(Law::Independent) } => {
                Source::Independent(Ranks::new(exponent, catalogue)?)
            }
            Self::Zipf { exponent, catalogue, gaps: Gaps(law) } => {
                Source::Renewal(Renewal::new(exponent, catalogue, law, &mut random)?)
            }
            Self::Loop { keys } => {
                require(keys > 0, "a loop", "at least 1 key long", keys)?;
                Source::Loop { keys, last: 0 }
            }
            Self::Scan { exponent, catalogue } => {
                let ranks = Ranks::new(exponent, catalogue)?;
                let run = catalogue.div_ceil(5);
                let phase = random.random_range(0..3 * run);
                Source::Scan { ranks, run, phase, last: catalogue }
            }
        };
        Ok(Keys { source, random })
    }
}

/// The endless requests of a [`Pattern`].
#[derive(Clone, Debug)]
pub struct Keys {
    source: Source,
    random: Random,
}

#[derive(Clone, Debug)]
enum Source {
    Independent(Ranks),
    Renewal(Renewal),
    Loop { keys: u64, last: u64 },
    Scan { ranks: Ranks, run: u64, phase: u64, last: u64 },
}

impl Iterator for Keys {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        Some(match &mut self.source {
            Source::Independent(ranks) => ranks.draw(&mut self.random),
            Source::Renewal(renewal) => renewal.next(&mut self.random),
            Source::Loop { keys, last } => {
                *last = *last % *keys + 1;
                *last
            }
            Source::Scan { ranks, run, phase, last } => {
                *phase = (*phase + 1) % (3 * *run);
                if phase < run {
                    *last += 1;
                    *last
                } else {
                    ranks.draw(&mut self.random)
                }
            }
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::MAX, None)
    }
}

/// Independent draws from Zipf's law, in constant memory.
#[derive(Clone, Debug)]
struct Ranks {
    law: rand_distr::Zipf<f64>,
    catalogue: u64,
}

impl Ranks {
    fn new(exponent: f64, catalogue: u64) -> Result<Self, ModelError> {
        zipf::check(exponent, catalogue)?;
        let accepted = "at most 2^53 keys to generate requests";
        require(catalogue <= MAX_CATALOGUE, "the catalogue", accepted, catalogue)?;
        // The sampler divides by 1 - exponent, which loses its digits just beside 1.
        let exponent = if (exponent - 1.0).abs() < 1e-7 { 1.0 } else { exponent };
        let law = rand_distr::Zipf::new(catalogue as f64, exponent)
            .map_err(|error| ModelError(error.to_string()))?;
        Ok(Self { law, catalogue })
    }

    fn draw(&self, random: &mut Random) -> u64 {
        (random.sample(self.law) as u64).clamp(1, self.catalogue)
    }
}
