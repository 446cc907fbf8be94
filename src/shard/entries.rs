//! A shard's entries: a slab, threaded on one ring for each part.
//!
//! In a ring the newest entry is next to the oldest. So a newcomer that takes the oldest one's slot
//! is already in its place, and a full cache changes no link for it.

use crossbeam_utils::CachePadded;
use prefetch_index::prefetch_index;

use super::entry::{Entry, Part, charge};
use super::marks::Marks;

/// Ends the chain of free slots, and stands for an empty ring.
const NO_SLOT: u32 = u32::MAX;
/// The most for which the part of a hash that entries keep is enough.
const MAX_SLOTS: usize = 1 << 30;

struct Node<K, V> {
    entry: Option<Entry<K, V>>,
    /// In a free slot, the next free one.
    older: u32,
    newer: u32,
}

pub(super) struct Entries<K, V> {
    nodes: Vec<Node<K, V>>,
    /// By slot. `None` when every weight is 1.
    weights: Option<Vec<u64>>,
    tally: CachePadded<Tally>,
}

/// What changes with every insert, kept off the cache lines that every lookup reads.
struct Tally {
    /// By part.
    oldest: [u32; 2],
    charges: [u64; 2],
    free: u32,
    len: usize,
    weight: u64,
}

impl<K, V> Entries<K, V> {
    pub(super) fn new(weighted: bool) -> Self {
        let tally =
            Tally { oldest: [NO_SLOT; 2], charges: [0; 2], free: NO_SLOT, len: 0, weight: 0 };
        Self { nodes: Vec::new(), weights: weighted.then(Vec::new), tally: CachePadded::new(tally) }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.tally.len
    }

    /// The number of slots, used or free.
    #[inline]
    pub(super) fn slots(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub(super) fn is_weighted(&self) -> bool {
        self.weights.is_some()
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.tally.weight
    }

    #[inline]
    pub(super) fn charge_of(&self, part: Part) -> u64 {
        self.tally.charges[part as usize]
    }

    #[inline]
    pub(super) fn try_get(&self, slot: u32) -> Option<&Entry<K, V>> {
        self.nodes.get(slot as usize)?.entry.as_ref()
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> &Entry<K, V> {
        self.try_get(slot).expect("the slot is in use")
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> &mut Entry<K, V> {
        self.nodes[slot as usize].entry.as_mut().expect("the slot is in use")
    }

    #[inline]
    pub(super) fn weight_of(&self, slot: u32) -> u64 {
        self.weights.as_ref().map_or(1, |weights| weights[slot as usize])
    }

    pub(super) fn set_weight(&mut self, slot: u32, weight: u64) {
        let part = self.get(slot).part() as usize;
        if let Some(weights) = &mut self.weights {
            let old = std::mem::replace(&mut weights[slot as usize], weight);
            self.tally.weight = self.tally.weight - old + weight;
            self.tally.charges[part] = self.tally.charges[part] - charge(old) + charge(weight);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        (0..).zip(&self.nodes).filter_map(|(slot, node)| Some((slot, node.entry.as_ref()?)))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (u32, &mut Entry<K, V>)> {
        (0..).zip(&mut self.nodes).filter_map(|(slot, node)| Some((slot, node.entry.as_mut()?)))
    }

    pub(super) fn into_slots(self) -> impl Iterator<Item = (u32, Entry<K, V>)> {
        (0..).zip(self.nodes).filter_map(|(slot, node)| Some((slot, node.entry?)))
    }

    #[inline(always)]
    pub(super) fn oldest(&self, part: Part) -> Option<u32> {
        Some(self.tally.oldest[part as usize]).filter(|&slot| slot != NO_SLOT)
    }

    /// The entry after the one in `slot`. It also starts to fetch the one after that.
    #[inline(always)]
    pub(super) fn look_past(&self, slot: u32) -> Option<&Entry<K, V>> {
        let next = self.nodes.get(self.nodes.get(slot as usize)?.newer as usize)?;
        prefetch_index(&self.nodes, next.newer as usize);
        next.entry.as_ref()
    }

    /// A part's slots, from the oldest.
    pub(super) fn in_order(&self, part: Part) -> impl Iterator<Item = u32> {
        let oldest = self.oldest(part);
        std::iter::successors(oldest, move |&slot| {
            Some(self.nodes[slot as usize].newer).filter(|&next| Some(next) != oldest)
        })
    }

    #[inline(always)]
    fn link(&mut self, slot: u32, part: Part) {
        let (nodes, oldest) = (&mut self.nodes[..], &mut self.tally.oldest[part as usize]);
        let (older, newer) = if let Some(node) = nodes.get_mut(*oldest as usize) {
            let newest = std::mem::replace(&mut node.older, slot);
            nodes[newest as usize].newer = slot;
            (newest, *oldest)
        } else {
            *oldest = slot;
            (slot, slot)
        };
        let node = &mut nodes[slot as usize];
        (node.older, node.newer) = (older, newer);
    }

    #[inline(always)]
    fn unlink(&mut self, slot: u32, part: Part) {
        let (nodes, oldest) = (&mut self.nodes[..], &mut self.tally.oldest[part as usize]);
        let Node { older, newer, .. } = nodes[slot as usize];
        nodes[older as usize].newer = newer;
        nodes[newer as usize].older = older;
        if *oldest == slot {
            *oldest = if newer == slot { NO_SLOT } else { newer };
        }
    }

    /// Makes a slot of part `from` the newest of part `to`.
    #[inline(always)]
    fn relink(&mut self, slot: u32, from: Part, to: Part) {
        self.unlink(slot, from);
        self.link(slot, to);
        if from != to {
            let charge = charge(self.weight_of(slot));
            self.tally.charges[from as usize] -= charge;
            self.tally.charges[to as usize] += charge;
        }
    }

    /// Makes an entry the newest of the part that its new marks name.
    #[inline(always)]
    pub(super) fn refresh(&mut self, slot: u32, marks: Marks) {
        let entry = self.get_mut(slot);
        let from = entry.part();
        entry.set_marks(marks);
        let to = entry.part();
        self.relink(slot, from, to);
    }

    /// Puts the newest entry of its part in the slot of another of the same weight.
    #[inline(always)]
    pub(super) fn exchange(&mut self, slot: u32, entry: Entry<K, V>) -> Entry<K, V> {
        let (to, node) = (entry.part(), &mut self.nodes[slot as usize]);
        let old = node.entry.replace(entry).expect("the slot is in use");
        match &mut self.tally.oldest[to as usize] {
            oldest if *oldest == slot => *oldest = node.newer,
            _ => self.relink_out_of_line(slot, old.part(), to),
        }
        old
    }

    #[inline(never)]
    fn relink_out_of_line(&mut self, slot: u32, from: Part, to: Part) {
        self.relink(slot, from, to);
    }

    /// The slot of the next entry, unless that needs a call of [`Self::reserve`] first.
    #[inline]
    pub(super) fn next_slot(&self) -> Option<u32> {
        match self.tally.free {
            NO_SLOT => (self.slots() < self.nodes.capacity()).then_some(self.slots() as u32),
            free => Some(free),
        }
    }

    /// Returns the slot of the next entry.
    #[cold]
    pub(super) fn reserve(&mut self, more: usize) -> u32 {
        assert!(self.slots() < MAX_SLOTS, "a shard holds 2^30 entries; ask for more shards");
        let more = more.min(MAX_SLOTS - self.slots());
        self.nodes.reserve_exact(more);
        self.weights.iter_mut().for_each(|weights| weights.reserve_exact(more));
        self.slots() as u32
    }

    /// Adds the newest entry of its part, in [`Self::next_slot`].
    #[inline(always)]
    pub(super) fn push(&mut self, entry: Entry<K, V>, weight: u64) {
        if self.tally.free == NO_SLOT {
            self.tally.free = self.slots() as u32;
            self.nodes.push(Node { entry: None, older: NO_SLOT, newer: NO_SLOT });
            self.weights.iter_mut().for_each(|weights| weights.push(0));
        }
        let (slot, part) = (self.tally.free, entry.part());
        let node = &mut self.nodes[slot as usize];
        (self.tally.free, node.entry) = (node.older, Some(entry));
        if let Some(weights) = &mut self.weights {
            weights[slot as usize] = weight;
        }
        self.link(slot, part);
        self.tally.len += 1;
        self.tally.weight += weight;
        self.tally.charges[part as usize] += charge(weight);
    }

    /// Takes an entry out, with its weight.
    #[inline(always)]
    pub(super) fn take(&mut self, slot: u32) -> (Entry<K, V>, u64) {
        let entry = self.nodes[slot as usize].entry.take().expect("the slot is in use");
        let weight = self.weight_of(slot);
        self.unlink(slot, entry.part());
        self.nodes[slot as usize].older = std::mem::replace(&mut self.tally.free, slot);
        self.tally.len -= 1;
        self.tally.weight -= weight;
        self.tally.charges[entry.part() as usize] -= charge(weight);
        (entry, weight)
    }

    /// Gives back the free slots. Returns the old slot of each new one.
    pub(super) fn pack(&mut self) -> Vec<u32> {
        let order: Vec<u32> =
            self.in_order(Part::Window).chain(self.in_order(Part::Main)).collect();
        let mut old = std::mem::replace(self, Self::new(self.is_weighted()));
        self.reserve(order.len());
        for &slot in &order {
            let (entry, weight) = old.take(slot);
            self.push(entry, weight);
        }
        order
    }
}
