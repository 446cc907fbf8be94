//! A shard's entries: a slab, threaded on two lists from newest to oldest.
//!
//! In a large cache each link is a cache miss, and a lock cannot be released before its writes
//! land. So links are prefetched a call ahead: a move to the front is finished by the next change,
//! and an eviction fetches what the next one will need.

use std::num::NonZeroU64;

use crossbeam_utils::CachePadded;
use prefetch_index::prefetch_index;

use super::marks::{MAIN, Marks, SHARD_BITS};

/// Which list an entry is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// Keys that have not qualified.
    Window = 0,
    Main = 1,
}

/// The lists' heads come before the slots in `links`.
const HEADS: u32 = 2;
/// Ends the chain of free slots.
const NO_LINK: u32 = 0;
/// The most that an index record can name.
const MAX_SLOTS: usize = 1 << 30;
/// Keeps `Entry::meta` above zero, so that a free slot costs no extra byte.
const OCCUPIED: NonZeroU64 = NonZeroU64::new(1 << u16::BITS).unwrap();

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    /// The top of the hash, then the marks.
    meta: NonZeroU64,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(super) fn new(hash: u64, key: K, value: V, marks: Marks) -> Self {
        Self {
            key,
            value,
            meta: OCCUPIED | (hash >> SHARD_BITS << SHARD_BITS | u64::from(marks.bits())),
        }
    }

    /// The key's hash, but for the bits that choose the shard.
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.meta.get()
    }

    #[inline]
    pub(super) fn has_hash(&self, hash: u64) -> bool {
        (self.hash() ^ hash) >> SHARD_BITS == 0
    }

    #[inline]
    pub(super) fn marks(&self) -> Marks {
        Marks::from_bits(self.meta.get() as u16)
    }

    /// Only [`Entries::refresh`] may change the part.
    #[inline]
    pub(super) fn set_marks(&mut self, marks: Marks) {
        self.meta = OCCUPIED | (self.hash() & !u64::from(u16::MAX) | u64::from(marks.bits()));
    }

    #[inline]
    pub(crate) fn part(&self) -> Part {
        if self.marks().lanes & MAIN == 0 { Part::Window } else { Part::Main }
    }
}

/// What an entry takes of the capacity. Never 0, or the number of entries would have no bound.
#[inline]
pub(crate) fn charge(weight: u64) -> u64 {
    weight.max(1)
}

#[derive(Clone, Copy)]
struct Link {
    older: u32,
    newer: u32,
}

pub(super) struct Entries<K, V> {
    slots: Vec<Option<Entry<K, V>>>,
    links: Vec<Link>,
    /// By slot. `None` when every weight is 1.
    weights: Option<Vec<u64>>,
    tally: CachePadded<Tally>,
}

/// What changes with every insert, kept off the cache lines that every lookup reads.
#[derive(Default)]
struct Tally {
    free: u32,
    /// The newest entry of this part, whose links still have it in its old place.
    moving: Option<(u32, Part)>,
    len: usize,
    weight: u64,
    /// By part.
    charges: [u64; 2],
}

impl<K, V> Entries<K, V> {
    pub(super) fn new(weighted: bool) -> Self {
        Self {
            slots: Vec::new(),
            links: (0..HEADS).map(|head| Link { older: head, newer: head }).collect(),
            weights: weighted.then(Vec::new),
            tally: CachePadded::default(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.tally.len
    }

    /// The number of slots, used or free.
    #[inline]
    pub(super) fn slots(&self) -> usize {
        self.slots.len()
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
        self.slots.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> &Entry<K, V> {
        self.try_get(slot).expect("the slot is in use")
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> &mut Entry<K, V> {
        self.slots[slot as usize].as_mut().expect("the slot is in use")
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
        (0..).zip(&self.slots).filter_map(|(slot, entry)| Some((slot, entry.as_ref()?)))
    }

    pub(super) fn into_slots(self) -> impl Iterator<Item = (u32, Entry<K, V>)> {
        (0..).zip(self.slots).filter_map(|(slot, entry)| Some((slot, entry?)))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry<K, V>> {
        self.slots.iter_mut().flatten()
    }

    /// The slot after this node, towards the newest.
    #[inline]
    fn newer(&self, node: u32) -> Option<u32> {
        self.links[node as usize].newer.checked_sub(HEADS)
    }

    /// The oldest slot of the window, and that of the main part.
    #[inline(always)]
    pub(super) fn oldest(&mut self) -> (Option<u32>, Option<u32>) {
        self.settle();
        (self.newer(Part::Window as u32), self.newer(Part::Main as u32))
    }

    /// Prefetches for the evictions after that of `slot`, and returns the next one's victim.
    #[inline(always)]
    pub(super) fn look_past(&self, slot: u32) -> Option<(u32, &Entry<K, V>)> {
        let next = self.newer(slot + HEADS)?;
        if let Some(later) = self.newer(next + HEADS) {
            self.prefetch_entry(later);
        }
        Some((next, self.try_get(next)?))
    }

    /// Prefetches for the eviction of `slot`, and for an insert in its place.
    #[inline]
    pub(super) fn expect_change(&self, slot: u32) {
        prefetch_index(std::slice::from_ref(&self.tally), 0);
        prefetch_index(&self.links, 0);
        self.prefetch_entry(slot);
    }

    #[inline]
    fn prefetch_entry(&self, slot: u32) {
        // An entry may lie across two lines.
        prefetch_index(&self.slots, slot as usize);
        prefetch_index(&self.slots, slot as usize + 1);
        self.prefetch_links(slot);
    }

    #[inline]
    pub(super) fn prefetch_links(&self, slot: u32) {
        prefetch_index(&self.links, (slot + HEADS) as usize);
    }

    /// A part's slots, from the oldest.
    pub(super) fn in_order(&self, part: Part) -> impl Iterator<Item = u32> {
        let moving = self.tally.moving;
        let linked =
            std::iter::successors(self.newer(part as u32), |slot| self.newer(slot + HEADS));
        let settled = linked.filter(move |&slot| moving.is_none_or(|(moving, _)| moving != slot));
        settled.chain(moving.filter(|&(_, to)| to == part).map(|(slot, _)| slot))
    }

    /// Finishes the last move.
    #[inline(always)]
    fn settle(&mut self) {
        if let Some((slot, part)) = self.tally.moving.take() {
            self.unlink(slot);
            self.link(slot, part);
        }
    }

    #[inline]
    fn link(&mut self, slot: u32, part: Part) {
        let (node, head) = (slot + HEADS, part as u32);
        let older = std::mem::replace(&mut self.links[head as usize].older, node);
        self.links[older as usize].newer = node;
        self.links[node as usize] = Link { older, newer: head };
    }

    #[inline]
    fn unlink(&mut self, slot: u32) {
        let Link { older, newer } = self.links[(slot + HEADS) as usize];
        self.links[older as usize].newer = newer;
        self.links[newer as usize].older = older;
    }

    /// Makes an entry the newest of the part that its new marks name.
    #[inline(always)]
    pub(super) fn refresh(&mut self, slot: u32, marks: Marks) {
        let entry = self.get_mut(slot);
        let from = entry.part();
        entry.set_marks(marks);
        let to = entry.part();
        if from != to {
            let charge = charge(self.weight_of(slot));
            self.tally.charges[from as usize] -= charge;
            self.tally.charges[to as usize] += charge;
        }
        self.settle();
        self.tally.moving = Some((slot, to));
        let Link { older, newer } = self.links[(slot + HEADS) as usize];
        prefetch_index(&self.links, older as usize);
        prefetch_index(&self.links, newer as usize);
    }

    /// Whether the next entry needs a call of [`Self::reserve`] first.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.tally.free == NO_LINK && self.slots.len() == self.slots.capacity()
    }

    #[cold]
    pub(super) fn reserve(&mut self, more: usize) {
        assert!(self.slots.len() < MAX_SLOTS, "a shard holds 2^30 entries; ask for more shards");
        let more = more.min(MAX_SLOTS - self.slots.len());
        self.slots.reserve_exact(more);
        self.links.reserve_exact(more);
        self.weights.iter_mut().for_each(|weights| weights.reserve_exact(more));
    }

    /// Adds the newest entry of its part, and returns its slot.
    #[inline(always)]
    pub(super) fn push(&mut self, entry: Entry<K, V>, weight: u64) -> u32 {
        self.settle();
        if self.tally.free == NO_LINK {
            self.tally.free = self.links.len() as u32;
            self.slots.push(None);
            self.links.push(Link { older: NO_LINK, newer: NO_LINK });
            self.weights.iter_mut().for_each(|weights| weights.push(0));
        }
        let (slot, part) = (self.tally.free - HEADS, entry.part());
        self.tally.free = self.links[self.tally.free as usize].older;
        self.slots[slot as usize] = Some(entry);
        if let Some(weights) = &mut self.weights {
            weights[slot as usize] = weight;
        }
        self.link(slot, part);
        self.tally.len += 1;
        self.tally.weight += weight;
        self.tally.charges[part as usize] += charge(weight);
        slot
    }

    /// Takes an entry out, with its weight.
    #[inline(always)]
    pub(super) fn take(&mut self, slot: u32) -> (Entry<K, V>, u64) {
        let entry = self.slots[slot as usize].take().expect("the slot is in use");
        let weight = self.weight_of(slot);
        self.settle();
        self.unlink(slot);
        self.links[(slot + HEADS) as usize].older = self.tally.free;
        self.tally.free = slot + HEADS;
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
