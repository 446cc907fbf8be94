//! How many buckets a table's index should have, and rebuilding it at another size.
//!
//! Each bucket has a fixed number of *ways*, and each way holds the record of an entry or a
//! *pointer*, which is the record of a key with no value. The index must hold every entry, and
//! about as many pointers as the meta-caches, or *stages*, may keep.

use super::{Counts, MOST_ENTRIES, Plan, Resident, Table};
use crate::shard::bucket::WAYS;
use crate::shard::index::Index;
use crate::shard::order::EXACT_BELOW;

/// The fraction of the index's ways that entries and pointers are meant to fill.
const LOAD: f64 = 0.8;
/// The typical fraction of entries whose keys are in no meta-cache, and so need ways beyond those
/// of the meta-cache.
const OUTSIDE_STAGES: f64 = 0.75;
/// The index grows if more than this fraction of new pointers push out a pointer that a stage still
/// holds. It is then about 90% full.
const CROWDED: f64 = 0.35;

/// The buckets in which this many records fill the fraction `load` of the ways.
fn buckets_for(records: f64, load: f64) -> usize {
    (records / (load * WAYS as f64)) as usize + 1
}

impl Table {
    /// The buckets that a [tight](Self::is_tight) table should grow to.
    pub(in crate::shard) fn grown_size(&self, plan: &Plan) -> usize {
        let (len, full) = (self.len(), plan.length >> self.depth);
        let expected = (full + len / 8).clamp(len + len / 4, len + len / 2 + 64);
        self.index.buckets().max((expected / MOST_ENTRIES + 1) as usize)
    }

    /// The buckets that the entries and one full meta-cache need. Pointers decide nothing until the
    /// cache is full, so until then no ways are set aside for them.
    pub(in crate::shard) fn planned_size(&self, plan: &Plan) -> usize {
        let for_entries = (self.len() / (MOST_ENTRIES - 1) + 1) as usize;
        if !plan.full || plan.rules.stages == 0 {
            return for_entries;
        }
        let records = OUTSIDE_STAGES * f64::from(self.len()) + f64::from(self.stage_limit(plan));
        // In a short shard even one lost pointer shows, and twice the buckets cost little.
        let load = if plan.length < EXACT_BELOW { LOAD / 2.0 } else { LOAD };
        buckets_for(records, if plan.rules.fills_index { 1.0 } else { load }).max(for_entries)
    }

    /// The buckets that the index should have, or `None` if it has about the right number.
    /// `pointers` is the number of pointers that the stages hold, if they have just been counted.
    pub(super) fn better_size(&mut self, plan: &Plan, pointers: Option<u32>) -> Option<usize> {
        let (buckets, planned) = (self.index.buckets(), self.planned_size(plan));
        let Counts { added, lost, len, .. } = &mut self.counts;
        // The rate of lost pointers is judged, and its counts reset, only once enough pointers have
        // been added to cover a fair part of the index.
        let crowded = *added as usize >= 2 * buckets + 128
            && f64::from(std::mem::take(lost)) > CROWDED * f64::from(std::mem::take(added));
        if buckets + buckets / 4 < planned {
            Some(planned)
        } else if plan.rules.fills_index {
            (buckets > planned + planned / 4 + 1).then_some(planned)
        } else if crowded {
            Some(buckets + buckets / 4 + 1)
        } else {
            let needed = buckets_for(f64::from(*len + pointers?), LOAD).max(planned);
            (buckets > needed + needed / 2).then_some(needed)
        }
    }

    /// A new table of at least this many buckets, with these entries and with the pointers whose
    /// hashes pass `keep`.
    ///
    /// A pointer has no key to hash again, so each doubling of the index uses up one bit of its
    /// fingerprint to choose its bucket. All pointers are dropped if too few bits would be left.
    pub(in crate::shard) fn rebuilt(
        &self,
        buckets: usize,
        depth: u32,
        residents: &[Resident],
        keep: impl Fn(u64) -> bool,
        plan: &Plan,
    ) -> Self {
        let buckets = buckets.max(residents.len() / MOST_ENTRIES as usize + 1);
        let pointers = self.index.pointers().filter(|&marks| self.held(marks) != 0).count() as u32;
        // Keeping pointers costs bits of fingerprint, which a few pointers are not worth.
        let worthwhile = pointers > self.len() / 8 || self.len() < EXACT_BELOW;
        let (index, takes) = Index::new(buckets, depth, worthwhile.then_some(&self.index));
        let mut new = Self::with(index, depth, residents.len() as u32, self.counts.ages.emptied());
        for &Resident { slot, hash, .. } in residents {
            new.index.add_entry(new.index.home(hash), slot, &self.counts.ages);
        }
        self.index.for_each_pointer(|hash, marks| {
            if takes && self.held(marks) != 0 && keep(hash) {
                new.index.add_pointer(new.index.home(hash), marks, &self.counts.ages);
            }
        });
        if !plan.rules.fills_index {
            new.counts.ages = new.census(residents);
        }
        new.follow_plan(plan);
        new
    }
}
