//! A cache's side of a pool: its capacity is on loan, and it asks for more before it evicts.

use std::sync::Arc;

use crate::sync::{AcqRel, Acquire, AtomicU64, Relaxed};
use crate::telemetry::Share;

/// What is left to do for another cache, once no lock is held. It does not panic.
pub(crate) type Chore = Box<dyn FnOnce() + Send + Sync>;

/// A pool, as one member sees it. The caller of each method holds no lock.
pub(crate) trait Lender: Send + Sync {
    /// Tries to raise the member's capacity until this charge fits. Returns whether it does.
    fn lend(&self, charge: u64, chores: &mut Vec<Chore>) -> bool;

    /// Lets the pool take stock, if that is due.
    fn review(&self);

    /// The room that the member could fill with no eviction.
    fn free_room(&self) -> u64;

    fn share(&self) -> Option<Share>;

    fn set_ceiling(&self, ceiling: u64);

    fn leave(&self);
}

/// What a pool's members read and write with no lock.
#[derive(Default)]
pub(crate) struct News {
    /// Rises whenever a member that was refused room might get some.
    edition: AtomicU64,
    /// Up to this much unused room in a member is no news.
    pub(crate) slack: AtomicU64,
}

impl News {
    pub(crate) fn announce(&self) {
        self.edition.fetch_add(1, AcqRel);
    }

    /// Never 0.
    pub(crate) fn edition(&self) -> u64 {
        self.edition.load(Acquire) + 1
    }
}

pub(crate) struct Loan {
    pub(crate) lender: Box<dyn Lender>,
    news: Arc<News>,
    /// The edition in which the pool last had nothing for this member.
    pub(crate) refused: AtomicU64,
}

impl Loan {
    pub(crate) fn new(lender: Box<dyn Lender>, news: Arc<News>) -> Self {
        Self { lender, news, refused: AtomicU64::new(0) }
    }

    pub(super) fn may_grow(&self) -> bool {
        self.refused.load(Relaxed) != self.news.edition()
    }

    /// Notes that the member's unused room has just risen by `freed`.
    pub(super) fn note_unused(&self, unused: u64, freed: u64) {
        if (unused.saturating_sub(freed)..unused).contains(&self.news.slack.load(Relaxed)) {
            self.news.announce();
        }
    }
}
