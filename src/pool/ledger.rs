//! The pool's accounts: which member has how much room, and which members could give some up.
//! *Room* is capacity that the pool has lent to a member.
//!
//! The user gives each member a *floor* and a *ceiling*: the room that it can always have, and the
//! most that it may have. From time to time the pool makes a *plan*, which gives each member a
//! *target* between the two. Room moves towards the targets as writes need it.
//!
//! Whenever the ledger's lock is free, `lent` is the sum of the members' rooms, and no member uses
//! more than its room. `lent` exceeds the pool's capacity only after the capacity was lowered, and
//! never rises while it does. The difference is the *debt*.
//!
//! The ledger finds three kinds of room for a write:
//!
//! - Unused room. A *holder* is a member with more unused room than a *scrap*, which is the small
//!   amount that it may keep. The holders are listed in the [`Surplus`], which members share.
//! - The room of expired entries, found by asking a few members at a time.
//! - The room that a member has above its target or its floor, found in a `Ranking`. A member whose
//!   pinned entries stopped an eviction is *blocked*, and left out of the rankings.
//!
//! Nothing in this file evicts, waits for a member, or walks all members.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::activity::Activity;
use super::member::Member;
use super::what_if::Outlook;
use crate::meter::Meter;
use crate::store::{Credit, Demand, Governor, MemberId, PoolWork, Surplus, is_under_lock};

/// A scrap is at most one part in this many of the pool's capacity. Once the pool has been full, a
/// member's unused room of up to a scrap is not moved. Otherwise members would take the same few
/// units from each other on every write.
const SCRAPS: u64 = 1024;
/// In a pool of many members a scrap is smaller, so that all members' scraps together are at most
/// one part in this many of the capacity.
const SCRAPS_PER_MEMBER: u64 = 32;
/// How many members one search for unused or expired room considers. The next search goes on from
/// where the last one stopped.
const MEMBERS_PER_SEARCH: usize = 4;

/// The room down to which the pool may evict from a member.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    Target,
    Floor,
    /// For expired entries, which no floor protects.
    Zero,
}

impl Limit {
    /// The room that a member has above this limit.
    pub(super) fn excess(self, member: &Member) -> u64 {
        member.room().saturating_sub(match self {
            Self::Target => member.target,
            Self::Floor => member.floor,
            Self::Zero => 0,
        })
    }
}

/// The members that are above a limit and not blocked, ordered by their room above that limit.
struct Ranking {
    limit: Limit,
    members: BTreeSet<(u64, MemberId)>,
}

impl Ranking {
    /// A member's key in this ranking, or `None` if the member does not belong in it.
    fn key(&self, id: MemberId, member: &Member) -> Option<(u64, MemberId)> {
        Some((self.limit.excess(member), id)).filter(|key| key.0 > 0 && !member.is_blocked)
    }
}

pub(super) struct Ledger {
    /// The most that the members' rooms may sum to. Under a memory budget it is the governor's
    /// goal.
    pub(super) capacity: u64,
    /// Under a memory budget, the governor finds the capacity that keeps the heap within the
    /// budget.
    pub(super) governor: Option<Arc<Governor>>,
    /// Counts the heap that the members take for their own structures, all together.
    pub(super) meter: Arc<Meter>,
    members: BTreeMap<MemberId, Member>,
    lent: u64,
    /// The rankings for [`Limit::Target`] and [`Limit::Floor`], indexed by `limit as usize`.
    rankings: [Ranking; 2],
    /// The blocked members, in the order that they were blocked.
    blocked: VecDeque<MemberId>,
    pub(super) surplus: Arc<Surplus>,
    /// A member that was seen to have expired entries.
    expired: Option<MemberId>,
    /// The member at which the last search for unused room stopped.
    last_holder: MemberId,
    /// The member at which the last search for expired entries stopped.
    last_polled: MemberId,
    /// Whether a write has found no unused room since the capacity was last changed.
    is_full: bool,
    /// Whether writes must evict to pay the debt. That is so if `set_capacity` was called under a
    /// cache's lock, where it cannot evict, or if a memory budget has lowered the capacity by
    /// itself.
    pub(super) is_debt_left_to_writes: bool,
    /// The sum of every member's [`reported`](Member::reported) activity.
    pub(super) activity: Activity,
    /// How many times a member has joined, left or woken from being idle since the last plan.
    pub(super) changes: usize,
    /// The hit ratios that the last plan predicted. `None` if no member had a forecast.
    pub(super) outlook: Option<Outlook>,
}

impl Ledger {
    pub(super) fn new(capacity: u64) -> Self {
        let ranking = |limit| Ranking { limit, members: BTreeSet::new() };
        Self {
            capacity,
            governor: None,
            meter: Arc::default(),
            members: BTreeMap::new(),
            lent: 0,
            rankings: [Limit::Target, Limit::Floor].map(ranking),
            blocked: VecDeque::new(),
            surplus: Arc::new(Surplus::new()),
            expired: None,
            last_holder: 0,
            last_polled: 0,
            is_full: false,
            is_debt_left_to_writes: false,
            activity: Activity::default(),
            changes: 0,
            outlook: None,
        }
    }

    /// A ledger whose capacity follows a memory budget of this many bytes.
    pub(super) fn with_memory(limit: u64) -> Self {
        let ledger = Self::new(0);
        let governor = Arc::new(Governor::new(limit, Arc::clone(&ledger.meter)));
        Self { capacity: governor.goal(), governor: Some(governor), ..ledger }
    }

    /// The capacity that the user has set: under a memory budget, that budget in bytes.
    pub(super) fn declared_capacity(&self) -> u64 {
        self.governor.as_deref().map_or(self.capacity, Governor::limit)
    }

    /// The most room for a member to which the user has given this ceiling.
    pub(super) fn room_under(&self, ceiling: u64) -> u64 {
        if self.governor.is_some() { Governor::room_under(ceiling) } else { ceiling }
    }

    pub(super) fn members(&self) -> &BTreeMap<MemberId, Member> {
        &self.members
    }

    /// `None` if the member has left.
    pub(super) fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.get(&id)
    }

    /// Adds a member that has no room yet.
    pub(super) fn insert(&mut self, id: MemberId, member: Member) {
        member.budget().set_capacity(0);
        self.members.insert(id, member);
        self.governor.iter().for_each(|governor| governor.set_caches(self.members.len()));
    }

    /// Takes a member out. Its room is free at once.
    pub(super) fn remove(&mut self, id: MemberId) -> Option<Member> {
        let member = self.members.remove(&id)?;
        self.lent -= member.room();
        self.governor.iter().for_each(|governor| governor.set_caches(self.members.len()));
        for ranking in &mut self.rankings {
            ranking.key(id, &member).inspect(|key| _ = ranking.members.remove(key));
        }
        Some(member)
    }

    /// Changes a member, and keeps `lent` and the rankings in step. Every change to a member's
    /// room, target, floor or blocking must go through here. Returns `None` if the member has left.
    pub(super) fn update<R>(
        &mut self,
        id: MemberId,
        change: impl FnOnce(&mut Member) -> R,
    ) -> Option<R> {
        let member = self.members.get_mut(&id)?;
        let (room, keys) = (member.room(), self.rankings.each_ref().map(|it| it.key(id, member)));
        let result = change(member);
        self.lent = self.lent - room + member.room();
        for (ranking, old) in self.rankings.iter_mut().zip(keys) {
            let new = ranking.key(id, member);
            if new != old {
                old.inspect(|old| _ = ranking.members.remove(old));
                ranking.members.extend(new);
            }
        }
        Some(result)
    }

    pub(super) fn set_capacity(&mut self, capacity: u64) {
        self.is_full &= capacity == self.capacity;
        self.capacity = capacity;
    }

    /// The room that no member has.
    pub(super) fn free(&self) -> u64 {
        self.capacity.saturating_sub(self.lent)
    }

    pub(super) fn debt(&self) -> u64 {
        self.lent.saturating_sub(self.capacity)
    }

    /// The size of a scrap. A write that evicts from another member may also take up to a scrap
    /// even if it needs less, so that its member's next writes find room.
    pub(super) fn scrap(&self) -> u64 {
        self.capacity / SCRAPS.max(SCRAPS_PER_MEMBER * self.members.len() as u64)
    }

    /// Notes that a write has found no unused room.
    pub(super) fn note_full(&mut self) {
        if !std::mem::replace(&mut self.is_full, true) {
            self.publish_scrap();
        }
    }

    /// Tells the members how much unused room they may keep: a scrap, or none until the pool has
    /// been full. If that is less than before, the caller must [relist](Self::relist) each member.
    pub(super) fn publish_scrap(&self) {
        self.surplus.set_scrap(if self.is_full { self.scrap() } else { 0 });
    }

    /// Tells the members whether to ask for room even when the pool owes them none. They should if
    /// there is free, unused or expired room, or a debt for writes to pay. Call this at the end of
    /// each use of the ledger that may have changed the answer.
    pub(super) fn publish_surplus(&mut self) {
        self.is_debt_left_to_writes &= self.debt() > 0;
        let has_work = self.expired.is_some() || self.is_debt_left_to_writes;
        self.surplus.publish(self.free() > 0 || has_work);
    }

    /// Lists a member as a holder if it has more unused room than it may keep, and returns that
    /// room. Otherwise takes the member off the list.
    pub(super) fn relist(&self, id: MemberId) -> Option<u64> {
        self.surplus.remove_holder(id);
        let unused = Some(self.member(id)?.unused()).filter(|&it| it > self.surplus.scrap())?;
        self.surplus.add_holder(id);
        Some(unused)
    }

    /// Gives a member up to `most` more room, within its ceiling. The room must be free, or have
    /// just been [reclaimed](Self::reclaim). Returns how much the member got.
    pub(super) fn grant(&mut self, id: MemberId, most: u64) -> u64 {
        let raise = |member: &mut Member| {
            let more = most.min(member.headroom());
            member.budget().set_capacity(member.room() + more);
            more
        };
        if most == 0 { 0 } else { self.update(id, raise).unwrap_or(0) }
    }

    /// Takes back up to `most` of a member's room, out of `credit` (room that evictions from the
    /// member have freed) and the member's unused room. Returns how much it took.
    pub(super) fn reclaim(
        &mut self,
        id: MemberId,
        credit: Credit,
        most: u64,
        deferred: &mut Vec<PoolWork>,
    ) -> u64 {
        let reclaimed = self.update(id, |member| {
            let reclaimed = credit.surrender(most);
            member.loan().set_demand(Demand::Always);
            // Under a cache's lock, as in the user's predicate for `retain`, this thread must not
            // lock the member. Its rules and tuner then adapt to the new room when it next asks for
            // some.
            if !is_under_lock() {
                member.follow_room(deferred);
            }
            reclaimed
        });
        self.relist(id);
        reclaimed.unwrap_or(0)
    }

    /// Takes back up to `most` of a member's unused room, and returns how much it took.
    pub(super) fn reclaim_unused(
        &mut self,
        id: MemberId,
        most: u64,
        deferred: &mut Vec<PoolWork>,
    ) -> u64 {
        let Some(member) = self.member(id) else { return 0 };
        let status = Arc::clone(member.cache.status());
        self.reclaim(id, status.budget().credit(), most, deferred)
    }

    /// Of the next few holders other than `asker`, finds the one with the most unused room. Returns
    /// that room and the holder. A holder that has filled its room since it was listed leaves the
    /// list, and does not count among the few.
    pub(super) fn find_unused(&mut self, asker: MemberId) -> Option<(u64, MemberId)> {
        self.surplus.remove_holder(asker);
        let mut found = Vec::new();
        while let Some(id) = self.surplus.holder_after(self.last_holder) {
            if found.len() == MEMBERS_PER_SEARCH || found.iter().any(|&(_, seen)| seen == id) {
                break;
            }
            self.last_holder = id;
            match id == asker {
                true => self.surplus.remove_holder(id),
                false => found.extend(self.relist(id).map(|unused| (unused, id))),
            }
        }
        found.into_iter().max()
    }

    /// A member other than `asker` that may have expired entries, if one is known or is among the
    /// next few. Members have clocks of their own, so the pool cannot keep one earliest deadline.
    pub(super) fn find_expired(&mut self, asker: MemberId) -> Option<MemberId> {
        let is_wanted = |id, member: &Member| id != asker && member.cache.has_expired();
        self.expired =
            self.expired.filter(|&id| self.member(id).is_some_and(|it| is_wanted(id, it)));
        if self.expired.is_none() {
            let circle = self.members.range(self.last_polled + 1..).chain(&self.members);
            for (&id, member) in circle.take(MEMBERS_PER_SEARCH.min(self.members.len())) {
                self.last_polled = id;
                if is_wanted(id, member) {
                    self.expired = Some(id);
                    break;
                }
            }
        }
        self.expired
    }

    /// The member other than the asker that is furthest above a limit, and not blocked.
    pub(super) fn furthest_above(&self, limit: Limit, asker: Option<MemberId>) -> Option<MemberId> {
        let ranked = self.rankings.get(limit as usize)?.members.iter().rev();
        ranked.map(|&(_, id)| id).find(|&id| Some(id) != asker)
    }

    /// Keeps writes from evicting from a member until it is unblocked. Each plan unblocks all
    /// members.
    pub(super) fn block(&mut self, id: MemberId) {
        if self.update(id, |member| std::mem::replace(&mut member.is_blocked, true)) == Some(false)
        {
            self.blocked.push_back(id);
        }
    }

    /// Unblocks the member that has been blocked for longest. Returns whether there was one.
    pub(super) fn unblock_oldest(&mut self) -> bool {
        let oldest = self.blocked.pop_front();
        oldest.inspect(|&id| _ = self.update(id, |member| member.is_blocked = false)).is_some()
    }
}
