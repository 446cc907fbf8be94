//! Brings a pool back within its capacity, or a member within its ceiling, after that was lowered.
//!
//! The caller that lowered the limit first takes back room that members do not use. Then it evicts
//! in [`PASSES`], one bounded step after another, and runs the listeners between the steps. A
//! member that gives up room is a *donor*.
//!
//! Other calls go on meanwhile. They can move room between members, but never add to the pool's
//! debt, which is the room that is lent beyond its capacity.

use std::cmp::Reverse;

use super::ledger::{Ledger, Limit};
use super::step::Step;
use crate::store::release::{Quota, Reach};
use crate::store::{MemberId, is_under_lock};
use crate::sync::{Mutex, yield_now};

/// The most entries that one step evicts. The donor's writes may wait for that long.
const VICTIMS: u64 = 4096;
/// A pass leaves a donor after this many steps that freed nothing. With a single try, one panic in
/// the user's test for pins would cost the member its pinned entries in a later pass.
const TRIES: u32 = 2;

/// The passes of eviction, in order: which entries each may take, and down to which limit. The
/// members' floors together fit the pool, so the last pass cannot fall short.
const PASSES: [(Reach, Limit); 5] = [
    (Reach::Expired, Limit::Zero),
    (Reach::EveryUnpinned, Limit::Target),
    (Reach::EveryUnpinned, Limit::Floor),
    (Reach::All, Limit::Target),
    (Reach::All, Limit::Floor),
];

/// Whose limit has been lowered: the pool's capacity, or one member's ceiling.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    Pool,
    Member(MemberId),
}

impl Scope {
    /// The room that must still be taken back to meet the lowered limit.
    fn overrun(self, ledger: &Ledger) -> u64 {
        match self {
            Self::Pool => ledger.debt(),
            Self::Member(id) => (ledger.member(id))
                .map_or(0, |member| member.room().saturating_sub(member.terms.ceiling)),
        }
    }

    /// The members to take room from, starting with the one that is furthest above `limit`.
    fn donors(self, ledger: &Ledger, limit: Limit) -> Vec<MemberId> {
        match self {
            _ if self.overrun(ledger) == 0 => Vec::new(),
            Self::Member(id) => vec![id],
            Self::Pool => {
                let mut donors = Vec::from_iter(ledger.members().keys().copied());
                donors.sort_by_cached_key(|id| Reverse(limit.excess(&ledger.members()[id])));
                donors
            }
        }
    }
}

/// Takes room back until the lowered limit is met. The caller must not hold the ledger's lock.
///
/// A caller under a cache's lock cannot evict for the pool. It takes back only unused room, and
/// leaves the rest of the debt to later writes.
pub(super) fn shrink(ledger: &Mutex<Ledger>, scope: Scope) {
    while !reclaim_unused(ledger, scope) {
        for (reach, limit) in PASSES {
            let donors = scope.donors(&ledger.lock(), limit);
            donors.into_iter().for_each(|donor| drain(ledger, scope, donor, reach, limit));
        }
        // An overrun remains only if a write was holding room during the passes, or moved room to a
        // member that they had already visited. Let that write finish, and start again.
        if scope.overrun(&ledger.lock()) > 0 {
            yield_now();
        }
    }
}

/// Takes back unused room. Returns whether the caller is done: the limit is met, or the caller may
/// not evict and has left the debt to writes.
fn reclaim_unused(ledger: &Mutex<Ledger>, scope: Scope) -> bool {
    let (mut locked, mut deferred) = (ledger.lock(), Vec::new());
    for donor in scope.donors(&locked, Limit::Target) {
        let overrun @ 1.. = scope.overrun(&locked) else { break };
        locked.reclaim_unused(donor, overrun, &mut deferred);
    }
    let cannot_evict = matches!(scope, Scope::Pool) && is_under_lock();
    locked.is_debt_left_to_writes |= cannot_evict;
    locked.publish_surplus();
    let is_done = cannot_evict || scope.overrun(&locked) == 0;
    drop(locked);
    deferred.into_iter().for_each(|work| work());
    is_done
}

/// Evicts from one donor while the lowered limit is not met, the donor is above `limit`, and it has
/// entries within `reach`.
fn drain(ledger: &Mutex<Ledger>, scope: Scope, donor: MemberId, reach: Reach, limit: Limit) {
    let next_step = |ledger: &Ledger| {
        let (member, overrun) = (ledger.member(donor)?, scope.overrun(ledger));
        let quota =
            Quota { needed: 0, wanted: overrun.min(limit.excess(member)), victims: VICTIMS };
        let is_of_use = quota.wanted > 0 && (reach != Reach::Expired || member.cache.has_expired());
        is_of_use.then_some(Step { donor, reach, limit, quota, most: overrun })
    };
    let mut failures = 0;
    while failures < TRIES {
        let Some(step) = next_step(&ledger.lock()) else { return };
        let mut deferred = Vec::new();
        let room = step.take(ledger, &mut deferred, |_, outcome| outcome.room);
        deferred.into_iter().for_each(|work| work());
        // A sweep for expired entries can take several steps to reach the first one, so its empty
        // steps are not failures. The loop ends anyway once the member has no sweep pending.
        failures += u32::from(room == 0 && reach != Reach::Expired);
    }
}
