//! When the pool plans anew, and what it tells each member then.
//!
//! A plan walks all members, so it must be rare. Each member reports only its own traffic, and a plan is
//! made once the reports add up to enough for every member. Joins and wakes are gathered in the same way.

use super::ledger::Ledger;
use super::plan::Claims;
use super::what_if::Outlook;
use crate::store::{Demand, MemberId};
use crate::telemetry::{Monitored, Share};
use crate::tuner::turnovers;

/// A plan lasts for this part of a turnover, so that bids have moved a little.
const PLAN_TURNOVERS: f64 = 0.125;
/// A plan also lasts for this many requests for each member, which pay for the walk.
const PLAN_REQUESTS: u64 = 512;
/// A plan is made once one member in this many has joined, left or woken. So a pool of up to this many
/// members plans at each such change.
const MEMBERS_PER_CHANGE: usize = 16;

/// The requests and misses since the last review, and the entries that are held.
#[derive(Clone, Copy, Default)]
pub(super) struct Activity {
    requests: u64,
    misses: u64,
    entries: u64,
}

impl Activity {
    /// Replaces one member's part of a sum.
    pub(super) fn replace(&mut self, old: Self, new: Self) {
        self.requests = self.requests - old.requests + new.requests;
        self.misses = self.misses - old.misses + new.misses;
        self.entries = self.entries - old.entries + new.entries;
    }

    fn turnovers(self) -> f64 {
        turnovers(self.misses as f64, self.requests as f64, self.entries.max(1) as f64)
    }
}

impl Ledger {
    /// Takes one member's report. If enough has happened, it updates all bids and plans anew.
    pub(super) fn review(&mut self, reporter: MemberId) {
        self.take_report(reporter);
        if self.is_review_due() {
            self.ids().into_iter().for_each(|id| self.take_report(id));
        }
        if self.is_review_due() {
            let turnovers = self.activity.turnovers();
            for id in self.ids() {
                self.update(id, |member| {
                    let status = member.status();
                    let (reading, losses) = (status.reading(), status.monitor().take_losses());
                    member.bid.add(turnovers, &reading, &losses);
                });
                self.take_report(id);
            }
            self.plan();
        }
        // A member that has its share does not ask for room, and would never hear of expired entries.
        self.find_expired(reporter);
        self.publish_surplus();
    }

    fn ids(&self) -> Vec<MemberId> {
        self.members().keys().copied().collect()
    }

    fn take_report(&mut self, id: MemberId) {
        let reports = self.update(id, |member| {
            let reading = member.status().reading();
            let (requests, misses) = member.bid.unseen(&reading);
            let new = Activity { requests, misses, entries: reading.len };
            (std::mem::replace(&mut member.reported, new), new)
        });
        reports.inspect(|&(old, new)| self.activity.replace(old, new));
    }

    fn is_review_due(&self) -> bool {
        self.activity.turnovers() >= PLAN_TURNOVERS
            && self.activity.requests >= PLAN_REQUESTS * self.members().len() as u64
    }

    /// Notes that a member has joined, left or woken. Returns whether that has led to a plan.
    pub(super) fn note_change(&mut self) -> bool {
        self.changes += 1;
        let is_due = self.changes * MEMBERS_PER_CHANGE >= self.members().len();
        if is_due {
            self.plan();
        }
        is_due
    }

    /// Gives a target to a member that has joined or woken: that of a new plan, or else an even share.
    pub(super) fn admit(&mut self, id: MemberId) {
        if !self.note_change() {
            let even = self.capacity / self.members().len() as u64;
            self.update(id, |member| {
                member.target = even.clamp(member.floor, member.terms.ceiling);
                member.is_unplanned = true;
            });
            self.publish_share(id, None);
        }
    }

    /// Plans for the governor's better goal, if there is one. Returns whether there was. No room moves.
    pub(super) fn revise_capacity(&mut self) -> bool {
        let Some(governor) = self.governor.as_ref().filter(|governor| governor.revise()) else {
            return false;
        };
        self.set_capacity(governor.goal());
        self.plan();
        true
    }

    /// Sets every member's floor and target. No room moves.
    pub(super) fn plan(&mut self) {
        let members = Vec::from_iter(self.members().values());
        let claims = Claims::new(&members, self.capacity, 1.0);
        let (floors, targets) = (claims.floors(), claims.divide());
        let outlook = Outlook::new(&members, self.capacity, &targets);
        let requests = members.iter().map(|member| member.bid.requests()).sum::<f64>().max(1.0);
        let savings = Vec::from_iter(members.iter().map(|member| {
            Some(member.bid.curve()?.saving(member.budget().used() as f64) / requests)
        }));
        (self.outlook, self.changes) = (outlook, 0);
        self.publish_scrap();
        while self.unblock_oldest() {}
        for (at, id) in self.ids().into_iter().enumerate() {
            self.update(id, |member| {
                (member.floor, member.target) = (floors[at], targets[at]);
                member.is_unplanned = false;
                // Its next request for room also shows that a member which only writes is not idle.
                member.loan().set_demand(Demand::Always);
            });
            self.relist(id);
            self.publish_share(id, savings[at]);
        }
        self.publish_surplus();
    }

    fn publish_share(&self, id: MemberId, saving: Option<f64>) {
        let Some(member) = self.member(id) else { return };
        let (floor, target) = (member.floor, member.target);
        let hit_ratios = self.outlook.map(|outlook| outlook.by_scale);
        member.loan().set_share(Some(Share {
            pool: self.declared_capacity(),
            floor,
            target,
            saving,
            hit_ratios,
        }));
    }
}
