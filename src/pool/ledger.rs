//! Which member has how much room, and which members could give some up.
//!
//! The ledger is valid whenever its lock is free. `lent` is the sum of the members' rooms, and no member
//! uses more than its room. The sum passes the pool's capacity only after the capacity was lowered, and
//! then it never rises: the difference is the *debt*.
//!
//! Nothing here evicts, waits for a member, or walks all members.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::member::Member;
use super::review::Activity;
use super::what_if::Outlook;
use crate::meter::Meter;
use crate::store::{Credit, Demand, Governor, MemberId, PoolWork, Surplus, is_under_lock};

/// A scrap is one part in this many of the pool. Once the pool has been full, unused room up to a scrap
/// stays where it is. Otherwise members would take the same few units from each other on every write.
const SCRAPS: u64 = 1024;
/// In a pool of many members scraps are smaller, so that together they are one part in this many at most.
const SCRAPS_PER_MEMBER: u64 = 32;
/// The members that one search for unused or expired room looks at. The next search goes on from there.
const LOOKS: usize = 4;

/// The room below which a member is not evicted from.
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

/// The members that are above a limit and not blocked, in the order of their excess.
struct Ranking {
    limit: Limit,
    members: BTreeSet<(u64, MemberId)>,
}

impl Ranking {
    fn key(&self, id: MemberId, member: &Member) -> Option<(u64, MemberId)> {
        Some((self.limit.excess(member), id)).filter(|key| key.0 > 0 && !member.is_blocked)
    }
}

pub(super) struct Ledger {
    /// What the members' rooms may sum to. Under a memory budget it is the governor's goal.
    pub(super) capacity: u64,
    pub(super) governor: Option<Arc<Governor>>,
    /// The members' own heap together.
    pub(super) meter: Arc<Meter>,
    members: BTreeMap<MemberId, Member>,
    lent: u64,
    /// By [`Limit::Target`] and [`Limit::Floor`].
    rankings: [Ranking; 2],
    /// The members that are blocked, the one that has been so for longest first.
    blocked: VecDeque<MemberId>,
    pub(super) surplus: Arc<Surplus>,
    /// A member that was seen to have expired entries.
    expired: Option<MemberId>,
    /// The members at which the searches for unused and for expired room stopped.
    last_holder: MemberId,
    last_polled: MemberId,
    /// Whether a write has found no unused room since the capacity was last changed.
    is_full: bool,
    /// Whether `set_capacity` could not evict, so that writes must pay the debt.
    pub(super) is_debt_left_to_writes: bool,
    /// The sum of the members' `reported`.
    pub(super) activity: Activity,
    /// The members that have joined, left or woken since the last plan.
    pub(super) changes: usize,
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

    /// The capacity as the user knows it.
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

    /// Changes a member, and keeps the sum and the rankings in step.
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

    /// The size of a scrap, which is also the most room that a write takes beyond its own need.
    pub(super) fn scrap(&self) -> u64 {
        self.capacity / SCRAPS.max(SCRAPS_PER_MEMBER * self.members.len() as u64)
    }

    /// Notes that a write has found no unused room.
    pub(super) fn note_full(&mut self) {
        if !std::mem::replace(&mut self.is_full, true) {
            self.publish_scrap();
        }
    }

    /// Tells the members how much unused room they may keep. If that is less than it was, each must be
    /// [relisted](Self::relist).
    pub(super) fn publish_scrap(&self) {
        self.surplus.set_scrap(if self.is_full { self.scrap() } else { 0 });
    }

    /// Tells the members whether there is room for the asking. It ends each use of the ledger that may
    /// have changed that.
    pub(super) fn publish_surplus(&mut self) {
        self.is_debt_left_to_writes &= self.debt() > 0;
        let has_work = self.expired.is_some() || self.is_debt_left_to_writes;
        self.surplus.publish(self.free() > 0 || has_work);
    }

    /// Lists a member as a holder of unused room if it has more than a scrap, and returns that room.
    pub(super) fn relist(&self, id: MemberId) -> Option<u64> {
        self.surplus.remove_holder(id);
        let unused = Some(self.member(id)?.unused()).filter(|&it| it > self.surplus.scrap())?;
        self.surplus.add_holder(id);
        Some(unused)
    }

    /// Gives a member up to this much more room, within its ceiling. The room must be free, or have
    /// just been [reclaimed](Self::reclaim). Returns how much the member got.
    pub(super) fn grant(&mut self, id: MemberId, most: u64) -> u64 {
        let raise = |member: &mut Member| {
            let more = most.min(member.headroom());
            member.budget().set_capacity(member.room() + more);
            more
        };
        if most == 0 { 0 } else { self.update(id, raise).unwrap_or(0) }
    }

    /// Takes back up to this much of a member's room, out of the credit and what the member does not
    /// use. Returns how much that was.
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
            // A member that cannot be locked now follows its room when it next asks for some.
            if !is_under_lock() {
                member.follow_room(deferred);
            }
            reclaimed
        });
        self.relist(id);
        reclaimed.unwrap_or(0)
    }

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

    /// Of the next few members that hold unused room, the one with the most, and that room. Each member
    /// that has filled its room since it was listed is passed over once, and leaves the list.
    pub(super) fn find_unused(&mut self, asker: MemberId) -> Option<(u64, MemberId)> {
        self.surplus.remove_holder(asker);
        let mut found = Vec::new();
        while let Some(id) = self.surplus.holder_after(self.last_holder) {
            if found.len() == LOOKS || found.iter().any(|&(_, seen)| seen == id) {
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

    /// A member other than the asker that has expired entries, if one is known or among the next few.
    /// Members have clocks of their own, so there is no one time to wait for.
    pub(super) fn find_expired(&mut self, asker: MemberId) -> Option<MemberId> {
        let is_wanted = |id, member: &Member| id != asker && member.cache.has_expired();
        self.expired =
            self.expired.filter(|&id| self.member(id).is_some_and(|it| is_wanted(id, it)));
        if self.expired.is_none() {
            let circle = self.members.range(self.last_polled + 1..).chain(&self.members);
            for (&id, member) in circle.take(LOOKS.min(self.members.len())) {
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

    /// Keeps writes from evicting from a member until it is unblocked, which each plan does.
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
