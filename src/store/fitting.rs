//! Moves a cache's capacity to the goal that its memory budget sets. See [`Governor`].

use super::deferred::Deferred;
use super::memory::Governor;
use super::release::{self, Quota, Reach};
use super::shards::Store;

/// The most entries that one write evicts to bring the heap down. The writes after it go on.
const VICTIMS: u64 = 128;

/// Whether the next write has a [`step`] to take.
#[inline]
pub(super) fn is_due<K, V>(store: &Store<K, V>) -> bool {
    let budget = store.status().budget();
    let is_behind =
        |governor: &Governor| budget.loan().is_none() && budget.capacity() != governor.goal();
    budget
        .governor()
        .is_some_and(|governor| governor.better_goal().is_some() || is_behind(governor))
}

/// Takes a bounded step towards the goal. The caller holds no lock.
#[cold]
pub(super) fn step<K, V>(store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
    let (status, budget) = (store.status(), store.status().budget());
    if let Some(loan) = budget.loan() {
        return loan.lender.follow_memory();
    }
    let (Some(governor), turn) = (budget.governor(), budget.turn()) else { return };
    governor.revise();
    let goal = governor.goal();
    match budget.capacity().checked_sub(goal) {
        Some(0) => return,
        Some(over) => {
            let mut credit = budget.credit();
            credit.up_to(over);
            let quota = Quota { needed: 0, wanted: over, victims: VICTIMS };
            release::release(store, Reach::Unpinned, quota, &mut credit, deferred);
            credit.surrender(over);
        }
        None => budget.set_capacity(goal),
    }
    let has_arrived = budget.capacity() == goal;
    drop(turn);
    if has_arrived {
        status.follow_capacity();
    }
}
