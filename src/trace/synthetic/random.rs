//! The generator of random numbers for synthetic traffic and for the exact simulators.

use rand::rngs::Xoshiro256PlusPlus;

/// A named algorithm, so that a seed gives the same traffic on every platform.
pub(crate) type Random = Xoshiro256PlusPlus;
