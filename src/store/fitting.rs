//! Moves a cache's capacity to the *goal*: the capacity that should keep its heap within its memory
//! budget.
//!
//! The [`Governor`] sets the goal. Each write that finds the capacity off the goal takes one
//! bounded [`step`] towards it, so that no single call evicts much.

use super::deferred::Deferred;
use super::memory::Governor;
use super::release::{self, Quota, Reach};
use super::shards::Store;

/// The most entries that one write evicts to bring the heap down. Later writes evict the rest.
const VICTIMS: u64 = 128;

/// Whether the next write must take a [`step`]: the governor has a better goal, or a cache outside
/// a pool has not reached the present goal.
#[inline]
pub(super) fn is_needed<K, V>(store: &Store<K, V>) -> bool {
    let budget = store.status().budget();
    let is_behind =
        |governor: &Governor| budget.loan().is_none() && budget.capacity() != governor.goal();
    budget
        .governor()
        .is_some_and(|governor| governor.better_goal().is_some() || is_behind(governor))
}

/// Takes a [`step`], if one is needed, on behalf of a call that is not a write. Returns whether the
/// capacity has changed. The caller holds no lock.
pub(crate) fn without_a_write<K, V>(store: &Store<K, V>) -> bool {
    let (budget, mut deferred) = (store.status().budget(), Deferred::new());
    let before = budget.capacity();
    // A shrinking pool makes its members' writes ask it for room, and they then evict for it. This
    // call asks for no room, so it takes a step whenever a write would have asked.
    if is_needed(store) || budget.governor().is_some() && budget.may_grow() {
        step(store, &mut deferred);
    }
    let has_moved = budget.capacity() != before;
    store.finish(deferred);
    has_moved
}

/// Takes a bounded step towards the goal. The caller holds no lock.
#[cold]
pub(super) fn step<K, V>(store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
    let (status, budget) = (store.status(), store.status().budget());
    if let Some(loan) = budget.loan() {
        return loan.lender.follow_memory(deferred.pool_work());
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
