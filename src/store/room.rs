//! Choosing and evicting the entries that make room for a write.
//!
//! *Room* is capacity, in the weigher's unit, and an entry's *charge* is the room that it takes. A
//! shard *pays* for a new entry by evicting its own entries, as long as it can spare them. A shard
//! that is much shorter than the others cannot, nor can one for which the entry is very heavy. The
//! writer then takes the budget's turn, and a [`Gathering`] evicts from the longest shards.
//!
//! This keeps the shards about equally long. Shards of equal length have equal characteristic times
//! (how long an unused entry stays), so together they evict as one cache would.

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

/// An entry whose charge is over `1 / BULKY` of its shard's contents is paid for by all shards.
const BULKY: u64 = 8;
/// A gathering evicts about `1 / BATCH` of one shard's entries at most, before it looks for the
/// longest shard again.
const BATCH: u64 = 64;
/// The most steps that an eviction spends on the search for an expired entry.
const STEPS: usize = 64;

/// Whether a shard should make room for this charge by evicting only its own entries.
#[inline]
pub(super) fn can_pay<K, V>(shard: &Locked<K, V>, charge: u64) -> bool {
    let (store, len) = (shard.store(), shard.len());
    if !store.is_weighted() {
        return shard.is_long();
    }
    let gauges = shard.gauges();
    // Reading another shard's length fetches a line from another core's cache. So a shard that was
    // long enough at the last comparison compares again only now and then.
    if shard.samples_next_insert() || gauges.is_short.get() > 0 {
        compare_lengths(store, len, gauges);
    }
    charge <= store.status().budget().capacity().saturating_sub(shard.parked().1)
        && (store.shards() == 1 || can_pay_easily(gauges, charge, shard.weight().max(len)))
}

/// Compares a shard of length `len` with one other shard, and notes in its `is_short` gauge whether
/// it is much shorter. The other shard is chosen by a hash of the count of admissions, so it
/// changes from write to write.
pub(super) fn compare_lengths<K, V>(store: &Store<K, V>, len: u64, gauges: &Gauges) {
    let other = shard_number(gauges.admissions.get().wrapping_mul(0x9e37_79b9));
    let other = store.shards.at(other.into()).counters();
    gauges.is_short.set((other.len.get() > len + len / SLACK + 1).into());
}

/// Like [`can_pay`] for a shard with weights and no pins, but it relies on the last comparison of
/// lengths. `contents` is a lower bound on the total charge of the shard's entries.
#[inline]
pub(super) fn can_pay_easily(gauges: &Gauges, charge: u64, contents: u64) -> bool {
    gauges.is_short.get() == 0 && charge <= contents / BULKY
}

/// Chooses the next entry to leave a shard, to make room for an entry of this charge that enters
/// `part`. Returns its slot and why it leaves. The caller must remove or replace that entry.
#[inline(always)]
pub(super) fn victim<K, V>(
    shard: &mut Locked<K, V>,
    part: Part,
    charge: u64,
    now: u64,
) -> Option<(u32, Cause)> {
    if shard.store().pinned().is_some() || now != 0 && shard.earliest_deadline() <= now {
        return search(shard, part, charge, now, &mut Search::of_one_shard());
    }
    Some((shard.victim(part, charge)?, Cause::Capacity))
}

/// The slow path of [`victim`], for a shard whose entries may have expired or be pinned. It prefers
/// an expired entry.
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

/// Evicts from one shard after another, to collect room. Its owner has the budget's turn, and holds
/// no shard's lock during a step.
pub(super) struct Gathering<'a, K, V> {
    store: &'a Store<K, V>,
    /// The charge of the entry that is being written. A gathering gives up if the pinned entries
    /// leave less room than this.
    pub(super) charge: u64,
    /// Whether a step ends by compacting the shard, so that its victims' vacant slots go back to
    /// the allocator. `release` sets this under a memory budget.
    pub(super) compacts: bool,
    now: u64,
    search: Search,
}

/// An entry that is growing, and must not be evicted to make room for itself: the index of its
/// shard, and a function that finds its slot there.
pub(super) type Spared<'a, K, V> = (usize, &'a dyn Fn(&Locked<K, V>) -> Option<u32>);

impl<'a, K, V> Gathering<'a, K, V> {
    pub(super) fn new(store: &'a Store<K, V>, now: u64) -> Self {
        Self { store, charge: 0, compacts: false, now, search: Search::of_all_shards() }
    }

    /// Evicts a batch of entries from the longest shard into `credit`, and stops early once
    /// `enough` is true. Returns false if too much is pinned for another step to help.
    pub(super) fn step(
        &mut self,
        spared: Option<Spared<K, V>>,
        credit: &mut Credit,
        deferred: &mut Deferred<K, V>,
        enough: impl Fn(&mut Credit) -> bool,
    ) -> bool {
        let Self { store, charge, now, .. } = *self;
        let (status, budget) = (store.status(), store.status().budget());
        if store.expiry().is_sweep_needed(now) {
            sweep::make_room(store, charge, now, deferred);
        }
        // This returns the threads' spares to the free room, which may then be enough.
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
        shard.hand_over();
        if victims == 0 {
            // Another caller holds the room as credit, and is about to place its entry.
            yield_now();
        }
        true
    }
}

/// Runs `evict` with the `spared` entry parked, that is, out of the eviction order. Afterwards that
/// entry is the newest of its part.
pub(super) fn evict_beside<K, V, R>(
    shard: &mut Locked<K, V>,
    spared: Option<u32>,
    evict: impl FnOnce(&mut Locked<K, V>) -> R,
) -> R {
    shard.note_full();
    let spared = spared.filter(|&slot| !shard.is_parked(slot)).inspect(|&slot| shard.park(slot));
    // The entry must be unparked even if the user's predicate for pins panics. It may also have
    // expired and been removed by then.
    let shard = Finally(shard, |shard: &mut &mut Locked<K, V>| {
        if let Some(slot) = spared.filter(|&slot| shard.is_used(slot)) {
            shard.unpark(slot);
            shard.measure();
        }
    });
    evict(shard.0)
}

/// Evicts until the entries fit the capacity: expired entries first, then unpinned ones, and pinned
/// ones last. The caller has the budget's turn.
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
            // The search may have used up its quota of pinned entries to look at. A write would
            // give up here, but shrinking must finish, so it goes on with a new quota.
            gathering.search = Search::of_all_shards();
        }
        credit.settle();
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
