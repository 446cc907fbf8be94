//! Publishes a cache's statistics and advice to whichever recorder is installed at the time.

use super::catalog::Metric;
use super::ledger::Ledger;
use super::registry::{self, INTERVAL};
use super::series::{self, Series, State};

/// Recorders that a cache keeps accounts with: the global one, and threads' local ones.
const RECORDERS: usize = 8;

pub(super) struct Exporter {
    /// When a caller last took a turn to publish, by the cache's clock.
    last_turn: u64,
    /// By the recorder's address, the most recently used last. Each gets every count once.
    ledgers: Vec<(usize, Ledger)>,
    retired: bool,
}

impl Exporter {
    pub(super) fn new() -> Self {
        Self { last_turn: 0, ledgers: Vec::new(), retired: false }
    }

    pub(super) fn has_audience(&self) -> bool {
        !self.retired && registry::has_recorder()
    }

    /// Whether it is time for a caller to publish.
    pub(super) fn take_turn(&mut self, now: u64) -> bool {
        let is_due = now.saturating_sub(self.last_turn) >= INTERVAL.as_nanos() as u64;
        self.last_turn = if is_due { now } else { self.last_turn };
        is_due
    }

    pub(super) fn publish(&mut self, name: &str, state: &State) {
        self.write(|out| series::visit(name, state, out));
        registry::keep_publishing();
    }

    /// Ends the publishing, when the cache is dropped. The facade cannot remove a series.
    pub(super) fn retire(&mut self, name: &str) {
        if self.has_audience() {
            let gone = [Metric::Entries, Metric::Weight, Metric::Capacity, Metric::Predicting];
            self.write(|out| gone.iter().for_each(|&metric| out(&Series::new(name, metric, 0.0))));
        }
        self.retired = true;
    }

    fn write(&mut self, write: impl FnOnce(&mut dyn FnMut(&Series))) {
        metrics::with_recorder(|recorder| {
            let address = std::ptr::from_ref(recorder).addr();
            match self.ledgers.iter().position(|(known, _)| *known == address) {
                Some(at) => self.ledgers[at..].rotate_left(1),
                None => self.ledgers.push((address, Ledger::new(recorder))),
            }
            if self.ledgers.len() > RECORDERS {
                self.ledgers.remove(0);
            }
            if let Some((_, ledger)) = self.ledgers.last_mut() {
                write(&mut |series| ledger.write(recorder, series));
            }
        });
    }
}
