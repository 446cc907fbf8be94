//! A short fingerprint of each entry's group, by slot.
//!
//! A group has no index, which every write would have to keep up. Its entries are found by reading the
//! fingerprints of all slots, which at two bytes each takes a small part of the time of reading the entries.
//! Groups may share a fingerprint, and a vacant slot keeps its last one, so a match is only a candidate.

use super::column::Column;

/// The slots that one scan reads: 16 kB, or a microsecond or two. It divides a chunk of the column.
const SCAN: u32 = 8192;
/// The fingerprints that are compared with no branch between them, so that the compiler uses vectors.
const BLOCK: usize = 64;

#[derive(Default)]
pub(super) struct Groups(Column<u16>);

impl Groups {
    /// With the box that it is in.
    pub(super) fn heap(&self) -> usize {
        size_of::<Self>() + self.0.heap()
    }

    pub(super) fn get(&self, slot: u32) -> u16 {
        self.0[slot]
    }

    pub(super) fn set(&mut self, slot: u32, fingerprint: u16) {
        *self.0.get_or_extend(slot, || 0) = fingerprint;
    }

    /// Follows the last slot's entry to a free slot, if it has one, and forgets the last slot.
    pub(super) fn shorten(&mut self, last: u32, moved_to: Option<u32>) {
        if let Some(slot) = moved_to {
            self.set(slot, self.0[last]);
        }
        self.0.truncate(last);
    }

    /// Adds to `found` the slots just below `end` that have this fingerprint, and stops soon after it has
    /// `enough`. Returns the lowest slot that it has read.
    pub(super) fn scan(
        &self,
        end: u32,
        fingerprint: u16,
        enough: usize,
        found: &mut Vec<u32>,
    ) -> u32 {
        let start = end.saturating_sub(1) / SCAN * SCAN;
        for (index, block) in self.0.within_chunk(start..end).chunks(BLOCK).enumerate().rev() {
            if block.iter().fold(false, |any, &other| any | (other == fingerprint)) {
                let first = start + (index * BLOCK) as u32;
                let matches = (first..).zip(block).filter(|&(_, &other)| other == fingerprint);
                found.extend(matches.map(|(slot, _)| slot));
                if found.len() >= enough {
                    return first;
                }
            }
        }
        start
    }
}
