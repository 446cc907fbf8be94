//! Why a cache could not be built.

use std::{error, fmt, io};

use crate::policy::{Objective, Policy};

pub(crate) const MAX_SHARDS: usize = 4096;

/// Why [`Builder::build`](crate::Builder::build) failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum BuildError {
    /// Neither [`capacity`](crate::Builder::capacity) nor [`memory`](crate::Builder::memory) was called, and there is no pool.
    NoCapacity,
    /// The number of shards is out of range.
    Shards(usize),
    /// A policy that tunes was combined with `estimator(false)`.
    NeedsEstimator(Policy),
    /// The system would not start the background thread.
    Thread(io::Error),
    /// `build_scoped` was combined with `background_thread(true)`.
    ScopedThread,
    /// `cost` was combined with an objective that has no use for it.
    UnusedCost(Objective),
    /// An engine was given an objective that needs loaders.
    NoLoads(Objective),
    /// An engine's write cost is negative or not finite.
    WriteCost(f64),
    /// `min_capacity` was called, but `pool` was not.
    NoPool,
    /// `min_capacity`, the first number, is above `capacity`, the second.
    FloorOverCeiling(u64, u64),
    /// `min_capacity`, the first number, is above what the other members' floors leave of the pool.
    Floors(u64, u64),
    /// Some of a pool's members would have a weigher, and some none.
    MixedWeights,
    /// Some of a pool's members would have the objective `LoadTime`, and some another.
    MixedCosts,
    /// `jitter` is not from 0 to 1.
    Jitter(f64),
    /// Both `memory` and `capacity` were called.
    MemoryAndCapacity,
    /// `memory`, the first number, is below the least that could hold an entry, the second.
    TooLittleMemory(u64, u64),
    /// `memory` was called for a member of a pool that was not made by `Pool::with_memory`.
    NoMemoryPool,
    /// An engine was given a pool that was made by `Pool::with_memory`.
    EngineInMemoryPool,
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NoCapacity => f.write_str(
                "the cache has no capacity: call `capacity` with a number of entries or a total weight, or `memory` with bytes",
            ),
            Self::Shards(shards) => write!(f, "{shards} shards is out of range: expected 1 to {MAX_SHARDS}"),
            Self::NeedsEstimator(policy) => write!(
                f,
                "the policy `{policy}` needs the estimator: turn it on, or choose a fixed policy"
            ),
            Self::Thread(error) => write!(f, "the background thread could not start: {error}"),
            Self::ScopedThread => f.write_str(
                "a scoped cache cannot have a background thread: call `build`, or turn the thread off",
            ),
            Self::UnusedCost(objective) => write!(
                f,
                "the objective `{objective}` ignores `cost`: choose `Objective::LoadTime`, or drop the cost"
            ),
            Self::NoLoads(objective) => write!(
                f,
                "an engine runs no loaders, so its objective is `balanced`, `requests` or `bytes`, not `{objective}`"
            ),
            Self::WriteCost(cost) => write!(f, "the write cost must be finite and at least 0, not {cost}"),
            Self::Jitter(part) => write!(f, "`jitter` is the part of a life to take off, from 0 to 1, not {part}"),
            Self::MemoryAndCapacity => f.write_str("`memory` takes the place of `capacity`: call only one of them"),
            Self::TooLittleMemory(limit, least) => write!(
                f,
                "a `memory` of {limit} bytes cannot hold anything: this cache needs at least {least}"
            ),
            Self::NoMemoryPool => f.write_str(
                "`memory` needs a pool that counts memory: make it with `Pool::with_memory`, or call `capacity`",
            ),
            Self::EngineInMemoryPool => f.write_str(
                "an engine's objects are not on the heap, so it cannot share a memory budget: make its pool with `Pool::new`",
            ),
            Self::NoPool => f.write_str("`min_capacity` is a floor within a pool: call `pool`, or drop it"),
            Self::FloorOverCeiling(floor, ceiling) => {
                write!(f, "a `min_capacity` of {floor} is above the `capacity` of {ceiling}")
            }
            Self::Floors(floor, free) => write!(
                f,
                "a `min_capacity` of {floor} does not fit the pool: the other members' floors leave {free}"
            ),
            Self::MixedWeights => f.write_str(
                "a pool cannot add weights to counts of entries: give each of its members a `weigher`, or none",
            ),
            Self::MixedCosts => f.write_str(
                "a pool cannot compare costs with misses: give each of its members `Objective::LoadTime` or a `cost`, or none",
            ),
        }
    }
}

impl error::Error for BuildError {}
