//! A shard's entries by slot, with their weights and costs if they have any.

use super::column::Column;
use super::entry::Entry;
use super::rules::Shape;

pub(super) const MAX_SLOTS: u32 = 1 << 30;
/// Entries are moved together once this part of the slots is vacant.
const SPARSE: u32 = 16;

/// What changes with inserts, kept off the cache lines that every lookup reads.
#[derive(Default)]
#[repr(align(64))]
struct Counts {
    len: u32,
    /// Used or vacant.
    slots: u32,
    weight: u64,
    /// The vacant slots, and some that have been given up since.
    vacant: Vec<u32>,
}

#[repr(C)]
pub(super) struct Slab<K, V> {
    entries: Column<Option<Entry<K, V>>>,
    weighted: bool,
    costed: bool,
    weights: Column<u64>,
    costs: Column<f32>,
    counts: Counts,
}

impl<K, V> Slab<K, V> {
    pub(super) fn new(Shape { weighted, costed, .. }: Shape) -> Self {
        let (entries, weights, costs, counts) = Default::default();
        Self { entries, weighted, costed, weights, costs, counts }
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
        if self.weighted { self.weights[slot] } else { 1 }
    }

    #[inline]
    pub(super) fn cost_of(&self, slot: u32) -> Option<f32> {
        self.costed.then(|| self.costs[slot])
    }

    /// Gives a slot a weight and a cost, if entries have those. Returns its old weight.
    #[inline(always)]
    pub(super) fn measure(&mut self, slot: u32, weight: u64, cost: f32) -> u64 {
        if self.costed {
            self.costs[slot] = cost;
        }
        if !self.weighted {
            return 1;
        }
        let old = std::mem::replace(&mut self.weights[slot], weight);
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
        self.weighted.then(|| self.weights.get_or_extend(slot, || 0));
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
        self.measure(slot, 0, 0.0);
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
            let (weight, cost) = (self.weight_of(last), self.cost_of(last).unwrap_or(0.0));
            self.entries[slot] = Some(self.take(last));
            self.measure(slot, weight, cost);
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
