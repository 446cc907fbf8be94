//! A shard's entries by slot, with their weights and costs if they have any.

use super::column::Column;
use super::entry::{Entry, charge};
use super::rules::Shape;
use super::weights::Weights;
use crate::policy::{Objective, Worth};

pub(super) const MAX_SLOTS: u32 = 1 << 30;
/// Entries are moved together once this part of the slots is vacant.
const SPARSE: u32 = 16;

/// The mean weight is over about this many writes.
const MEAN_OVER: f32 = 1024.0;

/// What changes with inserts, kept off the cache lines that every lookup reads.
#[derive(Default)]
#[repr(align(64))]
struct Counts {
    len: u32,
    /// Used or vacant.
    slots: u32,
    weight: u64,
    /// A running mean of the weights that were written, and the part that the next write has in it.
    mean_weight: f32,
    next_part: f32,
    /// The vacant slots, and some that have been given up since.
    vacant: Vec<u32>,
}

#[repr(C)]
pub(super) struct Slab<K, V> {
    entries: Column<Option<Entry<K, V>>>,
    weighted: bool,
    costed: bool,
    balanced: bool,
    /// In use if entries have weights or costs.
    weights: Weights,
    costs: Column<f32>,
    counts: Counts,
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

    #[inline]
    pub(super) fn slots(&self) -> u32 {
        self.counts.slots
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        if self.weighted { self.counts.weight } else { self.len().into() }
    }

    #[inline]
    pub(super) fn try_get(&self, slot: u32) -> Option<&Entry<K, V>> {
        self.entries.get(slot)?.as_ref()
    }

    /// The entry in a slot, if it is quick to find.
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

    #[inline]
    pub(super) fn worth_of(&self, slot: u32) -> Worth {
        if self.weighted | self.costed { self.weights.worth(slot) } else { Worth(0) }
    }

    #[inline]
    pub(super) fn cost_of(&self, slot: u32) -> Option<f32> {
        self.costed.then(|| self.costs[slot])
    }

    /// Gives a slot a weight and a cost, if entries have those. Returns its old weight.
    #[inline(always)]
    pub(super) fn measure(&mut self, slot: u32, weight: u64, cost: f32) -> u64 {
        if !(self.weighted | self.costed) {
            return 1;
        }
        // No weight is so large that its last bits matter here, and a signed number converts in one instruction.
        let charge = charge(weight).min(i64::MAX as u64) as i64 as f32;
        let cost = if self.costed {
            self.costs[slot] = cost;
            cost
        } else if self.balanced {
            Objective::balanced_cost(charge, self.add_to_mean(charge))
        } else {
            1.0
        };
        self.set_weight(slot, weight, Worth::new(cost, charge))
    }

    #[inline(always)]
    fn add_to_mean(&mut self, charge: f32) -> f32 {
        let Counts { mean_weight, next_part, .. } = &mut self.counts;
        *mean_weight += (charge - *mean_weight) * *next_part;
        if *next_part > 1.0 / MEAN_OVER {
            *next_part /= 1.0 + *next_part;
        }
        *mean_weight
    }

    /// Entries must have weights or costs. Returns the slot's old weight.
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

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        (0..self.slots()).filter_map(|slot| Some((slot, self.try_get(slot)?)))
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (u32, Entry<K, V>)> {
        (0..).zip(self.entries.into_items()).filter_map(|(slot, entry)| Some((slot, entry?)))
    }

    /// Counts one more entry, and returns the slot whose [place](Self::place) it must take.
    #[inline]
    pub(super) fn claim(&mut self) -> u32 {
        let Counts { len, slots, vacant, .. } = &mut self.counts;
        *len += 1;
        std::iter::from_fn(|| vacant.pop()).find(|slot| slot < slots).unwrap_or_else(|| self.grow())
    }

    fn grow(&mut self) -> u32 {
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

    /// Gives back the memory that it has set aside to grow into.
    #[cold]
    pub(super) fn fit(&mut self) {
        self.entries.fit();
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.slots() - self.len() > self.len() / SPARSE + 2
    }

    /// Gives up the last slot of a sparse slab. If that moves an entry, returns its new slot.
    pub(super) fn shorten(&mut self) -> Option<u32> {
        let last = self.slots() - 1;
        let moved = self.try_get(last).is_some().then(|| self.claim());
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
