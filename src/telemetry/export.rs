//! Publishes a cache's statistics and advice to whichever `metrics` recorder is installed at the
//! time.
//!
//! A thread can have a local recorder, so one cache may meet several. The exporter keeps a ledger
//! for each, so that each recorder gets every count once.

use std::time::Duration;

use super::birth::Birth;
use super::ledger::{self, Ledger};
use super::series::{self, SeriesInput};

/// How often a cache's metrics are published with no call to [`crate::publish_metrics`].
pub(super) const INTERVAL: Duration = Duration::from_secs(1);
/// The most recorders, global or local to a thread, for which a cache keeps a ledger. One more
/// drops the ledger that was used least recently.
const RECORDERS: usize = 8;

/// Whether this thread's metrics go anywhere.
///
/// The facade does not say, so this looks at the recorder's size and address. The facade's stand-in
/// for no recorder is a static of size 0. An installed recorder is boxed, so either it has a size,
/// or it has the address of a boxed value of size 0, which equals its alignment.
pub(super) fn has_recorder() -> bool {
    metrics::with_recorder(|recorder| {
        size_of_val(recorder) > 0 || std::ptr::from_ref(recorder).addr() == align_of_val(recorder)
    })
}

pub(super) struct Exporter {
    birth: Birth,
    /// The cache's clock, in nanoseconds, when [`Self::take_turn`] last returned true.
    last_turn: u64,
    /// Each recorder's address and ledger, the most recently used last.
    ledgers: Vec<(usize, Ledger)>,
    retired: bool,
}

impl Exporter {
    pub(super) fn new() -> Self {
        Self { birth: Birth::now(), last_turn: 0, ledgers: Vec::new(), retired: false }
    }

    /// Whether the cache is still live and this thread has a recorder.
    pub(super) fn can_publish(&self) -> bool {
        !self.retired && has_recorder()
    }

    /// Whether an [`INTERVAL`] has passed, so that the caller should publish. If so, the next
    /// interval starts at `now`.
    pub(super) fn take_turn(&mut self, now: u64) -> bool {
        let is_time = now.saturating_sub(self.last_turn) >= INTERVAL.as_nanos() as u64;
        self.last_turn = if is_time { now } else { self.last_turn };
        is_time
    }

    pub(super) fn publish(&mut self, name: &str, input: &SeriesInput) {
        metrics::with_recorder(|recorder| {
            let address = ledger::address(recorder);
            match self.ledgers.iter().position(|(known, _)| *known == address) {
                Some(at) => self.ledgers[at..].rotate_left(1),
                None => self.ledgers.push((address, Ledger::new(recorder, name, self.birth))),
            }
            if self.ledgers.len() > RECORDERS {
                self.ledgers.remove(0);
            }
            if let Some((_, ledger)) = self.ledgers.last_mut() {
                ledger.publish(recorder, |visit| series::visit(name, input, visit));
            }
        });
    }

    /// Ends the publishing, when the cache is dropped.
    pub(super) fn retire(&mut self) {
        self.retired = true;
        metrics::with_recorder(|recorder| {
            let is_current = |(known, _): &(usize, Ledger)| *known == ledger::address(recorder);
            if let Some((_, ledger)) = self.ledgers.drain(..).find(is_current) {
                ledger.close(recorder);
            }
        });
    }
}
