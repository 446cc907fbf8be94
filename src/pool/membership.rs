//! How a cache joins a pool, calls on it, and leaves.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ledger::Ledger;
use super::member::{AnyCache, Member, Terms};
use super::review::Activity;
use super::shrink::{Scope, shrink};
use super::{Pool, lend};
use crate::error::BuildError;
use crate::meter::Meter;
use crate::policy::Objective;
use crate::store::{Demand, Funding, Lender, Loan, MemberId, PoolWork, Store};

/// A builder's wish to join a pool. It remembers that the cache's types may go to other threads.
pub(crate) struct Application<K, V> {
    membership: Membership,
    erase: Erase<Store<K, V>>,
}

type Erase<T> = fn(Arc<T>) -> Arc<dyn AnyCache>;

impl<K, V> Application<K, V> {
    pub(crate) fn new(pool: &Pool) -> Self
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        // The ledger's searches start after 0.
        static IDS: AtomicU64 = AtomicU64::new(1);
        let membership = Membership { pool: pool.clone(), id: IDS.fetch_add(1, Relaxed) };
        Self { membership, erase: |store| store }
    }

    fn pool(&self) -> &Pool {
        &self.membership.pool
    }

    /// The funding for the store that is to [join](Self::join). Its capacity is that of the whole pool.
    pub(crate) fn funding(&self, ceiling: u64) -> Funding {
        let ledger = self.pool().0.lock();
        let loan = Loan::new(
            Box::new(self.membership.clone()),
            self.membership.id,
            Arc::clone(&ledger.surplus),
            ceiling,
        );
        let meter = Arc::new(Meter::within(Some(Arc::clone(&ledger.meter))));
        // The ledger's trees are about half full.
        meter.add_for_good(2 * size_of::<Member>() + size_of::<Loan>() + size_of::<Membership>());
        Funding {
            capacity: ledger.capacity,
            loan: Some(loan),
            governor: ledger.governor.clone(),
            meter,
        }
    }

    /// Adds a store that is empty and not yet in use. It starts with unused room, up to its target.
    pub(crate) fn join(self, store: &Arc<Store<K, V>>, terms: Terms) -> Result<(), BuildError> {
        let (id, mut deferred) = (self.membership.id, Vec::new());
        let mut ledger = self.pool().0.lock();
        check_terms(&ledger, terms)?;
        let terms = Terms { ceiling: ledger.room_under(terms.ceiling), ..terms };
        ledger.insert(id, Member::new((self.erase)(Arc::clone(store)), terms));
        match terms.floor {
            0 => ledger.admit(id),
            _ => ledger.plan(),
        }
        let target = ledger.members()[&id].target;
        lend::take_unused(&mut ledger, id, target, target, &mut deferred);
        ledger.update(id, |member| member.follow_room(&mut deferred));
        ledger.relist(id);
        ledger.publish_surplus();
        drop(ledger);
        deferred.into_iter().for_each(|work| work());
        Ok(())
    }
}

/// Whether a member with these terms can join the others.
fn check_terms(ledger: &Ledger, terms: Terms) -> Result<(), BuildError> {
    let has_costs = |terms: Terms| terms.objective == Objective::LoadTime;
    let mut others = ledger.members().values().map(|member| member.terms);
    match others.clone().next() {
        Some(other) if other.weighted != terms.weighted => Err(BuildError::MixedWeights),
        Some(other) if has_costs(other) != has_costs(terms) => Err(BuildError::MixedCosts),
        _ if terms.floor == 0 => Ok(()),
        // A floor that a lowered ceiling has cut counts in full, since it may come back.
        _ => match others
            .try_fold(ledger.declared_capacity(), |left, other| left.checked_sub(other.floor))
        {
            Some(left) if terms.floor <= left => Ok(()),
            left => Err(BuildError::Floors(terms.floor, left.unwrap_or(0))),
        },
    }
}

#[derive(Clone)]
struct Membership {
    pool: Pool,
    id: MemberId,
}

impl Lender for Membership {
    fn lend(&self, charge: u64, deferred: &mut Vec<PoolWork>) -> bool {
        lend::lend(&self.pool.0, self.id, charge, deferred)
    }

    fn review(&self) {
        if let Some(mut ledger) = self.pool.0.try_lock() {
            ledger.review(self.id);
        }
    }

    fn available_room(&self) -> u64 {
        let ledger = self.pool.0.lock();
        let Some(member) = ledger.member(self.id) else { return 0 };
        let all_used: u64 = ledger.members().values().map(|it| it.budget().used()).sum();
        let (free, used) = (ledger.capacity.saturating_sub(all_used), member.budget().used());
        used.saturating_add(free).clamp(member.floor, member.terms.ceiling).saturating_sub(used)
    }

    fn set_ceiling(&self, ceiling: u64) {
        let mut ledger = self.pool.0.lock();
        let ceiling = ledger.room_under(ceiling);
        ledger.update(self.id, |member| member.terms.ceiling = ceiling);
        ledger.plan();
        drop(ledger);
        shrink(&self.pool.0, Scope::Member(self.id));
    }

    fn follow_memory(&self, deferred: &mut Vec<PoolWork>) {
        let mut ledger = self.pool.0.lock();
        if ledger.revise_capacity() {
            ledger.is_debt_left_to_writes = true;
            ledger.publish_surplus();
        }
        drop(ledger);
        lend::pay_debt(&self.pool.0, deferred);
    }

    fn leave(&self) {
        let mut ledger = self.pool.0.lock();
        let Some(member) = ledger.remove(self.id) else { return };
        member.loan().set_demand(Demand::Never);
        member.loan().set_share(None);
        ledger.activity.replace(member.reported, Activity::default());
        match member.terms.floor {
            0 => _ = ledger.note_change(),
            _ => ledger.plan(),
        }
        ledger.publish_surplus();
        // The member may hold the last reference to its entries, whose destructors run under no lock.
        drop((ledger, member));
    }
}
