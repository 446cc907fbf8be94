//! Bringing a pool back within its capacity, or a member within its ceiling.
//!
//! The caller that lowered the limit takes one bounded step after another, and runs the listeners between
//! them. Other calls go on meanwhile. They can move room between members, but never add to the debt.

use std::cmp::Reverse;

use super::ledger::{Ledger, Limit};
use super::step::Step;
use crate::store::release::{Quota, Reach};
use crate::store::{MemberId, is_under_lock};
use crate::sync::{Mutex, yield_now};

/// The most entries that one step evicts. The donor's writes may wait for that long.
const VICTIMS: u64 = 4096;
/// A member is passed over after this many steps that freed nothing. The second step keeps one panic in
/// the test for pins from costing the member its pinned entries.
const TRIES: u32 = 2;

/// What goes after the unused room, in order. The floors together fit the pool, so the last pass
/// cannot fall short.
const PASSES: [(Reach, Limit); 5] = [
    (Reach::Expired, Limit::Zero),
    (Reach::EveryUnpinned, Limit::Target),
    (Reach::EveryUnpinned, Limit::Floor),
    (Reach::All, Limit::Target),
    (Reach::All, Limit::Floor),
];

/// What has been lowered.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    Pool,
    Member(MemberId),
}

impl Scope {
    /// The room that must still go.
    fn overrun(self, ledger: &Ledger) -> u64 {
        match self {
            Self::Pool => ledger.debt(),
            Self::Member(id) => (ledger.member(id))
                .map_or(0, |member| member.room().saturating_sub(member.terms.ceiling)),
        }
    }

    /// The members to take from, the one that is furthest above a limit first.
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

/// Returns once nothing is over. The caller holds no lock of the pool's.
pub(super) fn shrink(ledger: &Mutex<Ledger>, scope: Scope) {
    while !reclaim_unused(ledger, scope) {
        for (reach, limit) in PASSES {
            let donors = scope.donors(&ledger.lock(), limit);
            donors.into_iter().for_each(|donor| drain(ledger, scope, donor, reach, limit));
        }
        // Room can only be left over if a write had it in hand, or moved it to a member already passed.
        if scope.overrun(&ledger.lock()) > 0 {
            yield_now();
        }
    }
}

/// Takes back unused room. Returns whether that leaves the caller nothing to evict.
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

/// Evicts from one member while anything is over, and the member has entries within reach above the limit.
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
        // A sweep can take some steps to reach the first expired entry, and it ends by itself.
        failures += u32::from(room == 0 && reach != Reach::Expired);
    }
}
