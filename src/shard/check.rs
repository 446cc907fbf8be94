//! A shard's invariants, for tests and fuzzers.

use super::bucket::SEATS;
use super::index::Record;
use super::marks::STAGES;
use super::{Found, NEVER, Part, Shard, charge};

impl<K: Eq, V> Shard<K, V> {
    /// Panics if the slab, the lists, the index, the histogram or the deadlines disagree.
    /// Returns the total charge.
    pub(crate) fn check(&self) -> u64 {
        let (mut listed, mut weight) = (0, 0);
        for part in [Part::Window, Part::Main] {
            let mut charged = 0;
            for slot in self.entries.in_order(part).take(self.len() + 1) {
                let entry = self.entry(slot);
                assert_eq!(entry.part(), part, "an entry is on the wrong list");
                assert_eq!(self.find(entry.hash(), &entry.key), Found::Entry(slot));
                assert!(self.index.is_seated(entry.address(), slot), "an entry has the wrong seat");
                listed += 1;
                weight += self.weight_of(slot);
                charged += charge(self.weight_of(slot));
            }
            assert_eq!(charged, self.entries.charge_of(part), "the charge of {part:?}");
        }
        assert_eq!((listed, self.iter().count()), (self.len(), self.len()), "the length");
        assert_eq!(weight, self.weight(), "the weight");

        let (mut indexed, mut totals) = (0, [0; 8]);
        for position in 0..self.index.buckets() * SEATS {
            let lanes = match self.index.record(position).1 {
                Record::Entry(slot) => {
                    indexed += 1;
                    self.held(self.entry(slot).marks())
                }
                Record::Pointer(marks) => self.held(marks) & STAGES,
            };
            (0..8).for_each(|lane| totals[lane] += u32::from(lanes >> lane & 1));
        }
        assert_eq!(indexed, self.len(), "the entries in the index");
        assert_eq!(totals, std::array::from_fn(|lane| self.ages.total(lane)), "the histogram");

        if let Some(deadlines) = &self.deadlines {
            let mut queued: Vec<u32> = deadlines.queued_slots().collect();
            queued.sort_unstable();
            assert!(queued.is_sorted_by(|a, b| a < b), "a slot is queued twice");
            assert!(queued.iter().all(|&slot| self.entries.try_get(slot).is_some()));
            let mut mortal = self.iter().filter(|&(slot, _)| self.due(slot) != NEVER);
            assert!(mortal.all(|(slot, _)| queued.binary_search(&slot).is_ok()));
        }
        self.entries.charge_of(Part::Window) + self.entries.charge_of(Part::Main)
    }
}
