//! Publishes a cache's statistics and advice to whichever recorder is installed at the time.

use super::ledger::{self, Ledger};
use super::publisher::{self, INTERVAL};
use super::registry::Birth;
use super::series::{self, State};

/// Recorders that a cache keeps accounts with: the global one, and threads' local ones.
const RECORDERS: usize = 8;

pub(super) struct Exporter {
    birth: Birth,
    /// When a caller last took a turn to publish, by the cache's clock.
    last_turn: u64,
    /// By the recorder's address, the most recently used last. Each gets every count once.
    ledgers: Vec<(usize, Ledger)>,
    retired: bool,
}

impl Exporter {
    pub(super) fn new() -> Self {
        Self { birth: Birth::now(), last_turn: 0, ledgers: Vec::new(), retired: false }
    }

    pub(super) fn has_audience(&self) -> bool {
        !self.retired && publisher::has_recorder()
    }

    /// Whether it is time for a caller to publish.
    pub(super) fn take_turn(&mut self, now: u64) -> bool {
        let is_due = now.saturating_sub(self.last_turn) >= INTERVAL.as_nanos() as u64;
        self.last_turn = if is_due { now } else { self.last_turn };
        is_due
    }

    pub(super) fn publish(&mut self, name: &str, state: &State) {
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
                ledger.publish(recorder, |visit| series::visit(name, state, visit));
            }
        });
        publisher::keep_publishing();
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
