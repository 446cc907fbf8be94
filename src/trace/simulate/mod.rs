//! Exact simulations to hold the model against. They share no code with it or with the cache.
//!
//! Every simulation starts cold, admits everything while there is room, and counts the second
//! half of its requests.

mod network;
mod single;
mod store;

pub use network::{Measured, network};
pub use single::cache;

use rand::SeedableRng;

use super::synthetic::Random;
use crate::model::ModelError;
use crate::model::error::require;

/// How long a simulation is, and how its coins fall.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// The number of requests, of which the first half only warm the caches.
    pub requests: u64,
    /// The seed of admissions, evictions and routes.
    pub seed: u64,
}

impl Run {
    /// Coins that are independent of traffic with the same seed.
    fn random(self) -> Random {
        Random::seed_from_u64(!self.seed)
    }

    /// Passes on each key with whether it counts, and gives the number that did.
    fn feed(
        self,
        keys: impl IntoIterator<Item = u64>,
        mut request: impl FnMut(u64, bool),
    ) -> Result<f64, ModelError> {
        let mut counted = 0_u64;
        for (done, key) in (0..self.requests).zip(keys) {
            let counts = done >= self.requests / 2;
            counted += u64::from(counts);
            request(key, counts);
        }
        require(counted > 0, "the number of requests to count", "at least 1", counted)?;
        Ok(counted as f64)
    }
}
