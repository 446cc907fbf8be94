//! How much of the cache the sampled keys really hold.
//!
//! By luck a sample has a few percent more or fewer popular keys than its rate implies. Given
//! exactly that rate of the capacity, its characteristic times would be off by as much. So the
//! cache counts its sampled entries, a slice at a time, and the sample gets the room that they take.

/// The counts fade over this many passes through the cache.
const PASSES: f64 = 3.0;
/// Luck stays well within this part of the room.
const MOST: f64 = 0.15;

/// The charge of some entries, and of the sampled ones among them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Census {
    pub(crate) all: f64,
    pub(crate) sampled: f64,
}

impl Census {
    /// Adds a slice of a cache that holds this much.
    pub(super) fn add(&mut self, slice: Self, held: f64) {
        let keep = (-slice.all / (PASSES * held)).exp();
        *self =
            Self { all: self.all * keep + slice.all, sampled: self.sampled * keep + slice.sampled };
    }

    /// The sample's room, as a multiple of its rate's. What is not yet counted is taken as average.
    pub(super) fn luck(&self, rate: f64, held: f64) -> f64 {
        let excess = (self.sampled - self.all * rate) / (self.all.max(held) * rate);
        1.0 + excess.clamp(-MOST, MOST)
    }
}
