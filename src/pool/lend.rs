//! Finds room for a write that does not fit its member. *Room* is capacity that the pool lends to a
//! member, and the write's *charge* is the room that its entry takes.
//!
//! The cheapest room comes first:
//!
//! 1. Room that no member has.
//! 2. Room that another member has and does not use.
//! 3. The room of another member's expired entries.
//! 4. While the writer is below its target: entries of the member furthest above its own target.
//! 5. While the writer is below its floor: entries of the member furthest above its own floor. A
//!    writer that has joined or woken since the last plan may do this up to its target.
//!
//! `ledger` explains targets, floors and plans. The member that gives up entries is the *donor*,
//! and a *step* is one batch of evictions from one donor. A step *falls short* if the donor runs
//! out of entries that may be evicted before it has freed the room needed.
//!
//! If the write still lacks room after all five kinds, its own member evicts. A write from under a
//! cache's lock gets only the first two kinds.

use super::ledger::{Ledger, Limit};
use super::member::Member;
use super::step::{Outcome, Step};
use crate::store::release::{Quota, Reach};
use crate::store::{Demand, MemberId, PoolWork, is_under_lock};
use crate::sync::Mutex;

/// The most entries that a write evicts from other members, unless its own entry needs more. Taking
/// several at once spares the next writes the pool's lock.
const VICTIMS: u64 = 64;
/// A write stops sweeping for expired entries after this many steps that freed nothing. It stops
/// evicting after this many steps that fell short.
const TRIES: u32 = 4;

/// A write's request for room.
struct Request {
    member: MemberId,
    charge: u64,
    /// The room that the write still lacks. It is computed once and then only counted down, so that
    /// other writes to the same member cannot keep this one evicting for them.
    lacks: u64,
    /// How many of its [`VICTIMS`] the write may still evict.
    victims_left: u64,
    failed_sweeps: u32,
    failed_evictions: u32,
}

/// Tries to raise a member's room until `charge` fits. Returns whether it does.
pub(super) fn lend(
    ledger: &Mutex<Ledger>,
    member: MemberId,
    charge: u64,
    deferred: &mut Vec<PoolWork>,
) -> bool {
    let may_evict = !is_under_lock();
    let mut locked = ledger.lock();
    if locked.is_debt_left_to_writes {
        drop(locked);
        pay_debt(ledger, deferred);
        locked = ledger.lock();
    }
    let Some(mut request) = Request::new(&mut locked, member, charge) else { return false };
    loop {
        request.lacks -= take_unused(&mut locked, member, request.lacks, u64::MAX, deferred);
        let Some(step) = may_evict.then(|| request.next_step(&mut locked)).flatten() else { break };
        drop(locked);
        let (donor, reach) = (step.donor, step.reach);
        step.take(ledger, deferred, |ledger, outcome| request.book(ledger, donor, reach, outcome));
        locked = ledger.lock();
    }
    request.end(&mut locked, deferred);
    request.lacks == 0
}

/// Takes one step of eviction towards the pool's capacity, if a [`payment`] is owed and the caller
/// may evict. A donor that gives up nothing is blocked, so that the next step tries another.
pub(super) fn pay_debt(ledger: &Mutex<Ledger>, deferred: &mut Vec<PoolWork>) {
    let Some(step) = payment(&ledger.lock()).filter(|_| !is_under_lock()) else { return };
    let donor = step.donor;
    step.take(ledger, deferred, |ledger, outcome| {
        if outcome.room == 0 {
            ledger.block(donor);
        }
    });
}

/// The next step of eviction that pays off the debt: the room that is lent beyond the capacity.
/// `None` unless `set_capacity` or a memory budget has left the debt to the writes.
fn payment(ledger: &Ledger) -> Option<Step> {
    let debt = Some(ledger.debt()).filter(|&debt| debt > 0 && ledger.is_debt_left_to_writes)?;
    let donor = ledger.furthest_above(Limit::Target, None)?;
    let quota = Quota { needed: 0, wanted: debt, victims: VICTIMS };
    Some(Step { donor, reach: Reach::Unpinned, limit: Limit::Target, quota, most: debt })
}

/// Gives a member all the free room, and then other members' unused room until it has got what it
/// `lacks`. It gets no more than `most` in all. Returns how much of `lacks` was covered. This
/// neither evicts nor locks a member.
pub(super) fn take_unused(
    ledger: &mut Ledger,
    id: MemberId,
    lacks: u64,
    most: u64,
    deferred: &mut Vec<PoolWork>,
) -> u64 {
    let most = most.min(ledger.member(id).map_or(0, Member::headroom));
    let mut got = ledger.grant(id, ledger.free().min(most));
    while got < lacks.min(most) {
        let Some((unused, holder)) = ledger.find_unused(id) else { break };
        // Taking half leaves the holder some room to fill. If both members keep growing, a few such
        // halvings use the room up. When half would be a scrap or less, all of it is taken.
        let ample = if unused / 2 > ledger.scrap() { unused / 2 } else { unused };
        let room = ledger.reclaim_unused(holder, ample.max(lacks - got).min(most - got), deferred);
        got += ledger.grant(id, room);
    }
    got.min(lacks)
}

impl Request {
    /// Starts a request, and wakes the member if it was idle. Returns `None` if the charge is over
    /// the member's ceiling or the pool's capacity, or if the member has left.
    fn new(ledger: &mut Ledger, id: MemberId, charge: u64) -> Option<Self> {
        if ledger.update(id, |member| member.bid.wake())? {
            ledger.admit(id);
        }
        let member = ledger.member(id)?;
        (charge <= member.terms.ceiling.min(ledger.capacity)).then(|| Self {
            member: id,
            charge,
            lacks: charge.saturating_sub(member.unused()),
            victims_left: VICTIMS,
            failed_sweeps: 0,
            failed_evictions: 0,
        })
    }

    /// The step that the write should take next, after all unused room has been tried.
    fn next_step(&mut self, ledger: &mut Ledger) -> Option<Step> {
        let headroom = ledger.member(self.member)?.headroom();
        if self.lacks == 0 || headroom == 0 {
            return None;
        }
        ledger.note_full();
        match ledger.find_expired(self.member).filter(|_| self.failed_sweeps < TRIES) {
            Some(donor) => {
                let needed = self.lacks.min(headroom);
                let quota = Quota { needed, wanted: needed, victims: 0 };
                Some(Step {
                    donor,
                    reach: Reach::Expired,
                    limit: Limit::Zero,
                    quota,
                    most: headroom,
                })
            }
            None => loop {
                let step = self.eviction(ledger);
                // A member that was blocked for its pinned entries may have none by now, but trying
                // it is costly. So only a needy write unblocks members, and it stops at the first
                // eviction that falls short. Other writes wait for the next plan.
                let retries = step.is_none()
                    && self.failed_evictions == 0
                    && self.is_needy(ledger.member(self.member)?);
                if !(retries && ledger.unblock_oldest()) {
                    break step;
                }
            },
        }
    }

    /// Whether the member has less room than it is [guaranteed](Member::guaranteed), or too little
    /// to hold the entry even when empty. It is never needy for an entry that is heavier than its
    /// target.
    fn is_needy(&self, member: &Member) -> bool {
        self.charge <= member.target && member.room() < member.guaranteed().max(self.charge)
    }

    /// A step that evicts live entries from another member, if the writer's member is owed room and
    /// there is a donor.
    fn eviction(&self, ledger: &Ledger) -> Option<Step> {
        let member = ledger.member(self.member)?;
        if self.charge > member.target || self.failed_evictions >= TRIES {
            return None;
        }
        let step = |limit, goal: u64| {
            let owed = goal.checked_sub(member.room()).filter(|&owed| owed > 0)?;
            let donor = ledger.furthest_above(limit, Some(self.member))?;
            // A write takes up to a scrap ahead of need, but not while the pool is shrinking.
            let ahead = if ledger.debt() > 0 { 0 } else { ledger.scrap() };
            let (needed, wanted) = (self.lacks.min(owed), self.lacks.max(ahead).min(owed));
            let quota = Quota { needed, wanted, victims: self.victims_left };
            let most = wanted.min(limit.excess(ledger.member(donor)?)).max(self.lacks);
            Some(Step { donor, reach: Reach::Unpinned, limit, quota, most })
        };
        step(Limit::Target, member.target).or_else(|| step(Limit::Floor, member.guaranteed()))
    }

    /// Gives the writer's member the room that a step has freed, and counts the step's victims and
    /// failure. A donor whose eviction fell short is blocked.
    fn book(&mut self, ledger: &mut Ledger, donor: MemberId, reach: Reach, outcome: Outcome) {
        self.lacks = self.lacks.saturating_sub(ledger.grant(self.member, outcome.room));
        self.victims_left = self.victims_left.saturating_sub(outcome.victims);
        if reach == Reach::Expired {
            self.failed_sweeps += u32::from(outcome.room == 0);
        } else if outcome.fell_short {
            self.failed_evictions += 1;
            ledger.block(donor);
        }
    }

    /// Ends the request: publishes the member's new room, and tells the member whether its next
    /// write that does not fit should ask the pool again.
    fn end(&self, ledger: &mut Ledger, deferred: &mut Vec<PoolWork>) {
        ledger.update(self.member, |member| member.follow_room(deferred));
        ledger.relist(self.member);
        ledger.publish_surplus();
        let Some(member) = ledger.member(self.member) else { return };
        let has_donor = ledger.furthest_above(Limit::Target, Some(self.member)).is_some();
        let is_owed = member.room() < member.target && (has_donor || self.lacks == 0);
        member.loan().set_demand(match member.headroom() {
            0 => Demand::Never,
            _ if is_owed || member.room() < member.guaranteed() || self.is_needy(member) => {
                Demand::Always
            }
            _ => Demand::IfSurplus,
        });
    }
}
