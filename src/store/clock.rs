//! The time that expiry, loads and the tuner go by, in nanoseconds.
//!
//! Reading the system's clock takes longer than a hit does, and holds up the processor's other
//! work. So a busy thread reads it only every 50 µs or so, and keeps that reading as its
//! [`Anchor`]. In between, it adds the processor's cycles since the anchor, times the length of a
//! cycle. It measures that length anew with each anchor, so the result usually lags the system's
//! clock by under 2 µs.
//!
//! With `Instant::now` in its place, the service's cache of `benches/services` is 11% slower in the
//! geometric mean of its cells: by 22% where every request hits, and not at all with large values.
//!
//! Nothing relies on a steady count of cycles. A count that jumps, as it may between two cores, or
//! that changes its pace, puts the result off by at most [`REACH`] cycles of 2 ns, which is under
//! 0.3 ms. Each thread has its own anchor, so within those margins two threads may disagree on
//! whether a deadline has passed.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
#[cfg(not(all(target_family = "wasm", target_os = "unknown")))]
use std::time::{Instant, SystemTime};

#[cfg(all(target_family = "wasm", target_os = "unknown"))]
use web_time::{Instant, SystemTime};

use crate::shard::NEVER;
use crate::sync::cycles;

/// The cycles for which one reading of the system's clock is used.
const REACH: u64 = 1 << 17;
/// A reading of the system's clock that took `REACH / TOLERANCE` cycles or more is too imprecise to
/// be an anchor. The measured length of a cycle is also reduced by `1 / TOLERANCE`, so that the
/// time never runs ahead of the system's.
const TOLERANCE: u64 = 128;
/// The length of a cycle is only trusted if it was measured over fewer cycles than this.
const LONGEST_SPAN: u64 = 1 << 27;
/// The bits after the binary point in the length of a cycle.
const FRACTION_BITS: u32 = 20;
/// 2 ns in fixed point. A cycle that seems to last this long or longer is not trusted.
const LONGEST_CYCLE: u64 = 2 << FRACTION_BITS;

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
        _ = self.0.fetch_update(SeqCst, SeqCst, |now| Some(now.saturating_add(nanoseconds(by))));
    }
}

/// A duration in nanoseconds. One that does not fit, which is over 584 years, becomes [`NEVER`].
pub(crate) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

/// A thread's last usable reading of the system's clock, with the count of cycles at that moment.
#[derive(Clone, Copy)]
struct Anchor {
    cycles: u64,
    time: u64,
    /// The nanoseconds that a cycle lasts, times `2^FRACTION_BITS`.
    length: u64,
    /// The cycles for which the anchor may be used: [`REACH`], or 0 while there is no trusted
    /// `length`.
    reach: u64,
}

thread_local! {
    static ANCHOR: Cell<Anchor> = const {
        Cell::new(Anchor { cycles: 0, time: 0, length: 0, reach: 0 })
    };
}

fn ask_the_system() -> u64 {
    static START: OnceLock<Instant> = OnceLock::new();
    nanoseconds(START.get_or_init(Instant::now).elapsed())
}

#[inline]
fn system_time() -> u64 {
    let Some(cycles) = cycles() else { return ask_the_system() };
    let anchor = ANCHOR.get();
    match cycles.wrapping_sub(anchor.cycles) {
        since if since < anchor.reach => anchor.time + ((since * anchor.length) >> FRACTION_BITS),
        _ => renew_anchor(cycles),
    }
}

/// Reads the system's clock, and makes the reading the thread's anchor if it is fit for that.
/// `before` is the count of cycles just before the call.
#[cold]
fn renew_anchor(before: u64) -> u64 {
    let (old, time) = (ANCHOR.get(), ask_the_system());
    let cycles = cycles().unwrap_or(before);
    let span = cycles.wrapping_sub(old.cycles);
    if cycles.wrapping_sub(before) < REACH / TOLERANCE && span >= REACH {
        let length = time.saturating_sub(old.time).saturating_mul(1 << FRACTION_BITS) / span;
        let reach = if span < LONGEST_SPAN && length < LONGEST_CYCLE { REACH } else { 0 };
        ANCHOR.set(Anchor { cycles, time, length: length - length / TOLERANCE, reach });
    }
    time
}

pub(crate) enum Clock {
    /// The system's clock, with its reading when the cache was built.
    System(u64),
    Manual(ManualClock),
}

impl Clock {
    pub(crate) fn new(manual: Option<ManualClock>) -> Self {
        manual.map_or_else(|| Self::System(system_time()), Self::Manual)
    }

    /// The cache's time in nanoseconds. It is always above 0, which stands for "nothing expires",
    /// and below [`NEVER`].
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        1 + match self {
            Self::System(start) => system_time().saturating_sub(*start),
            Self::Manual(clock) => clock.0.load(SeqCst).min(NEVER - 2),
        }
    }

    /// The time since 1970, which unlike [`Self::now`] means the same in another process. A manual
    /// clock has none.
    pub(crate) fn date(&self) -> Option<Duration> {
        match self {
            Self::System(_) => SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).ok(),
            Self::Manual(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_thread_stays_just_behind_the_system() {
        let (mut last, mut close) = (0, 0);
        for _ in 0..200_000 {
            let (before, time, after) = (ask_the_system(), system_time(), ask_the_system());
            // The bound is that of a count of cycles that jumps, as between two cores.
            let most = 300_000;
            assert!(before <= time + most && time <= after + most && last <= time + most);
            close += u32::from(before <= time + 2000 && time <= after);
            last = time;
        }
        assert!(close > 180_000, "{close}");
    }
}
