//! A shard's entries by slot, with their weights and costs if they have any.
//!
//! A removal leaves its slot vacant for the next insert. When many slots are vacant, the shard
//! shortens the slab, which moves the entries in the last slots into vacant ones.
//!
//! An entry's [`Worth`] is a logarithm of its cost over its weight, which ranked settings go by. A
//! slot is *near* if it is in the first chunk of the columns. The methods that end in `_near` are
//! short forms that serve only such slots.

use super::column::Column;
use super::entry::{Entry, charge};
use super::rules::Shape;
use super::weights::Weights;
use crate::meter::bytes_of;
use crate::policy::Worth;

pub(super) const MAX_SLOTS: u32 = 1 << 30;
/// The slab should be shortened once it has more than about one vacant slot for this many entries.
const SPARSE: u32 = 32;

/// Once a shard is full, its running statistics are taken from one newcomer in this many.
const SAMPLING: u32 = 32;
/// The sampled newcomers that the mean weight is over. The first number is for the whole cache and
/// is divided among its shards, so that the mean follows a change in the traffic as soon with many
/// shards as with one. The second is the least for one shard.
const MEAN_OVER: (usize, usize) = (256, 32);

/// The fields that inserts change, kept off the cache lines that every lookup reads.
#[derive(Default)]
#[repr(align(64))]
struct Counts {
    len: u32,
    /// The number of slots, used or vacant.
    slots: u32,
    weight: u64,
    /// The number of entries that have ever been added, modulo 2^32.
    newcomers: u32,
    /// A running mean of the sampled newcomers' weights.
    mean_weight: f32,
    /// The fraction of the mean that the next sample will make up.
    next_part: f32,
    /// What each unit of weight adds to the cost of a miss: `1 / mean_weight` under the balanced
    /// objective, and otherwise 0.
    cost_per_weight: f32,
    /// A stack of the vacant slots. It may also list slots that no longer exist because the slab
    /// was shortened, which [`Slab::claim`] skips.
    vacant: Vec<u32>,
}

#[repr(C)]
pub(super) struct Slab<K, V> {
    entries: Column<Option<Entry<K, V>>>,
    weighted: bool,
    costed: bool,
    balanced: bool,
    /// Each slot's weight and worth. It is empty unless entries have weights or costs.
    weights: Weights,
    costs: Column<f32>,
    counts: Counts,
}

/// An entry's charge as a float. It goes through `i64`, since a signed number converts in one
/// instruction.
#[inline(always)]
fn approximate(weight: u64) -> f32 {
    charge(weight).min(i64::MAX as u64) as i64 as f32
}

impl<K, V> Slab<K, V> {
    pub(super) fn new(Shape { weighted, costed, balanced, .. }: Shape) -> Self {
        let (entries, weights, costs) = Default::default();
        let counts = Counts { next_part: 1.0, ..Counts::default() };
        Self { entries, weighted, costed, balanced, weights, costs, counts }
    }

    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.counts.len
    }

    pub(super) fn heap(&self) -> usize {
        self.entries.heap()
            + self.weights.heap()
            + self.costs.heap()
            + bytes_of(&self.counts.vacant)
    }

    #[inline]
    pub(super) fn slots(&self) -> u32 {
        self.counts.slots
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        if self.weighted { self.sum_of_weights() } else { self.len().into() }
    }

    /// A short form of [`Self::weight`] for entries that are known to have weights.
    #[inline(always)]
    pub(super) fn sum_of_weights(&self) -> u64 {
        self.counts.weight
    }

    #[inline]
    pub(super) fn try_get(&self, slot: u32) -> Option<&Entry<K, V>> {
        self.entries.get(slot)?.as_ref()
    }

    /// The entry in a slot, or `None` if the slot is vacant or is not near.
    #[inline]
    pub(super) fn get_near(&self, slot: u32) -> Option<&Entry<K, V>> {
        self.entries.first.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub(super) fn get_near_mut(&mut self, slot: u32) -> Option<&mut Entry<K, V>> {
        self.entries.first.get_mut(slot as usize)?.as_mut()
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> &Entry<K, V> {
        self.try_get(slot).expect("the slot is in use")
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> &mut Entry<K, V> {
        self.entries[slot].as_mut().expect("the slot is in use")
    }

    #[inline]
    pub(super) fn weight_of(&self, slot: u32) -> u64 {
        if self.weighted { self.weights.weight(slot) } else { 1 }
    }

    /// The weight and the worth in a slot. Where entries have weights, this is `None` if the slot
    /// is not near or its weight is too large to be packed. Entries must have no costs.
    #[inline(always)]
    pub(super) fn measures_near(&self, slot: u32) -> Option<(u64, Worth)> {
        if self.weighted { self.weights.get_near(slot) } else { Some((1, Worth(0))) }
    }

    #[inline]
    pub(super) fn worth_of(&self, slot: u32) -> Worth {
        if self.weighted | self.costed { self.weights.worth(slot) } else { Worth(0) }
    }

    #[inline]
    pub(super) fn cost_of(&self, slot: u32) -> Option<f32> {
        self.costed.then(|| self.costs[slot])
    }

    /// Gives a slot a weight and a cost, if entries have either. Returns the slot's old weight, or
    /// 1 if they have neither.
    #[inline(always)]
    pub(super) fn measure(&mut self, slot: u32, weight: u64, cost: f32) -> u64 {
        if !(self.weighted | self.costed) {
            return 1;
        }
        let worth = if self.costed {
            self.costs[slot] = cost;
            Worth::new(cost, approximate(weight))
        } else {
            self.worth_of_weight(weight)
        };
        self.set_weight(slot, weight, worth)
    }

    /// The worth of an entry that has no cost of its own. Missing it costs
    /// `1 + weight * cost_per_weight`.
    #[inline(always)]
    fn worth_of_weight(&self, weight: u64) -> Worth {
        Worth::of_ratio(approximate(weight).recip() + self.counts.cost_per_weight)
    }

    /// Whether the next newcomer is one that a full shard takes its statistics from.
    #[inline(always)]
    pub(super) fn samples_next(&self) -> bool {
        self.counts.newcomers % SAMPLING == 0
    }

    #[inline(always)]
    pub(super) fn count_newcomer(&mut self) {
        self.counts.newcomers = self.counts.newcomers.wrapping_add(1);
    }

    /// Adds a newcomer's weight to the running mean, in a cache of this many shards.
    #[inline]
    pub(super) fn sample_weight(&mut self, weight: u64, shards: usize) {
        let Counts { mean_weight, next_part, cost_per_weight, .. } = &mut self.counts;
        if self.balanced {
            let samples = (MEAN_OVER.0 / shards).max(MEAN_OVER.1);
            *mean_weight += (approximate(weight) - *mean_weight) * *next_part;
            *next_part = (*next_part / (1.0 + *next_part)).max(1.0 / samples as f32);
            *cost_per_weight = mean_weight.max(1.0).recip();
        }
    }

    /// Whether [`Self::claim`] would give a near slot, which [`Self::fill_near`] needs. No column
    /// takes more bytes for a slot than that of the entries, so a slot in its first chunk is in the
    /// first chunk of every other column.
    #[inline(always)]
    pub(super) fn can_claim_near(&self) -> bool {
        self.counts.vacant.last().is_some_and(|&slot| (slot as usize) < self.entries.first.len())
    }

    /// A short form of [`Self::claim`], for use after [`Self::can_claim_near`] has returned true.
    #[inline(always)]
    pub(super) fn claim_near(&mut self) -> u32 {
        self.counts.len += 1;
        self.counts.vacant.pop().expect("a slot is vacant")
    }

    /// Puts a newcomer into a near slot that has just been claimed, or that still holds a victim of
    /// `old_weight`. Returns that victim, and the newcomer's worth. Entries must have weights and
    /// no costs, and the newcomer must not be one that is sampled.
    #[inline(always)]
    pub(super) fn fill_near(
        &mut self,
        slot: u32,
        entry: Entry<K, V>,
        weight: u64,
        old_weight: u64,
    ) -> (Option<Entry<K, V>>, Worth) {
        let old = self.entries.first[slot as usize].replace(entry);
        self.counts.weight = self.counts.weight - old_weight + weight;
        self.count_newcomer();
        // The weight is known to fit 32 bits, and the cast makes it quicker to convert to a float.
        let worth = self.worth_of_weight((weight as u32).into());
        self.weights.fill_near(slot, weight, worth);
        (old, worth)
    }

    /// The entry in a slot and its weight, if the slot is near and the weight is small enough to be
    /// packed. Entries must have weights.
    #[inline(always)]
    pub(super) fn peek_near(&self, slot: u32) -> Option<(&Entry<K, V>, u64)> {
        Some((self.get_near(slot)?, self.weights.get_near(slot)?.0))
    }

    /// A short form of [`Self::take`] for an entry that [`Self::peek_near`] has found with this
    /// weight.
    #[inline(always)]
    pub(super) fn take_near(&mut self, slot: u32, weight: u64) -> (K, V) {
        self.counts.vacant.push(slot);
        self.weights.clear_near(slot);
        (self.counts.len, self.counts.weight) = (self.counts.len - 1, self.counts.weight - weight);
        let entry = self.entries.first[slot as usize].take().expect("the slot is in use");
        (entry.key, entry.value)
    }

    /// Stores a slot's weight and worth, and returns its old weight. Entries must have weights or
    /// costs.
    #[inline(always)]
    fn set_weight(&mut self, slot: u32, weight: u64, worth: Worth) -> u64 {
        let old = self.weights.replace(slot, weight, worth);
        self.counts.weight = self.counts.weight - old + weight;
        old
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        self.entries.prefetch(slot);
        if self.weighted {
            self.weights.prefetch(slot);
        }
    }

    /// A short form of [`Self::prefetch`] for entries that are known to have weights.
    #[inline(always)]
    pub(super) fn prefetch_weighed(&self, slot: u32) {
        self.entries.prefetch(slot);
        self.weights.prefetch(slot);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        (0..self.slots()).filter_map(|slot| Some((slot, self.try_get(slot)?)))
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (u32, Entry<K, V>)> {
        (0..).zip(self.entries.into_items()).filter_map(|(slot, entry)| Some((slot, entry?)))
    }

    /// Counts one more entry, and returns a vacant slot, whose [place](Self::place) the caller must
    /// fill. If no slot is vacant, the caller must get one from [`Self::grow`].
    #[inline]
    pub(super) fn claim(&mut self) -> Option<u32> {
        let Counts { len, slots, vacant, .. } = &mut self.counts;
        *len += 1;
        std::iter::from_fn(|| vacant.pop()).find(|slot| slot < slots)
    }

    /// Adds a slot, and returns it.
    pub(super) fn grow(&mut self) -> u32 {
        let slot = self.slots();
        assert!(slot < MAX_SLOTS, "a shard holds 2^30 entries; ask for more shards");
        self.entries.get_or_extend(slot, || None);
        (self.weighted | self.costed).then(|| self.weights.extend(slot));
        self.costed.then(|| self.costs.get_or_extend(slot, || 0.0));
        self.counts.slots += 1;
        slot
    }

    #[inline]
    pub(super) fn place(&mut self, slot: u32) -> &mut Option<Entry<K, V>> {
        &mut self.entries[slot]
    }

    #[inline]
    pub(super) fn take(&mut self, slot: u32) -> Entry<K, V> {
        if self.weighted | self.costed {
            self.set_weight(slot, 0, Worth(0));
        }
        self.counts.len -= 1;
        self.counts.vacant.push(slot);
        self.entries[slot].take().expect("the slot is in use")
    }

    /// Gives back the memory that the column of entries has set aside to grow into.
    #[cold]
    pub(super) fn fit(&mut self) {
        self.entries.fit();
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.slots() - self.len() > self.len() / SPARSE + 2
    }

    pub(super) fn has_vacant_slots(&self) -> bool {
        self.slots() > self.len()
    }

    /// Drops the last slot of a slab that has vacant slots. If the last slot has an entry, that
    /// moves to a vacant slot, which is returned.
    pub(super) fn shorten(&mut self) -> Option<u32> {
        let last = self.slots() - 1;
        let moved = self.try_get(last).is_some().then(|| self.claim().expect("a slot is vacant"));
        if let Some(slot) = moved {
            let (weight, worth) = (self.weight_of(last), self.worth_of(last));
            self.entries[slot] = Some(self.take(last));
            (self.weighted | self.costed).then(|| self.set_weight(slot, weight, worth));
            self.costed.then(|| self.costs[slot] = self.costs[last]);
        }
        self.entries.truncate(last);
        self.weights.truncate(last);
        self.costs.truncate(last);
        let Counts { len, slots, vacant, .. } = &mut self.counts;
        *slots = last;
        if vacant.capacity() > 8 * (last - *len) as usize + 16 {
            vacant.retain(|&slot| slot < last);
            vacant.shrink_to_fit();
        }
        moved
    }
}
