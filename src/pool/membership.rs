//! How a cache joins a pool, calls on it, and leaves.
//!
//! The builder holds an [`Application`], which first funds the new store and then adds it to the
//! ledger. From then on the store reaches its pool through a `Membership`, as a [`Lender`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::activity::Activity;
use super::ledger::Ledger;
use super::member::{AnyCache, Member, MemberTerms};
use super::shrink::{Scope, shrink};
use super::{Pool, lend};
use crate::error::BuildError;
use crate::meter::Meter;
use crate::policy::Objective;
use crate::store::{Demand, Funding, Lender, Loan, MemberId, PoolWork, Store};

/// A builder's request to join a pool.
pub(crate) struct Application<K, V> {
    membership: Membership,
    /// Hides the store's key and value types. The function is made in `new`, where they are known
    /// to be `Send + Sync + 'static`, so that `join` needs no such bounds.
    erase: Erase<Store<K, V>>,
}

type Erase<T> = fn(Arc<T>) -> Arc<dyn AnyCache>;

impl<K, V> Application<K, V> {
    pub(crate) fn new(pool: &Pool) -> Self
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        // Ids start at 1, because the ledger's searches begin with the first id after 0.
        static IDS: AtomicU64 = AtomicU64::new(1);
        let membership = Membership { pool: pool.clone(), id: IDS.fetch_add(1, Relaxed) };
        Self { membership, erase: |store| store }
    }

    fn pool(&self) -> &Pool {
        &self.membership.pool
    }

    /// The funding with which to build the store that is to [join](Self::join). The store is built
    /// for the capacity of the whole pool, and gets its real room when it joins.
    pub(crate) fn funding(&self, ceiling: u64) -> Funding {
        let ledger = self.pool().0.lock();
        let loan = Loan::new(
            Box::new(self.membership.clone()),
            self.membership.id,
            Arc::clone(&ledger.surplus),
            ceiling,
        );
        let meter = Arc::new(Meter::within(Some(Arc::clone(&ledger.meter))));
        // A `Member` counts twice, because the nodes of the ledger's B-trees are about half full.
        meter.add_for_good(2 * size_of::<Member>() + size_of::<Loan>() + size_of::<Membership>());
        Funding {
            capacity: ledger.capacity,
            loan: Some(loan),
            governor: ledger.governor.clone(),
            meter,
        }
    }

    /// Adds a store that is empty and not yet in use. It gets room up to its target, as far as the
    /// pool has free or unused room, so nothing is evicted.
    pub(crate) fn join(
        self,
        store: &Arc<Store<K, V>>,
        terms: MemberTerms,
    ) -> Result<(), BuildError> {
        let (id, mut deferred) = (self.membership.id, Vec::new());
        let mut ledger = self.pool().0.lock();
        check_terms(&ledger, terms)?;
        let terms = MemberTerms { ceiling: ledger.room_under(terms.ceiling), ..terms };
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

/// Checks that a member with these terms can join. All members must agree on whether they have
/// weights and whether they count load time, and their floors together must fit the pool.
fn check_terms(ledger: &Ledger, terms: MemberTerms) -> Result<(), BuildError> {
    let has_costs = |terms: MemberTerms| terms.objective == Objective::LoadTime;
    let mut others = ledger.members().values().map(|member| member.terms);
    match others.clone().next() {
        Some(other) if other.weighted != terms.weighted => Err(BuildError::MixedWeights),
        Some(other) if has_costs(other) != has_costs(terms) => Err(BuildError::MixedCosts),
        _ if terms.floor == 0 => Ok(()),
        // Another member's floor counts in full even while a lowered ceiling cuts it, since the
        // ceiling may be raised again.
        _ => match others
            .try_fold(ledger.declared_capacity(), |left, other| left.checked_sub(other.floor))
        {
            Some(left) if terms.floor <= left => Ok(()),
            left => Err(BuildError::Floors(terms.floor, left.unwrap_or(0))),
        },
    }
}

/// A member's handle on its pool.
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
        // The ledger is unlocked first. The member may hold the last reference to its cache, and
        // the destructors of the entries must run under no lock.
        drop((ledger, member));
    }
}
