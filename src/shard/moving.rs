//! Moves entries from one shard to another, when a cache changes its number of shards.
//!
//! An entry keeps its part (window or main), the meta-caches that hold its key, its deadline, and
//! roughly its place in the eviction order. Keys with no entry are forgotten, since their pointers
//! in the index have too little of the hash to find their new shard.

use super::{Entry, Metadata, Part, Shard};
use crate::policy::Rank;

/// An entry that has left its old shard, with all that its new shard needs to know of it.
pub(crate) struct Moving<K, V> {
    entry: Entry<K, V>,
    /// How far along the entry was in its part's order, from 0 for the next victim to 1 for the
    /// last.
    pub(crate) place: f32,
    /// How many entries left their shards before this one. It breaks ties of `place`, so that an
    /// unstable sort, which needs no memory, gives one order for every type of key and value.
    pub(crate) sequence: u32,
    part: Part,
    is_parked: bool,
    /// See [`Shard::is_on_trial`].
    is_on_trial: bool,
    /// Under a ranked setting, the rest of the entry's timer and the base rank that it is measured
    /// from. This, and not `place`, then decides when the entry is due.
    timer_left: Option<(u64, Rank)>,
    stages: u8,
    metadata: Metadata,
    group: Option<u16>,
}

impl<K, V> Moving<K, V> {
    pub(crate) fn hash(&self) -> u64 {
        self.entry.hash()
    }
}

impl<K, V> Shard<K, V> {
    /// Consumes the shard, and appends all its entries to `moving`.
    pub(crate) fn move_out(mut self, moving: &mut Vec<Moving<K, V>>) {
        for slots in [Part::Window, Part::Main].map(|part| self.in_order(part)) {
            for (index, &slot) in slots.iter().enumerate() {
                let (weight, cost) = (self.weight_of(slot), self.cost_of(slot).unwrap_or(0.0));
                moving.push(Moving {
                    place: (index as f32 + 0.5) / slots.len() as f32,
                    sequence: moving.len() as u32,
                    part: self.part_of(slot),
                    is_parked: self.is_parked(slot),
                    is_on_trial: self.is_on_trial(slot),
                    timer_left: self.rules.ranking.and_then(|_| self.order.timer_left(slot)),
                    stages: self.stages_of(slot),
                    metadata: Metadata { weight, cost, now: 0, deadline: self.deadline(slot) },
                    group: self.groups.as_ref().map(|groups| groups.get(slot)),
                    entry: self.slab.take(slot),
                });
            }
        }
    }

    /// Inserts an entry from another shard as the newest of its part. No code of the user's runs.
    pub(crate) fn move_in(&mut self, moving: Moving<K, V>) {
        let Moving { entry, part, is_parked, timer_left, stages, metadata, group, .. } = moving;
        let (vacancy, part) = (self.vacancy(entry.hash()), self.part_for(part));
        let (slot, _) = self.insert(&vacancy, None, part, (entry.key, entry.value), &metadata);
        self.set_stages(slot, stages, moving.is_on_trial);
        if self.rules.ranking.is_some() {
            self.reorder(slot, part, stages >> 1, false);
            timer_left.inspect(|&left| self.order.resume_timer(slot, left));
        }
        self.set_deadline(slot, &metadata.deadline);
        group.inspect(|&fingerprint| self.set_group(slot, fingerprint));
        is_parked.then(|| self.park(slot));
    }
}
