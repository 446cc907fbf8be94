//! The choice of how a network's model treats the requests that pass from one cache to the next.

/// What the model assumes of the misses that one cache sends to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Approximation {
    /// A cache that keeps a copy sends no request for that key for its characteristic time.
    #[default]
    Refined,
    /// Misses are as independent as outside requests. This classic shortcut can be many points
    /// too high, and is here for comparison.
    Poisson,
}
