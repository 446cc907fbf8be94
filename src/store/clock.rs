//! The time that expiry, loads and the tuner go by, in nanoseconds.
//!
//! Asking the system takes longer than a hit does, and holds up the processor's other work. So a
//! busy thread asks every 50 µs or so, and goes by the processor's cycles in between. It measures
//! their length anew each time, so the result usually lags the system's by under 2 µs.
//!
//! Nothing relies on a steady count of cycles. One that jumps, as it may between two cores, or that changes its
//! pace, puts the result off by at most [`REACH`] cycles of 2 ns, which is under 0.3 ms. Each thread has its own
//! last answer, so within those margins two threads may disagree on whether a deadline has passed.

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

/// Cycles for which one answer of the system's serves.
const REACH: u64 = 1 << 17;
/// An answer that took more cycles than this part of that is not used to measure them. They are
/// taken as shorter by the same part, so that the time never runs ahead.
const BLUR: u64 = 128;
/// Cycles are measured over at most this many, and none lasts over 2 ns.
const LONGEST_SPAN: u64 = 1 << 27;
const POINT: u32 = 20;
const LONGEST_CYCLE: u64 = 2 << POINT;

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

/// Durations past 584 years are for ever.
pub(crate) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

/// The system's last answer to this thread.
#[derive(Clone, Copy)]
struct Anchor {
    cycles: u64,
    time: u64,
    /// A cycle's length in fixed point, and for how many it holds. Both are 0 until it is measured.
    length: u64,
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
        since if since < anchor.reach => anchor.time + ((since * anchor.length) >> POINT),
        _ => renew_anchor(cycles),
    }
}

#[cold]
fn renew_anchor(before: u64) -> u64 {
    let (old, time) = (ANCHOR.get(), ask_the_system());
    let cycles = cycles().unwrap_or(before);
    let span = cycles.wrapping_sub(old.cycles);
    if cycles.wrapping_sub(before) < REACH / BLUR && span >= REACH {
        let length = time.saturating_sub(old.time).saturating_mul(1 << POINT) / span;
        let reach = if span < LONGEST_SPAN && length < LONGEST_CYCLE { REACH } else { 0 };
        ANCHOR.set(Anchor { cycles, time, length: length - length / BLUR, reach });
    }
    time
}

pub(crate) enum Clock {
    /// With its time when the cache was built.
    System(u64),
    Manual(ManualClock),
}

impl Clock {
    pub(crate) fn new(manual: Option<ManualClock>) -> Self {
        manual.map_or_else(|| Self::System(system_time()), Self::Manual)
    }

    /// It is after 0, which stands for no time at all, and before [`NEVER`].
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        1 + match self {
            Self::System(start) => system_time().saturating_sub(*start),
            Self::Manual(clock) => clock.0.load(SeqCst).min(NEVER - 2),
        }
    }

    /// The time since 1970, which outlasts the process. A manual clock has none.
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
