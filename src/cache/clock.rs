//! The time that expiry goes by.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::shard::NEVER;

/// A clock that stands still until it is moved, for tests of expiry. Clones share one time.
///
/// ```
/// use std::time::Duration;
/// use checache::{Cache, ManualClock};
///
/// let clock = ManualClock::new();
/// let minute = Duration::from_secs(60);
/// let cache = Cache::builder().capacity(10).time_to_live(minute).clock(&clock).build()?;
/// cache.insert("token", 7);
/// clock.advance(minute);
/// assert_eq!(cache.get("token"), None);
/// # Ok::<(), checache::BuildError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// A new clock.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.0.update(SeqCst, SeqCst, |now| now.saturating_add(nanoseconds(by)));
    }
}

/// Durations past 584 years are for ever.
pub(super) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

pub(super) enum Clock {
    Since(Instant),
    Manual(ManualClock),
}

impl Clock {
    /// In nanoseconds. It is after 0, which stands for no time at all, and before [`NEVER`].
    pub(super) fn now(&self) -> u64 {
        let now = match self {
            Self::Since(start) => nanoseconds(start.elapsed()),
            Self::Manual(clock) => clock.0.load(SeqCst),
        };
        now.min(NEVER - 2) + 1
    }
}
