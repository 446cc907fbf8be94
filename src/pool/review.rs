//! When the pool makes a new plan, and what it tells each member then.
//!
//! A plan sets every member's floor and target. It walks all members, so it must be rare. Each
//! member reports only its own traffic. Once the reports add up to enough for the number of
//! members, the pool holds a *review*: it updates every member's bid and plans anew. Members that
//! join, leave or wake from being idle are counted in the same way, and enough of them lead to a
//! plan.

use super::activity::Activity;
use super::ledger::Ledger;
use super::plan::Claims;
use super::what_if::Outlook;
use crate::store::{Demand, MemberId};
use crate::telemetry::{Monitored, PoolStanding};

/// Reviews are at least this many turnovers apart, so that the bids have had time to move. A
/// turnover is as many misses as all members together have entries.
const PLAN_TURNOVERS: f64 = 0.125;
/// Reviews are also at least this many requests apart for each member. That spreads the cost of
/// walking all members over enough calls.
const PLAN_REQUESTS: u64 = 512;
/// A plan is made once one member in this many has joined, left or woken. So a pool of up to this
/// many members plans at each such change.
const MEMBERS_PER_CHANGE: usize = 16;

impl Ledger {
    /// Takes one member's report. If enough has happened, it updates all bids and plans anew.
    pub(super) fn review(&mut self, reporter: MemberId) {
        self.take_report(reporter);
        if self.needs_review() {
            self.ids().into_iter().for_each(|id| self.take_report(id));
        }
        if self.needs_review() {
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
        // A member that has its share does not ask for room. Without this search it would never
        // hear that another member has expired entries.
        self.find_expired(reporter);
        self.publish_surplus();
    }

    fn ids(&self) -> Vec<MemberId> {
        self.members().keys().copied().collect()
    }

    /// Brings one member's part of the pool's activity up to date.
    fn take_report(&mut self, id: MemberId) {
        let reports = self.update(id, |member| {
            let reading = member.status().reading();
            let (requests, misses) = member.bid.unseen(&reading);
            let new = Activity { requests, misses, entries: reading.len };
            (std::mem::replace(&mut member.reported, new), new)
        });
        reports.inspect(|&(old, new)| self.activity.replace(old, new));
    }

    fn needs_review(&self) -> bool {
        self.activity.turnovers() >= PLAN_TURNOVERS
            && self.activity.requests >= PLAN_REQUESTS * self.members().len() as u64
    }

    /// Notes that a member has joined, left or woken. Returns whether that has led to a plan.
    pub(super) fn note_change(&mut self) -> bool {
        self.changes += 1;
        let needs_plan = self.changes * MEMBERS_PER_CHANGE >= self.members().len();
        if needs_plan {
            self.plan();
        }
        needs_plan
    }

    /// Gives a target to a member that has joined or woken. If the change leads to a plan, the plan
    /// sets the target. Otherwise the target is an even share of the capacity until the next plan.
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

    /// Under a memory budget, adopts the governor's better capacity, if it has one, and plans for
    /// it. Returns whether the capacity was revised. No room moves.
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
                // The member's next write that does not fit must ask the pool, since its target may
                // have risen. Asking also shows that a member which only writes is not idle.
                member.loan().set_demand(Demand::Always);
            });
            self.relist(id);
            self.publish_share(id, savings[at]);
        }
        self.publish_surplus();
    }

    /// Gives a member a copy of its standing, which its metrics read without the ledger's lock.
    /// `saving` is the loss that its last unit of room saves, for each request to the pool.
    fn publish_share(&self, id: MemberId, saving: Option<f64>) {
        let Some(member) = self.member(id) else { return };
        let (floor, target) = (member.floor, member.target);
        let hit_ratios = self.outlook.map(|outlook| outlook.by_scale);
        member.loan().set_share(Some(PoolStanding {
            pool: self.declared_capacity(),
            floor,
            target,
            saving,
            hit_ratios,
        }));
    }
}
