//! Finding the entries that pay for a write.
//!
//! A shard pays for its own entries while it can spare the victims. Otherwise the writer takes the
//! budget's turn and gathers room from the longest shards. Shards of equal length have equal
//! characteristic times, so together they evict as one cache would.

use super::budget::Credit;
use super::deferred::Deferred;
use super::gauges::Gauges;
use super::locked::Locked;
use super::pins::{self, Search};
use super::shards::{Store, shard_number};
use super::sweep;
use crate::shard::{Part, SLACK};
use crate::sync::{Finally, yield_now};
use crate::telemetry::Cause;

/// An entry over this part of its shard's contents is paid for by all shards.
const BULKY: u64 = 8;
/// A gathering takes up to this part of one shard before it looks for the longest again.
const BATCH: u64 = 64;
/// The steps that an eviction takes while it looks for an entry that has expired.
const STEPS: usize = 64;

/// Whether a shard should pay for this charge by itself.
#[inline]
pub(super) fn can_pay<K, V>(shard: &Locked<K, V>, charge: u64) -> bool {
    let (store, len) = (shard.store(), shard.len());
    if !store.is_weighted() {
        return shard.is_long();
    }
    let gauges = shard.gauges();
    // Another shard's length is in another core's cache, so a shard that was long enough seldom looks.
    if shard.samples_next_insert() || gauges.is_short.get() > 0 {
        compare_lengths(store, len, gauges);
    }
    charge <= store.status().budget().capacity().saturating_sub(shard.parked().1)
        && (store.shards() == 1 || can_pay_easily(gauges, charge, shard.weight().max(len)))
}

/// Finds out whether a shard of this length is much shorter than one other, which changes from call to call.
pub(super) fn compare_lengths<K, V>(store: &Store<K, V>, len: u64, gauges: &Gauges) {
    let other = shard_number(gauges.admissions.get().wrapping_mul(0x9e37_79b9));
    let other = store.shards.at(other.into()).counters();
    gauges.is_short.set((other.len.get() > len + len / SLACK + 1).into());
}

/// The same as [`can_pay`] for a shard with weights and no pins, by what it last learned of the others. Its entries' charge is
/// at least `contents`.
#[inline]
pub(super) fn can_pay_easily(gauges: &Gauges, charge: u64, contents: u64) -> bool {
    gauges.is_short.get() == 0 && charge <= contents / BULKY
}

/// The next entry to leave a shard, for one of this charge that enters `part`. It must leave.
#[inline(always)]
pub(super) fn victim<K, V>(
    shard: &mut Locked<K, V>,
    part: Part,
    charge: u64,
    now: u64,
) -> Option<(u32, Cause)> {
    if shard.store().pinned().is_some() || now != 0 && shard.next_due() <= now {
        return search(shard, part, charge, now, &mut Search::of_one_shard());
    }
    Some((shard.victim(part, charge)?, Cause::Capacity))
}

/// The same, if some may have expired or be pinned.
#[inline(never)]
fn search<K, V>(
    shard: &mut Locked<K, V>,
    part: Part,
    charge: u64,
    now: u64,
    search: &mut Search,
) -> Option<(u32, Cause)> {
    if let &[slot] = shard.expired(now, &mut { STEPS }, &mut [0]) {
        return Some((slot, Cause::Expired));
    }
    let slot = search.victim(shard, part, charge)?;
    Some((slot, shard.cause(slot, now, Cause::Capacity)))
}

/// Takes room from one shard after another. Its owner has the turn, and holds no shard's lock.
pub(super) struct Gathering<'a, K, V> {
    store: &'a Store<K, V>,
    /// What must fit beside the pinned entries.
    pub(super) charge: u64,
    /// Whether each shard gives back all the memory that its victims had.
    pub(super) compacts: bool,
    now: u64,
    search: Search,
}

/// An entry that must not pay for its own growth: its shard, and what finds its slot there.
pub(super) type Spared<'a, K, V> = (usize, &'a dyn Fn(&Locked<K, V>) -> Option<u32>);

impl<'a, K, V> Gathering<'a, K, V> {
    pub(super) fn new(store: &'a Store<K, V>, now: u64) -> Self {
        Self { store, charge: 0, compacts: false, now, search: Search::of_all_shards() }
    }

    /// Evicts a batch from the longest shard, or less if that is `enough`. Returns false if too much
    /// is pinned to go on.
    pub(super) fn step(
        &mut self,
        spared: Option<Spared<K, V>>,
        credit: &mut Credit,
        deferred: &mut Deferred<K, V>,
        enough: impl Fn(&mut Credit) -> bool,
    ) -> bool {
        let Self { store, charge, now, .. } = *self;
        let (status, budget) = (store.status(), store.status().budget());
        if store.expiry().is_sweep_due(now) {
            sweep::make_room(store, charge, now, deferred);
        }
        budget.used();
        if enough(credit) {
            return true;
        }
        let spared_in = |at| spared.filter(|spared| spared.0 == at);
        let lengths = store.locks().iter().map(|lock| lock.counters()).enumerate();
        let lengths = lengths
            .map(|(at, it)| (it.evictable().saturating_sub(spared_in(at).is_some().into()), at));
        let (longest, at) = lengths.max().unwrap_or_default();
        if store.pinned().is_some() {
            let unpinned = budget.capacity().saturating_sub(status.total(|it| &it.parked_charge));
            if longest == 0 || self.search.is_over() || unpinned < charge {
                return self.search.find_unpinned(store);
            }
        }
        let mut shard = store.lock_at(at);
        let spared = spared_in(at).and_then(|(_, find)| find(&shard));
        let mut victims = 0;
        evict_beside(&mut shard, spared, |shard| {
            while victims <= longest / BATCH && !enough(credit) {
                let Some((slot, cause)) = search(shard, Part::Main, charge, now, &mut self.search)
                else {
                    break;
                };
                shard.expel(slot, cause, credit, deferred);
                victims += 1;
            }
        });
        if self.compacts {
            shard.compact();
        }
        shard.tidy();
        drop(shard);
        if victims == 0 {
            // The room is in the hands of a caller that is about to place its entry.
            yield_now();
        }
        true
    }
}

/// Runs evictions that cannot take the `spared` entry, which then is the newest of its part.
pub(super) fn evict_beside<K, V, R>(
    shard: &mut Locked<K, V>,
    spared: Option<u32>,
    evict: impl FnOnce(&mut Locked<K, V>) -> R,
) -> R {
    shard.note_full();
    let spared = spared.filter(|&slot| !shard.is_parked(slot)).inspect(|&slot| shard.park(slot));
    // The test for pins may panic, and the entry may expire.
    let shard = Finally(shard, |shard: &mut &mut Locked<K, V>| {
        if let Some(slot) = spared.filter(|&slot| shard.is_used(slot)) {
            shard.unpark(slot);
            shard.measure();
        }
    });
    evict(shard.0)
}

/// Evicts until the entries fit the capacity. Pinned ones go last. The caller has the turn.
pub(super) fn shrink<K, V>(store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
    let (budget, now) = (store.status().budget(), store.now());
    let (mut credit, shards) = (budget.credit(), 0..store.shards());
    let fits = |credit: &mut Credit| (credit.settle(), budget.used() <= budget.capacity()).1;
    if fits(&mut credit) {
        return;
    }
    while now != 0 && !sweep::slice(store, now, deferred).1 {}
    shards.clone().for_each(|at| _ = pins::recheck(&mut store.lock_at(at), u64::MAX));
    let mut gathering = Gathering::new(store, now);
    while !fits(&mut credit) && store.status().gauges().of_locks().any(|it| it.evictable() > 0) {
        if !gathering.step(None, &mut credit, deferred, fits) {
            // A call on the whole cache may look at as many pinned entries as there are.
            gathering.search = Search::of_all_shards();
        }
        credit.settle();
        store.locks().iter().for_each(|lock| lock.let_waiters_in());
    }
    for at in shards.cycle() {
        if fits(&mut credit) {
            return;
        }
        let mut shard = store.lock_at(at);
        if let Some(slot) = shard.first_parked().or_else(|| shard.victim(Part::Main, 0)) {
            shard.expel(slot, Cause::Capacity, &mut credit, deferred);
            shard.tidy();
        }
    }
}
