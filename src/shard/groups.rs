//! A short fingerprint of each entry's group, by slot.
//!
//! A group has no index, since every write would have to maintain it. A group's entries are found
//! by reading the fingerprints of all slots, which at two bytes each is far quicker than reading
//! the entries. Groups may share a fingerprint, and a vacant slot keeps its last one, so the caller
//! must check each match.

use super::column::Column;

/// The most slots that one scan reads: 16 kB, or a microsecond or two. A chunk of the column is a
/// multiple of this, so no scan crosses from one chunk to another.
const SCAN: u32 = 8192;
/// This many fingerprints are compared with no branch between them, so that the compiler uses
/// vectors.
const BLOCK: usize = 64;

#[derive(Default)]
pub(super) struct Groups(Column<u16>);

impl Groups {
    /// The bytes allocated, including the box that the shard keeps this in.
    pub(super) fn heap(&self) -> usize {
        size_of::<Self>() + self.0.heap()
    }

    pub(super) fn get(&self, slot: u32) -> u16 {
        self.0[slot]
    }

    pub(super) fn set(&mut self, slot: u32, fingerprint: u16) {
        *self.0.get_or_extend(slot, || 0) = fingerprint;
    }

    /// Drops the `last` slot. If its entry has moved to the slot `moved_to`, the fingerprint
    /// follows.
    pub(super) fn shorten(&mut self, last: u32, moved_to: Option<u32>) {
        if let Some(slot) = moved_to {
            self.set(slot, self.0[last]);
        }
        self.0.truncate(last);
    }

    /// Adds to `found` the slots just below `end` that have this fingerprint, and stops soon after
    /// `found` has `enough`. Returns the lowest slot that was read.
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
