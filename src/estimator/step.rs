//! One step of the simulation: the event that goes in, and what it did in each *lane*. A lane is
//! one simulated cache, and a set of lanes is a word with one bit for each.

use super::event::EventKind;
use super::sample::Tag;

/// An [`Event`](super::event::Event) of a sampled key, with a tag in place of the hash, and with the weight and the cost
/// that the simulation uses.
#[derive(Clone, Copy, Default)]
pub(super) struct Observed {
    pub(super) tag: Tag,
    pub(super) kind: EventKind,
    pub(super) weight: f32,
    pub(super) cost: f32,
    pub(super) now: u64,
    pub(super) to_live: u64,
    /// Whether the event is a write that every setting would have had, rather than the insert that
    /// ends a miss.
    pub(super) overwrites: bool,
}

/// What an event did in each lane.
#[derive(Default)]
pub(super) struct Step {
    /// The lanes that lacked the key's value, or had only an expired one.
    pub(super) absent: u64,
    /// The lanes among `absent` that then stored the value.
    pub(super) stored: u64,
    /// The [work](super::work) that the event took, beyond what every event takes.
    pub(super) work: u32,
}

impl Step {
    pub(super) fn set(&mut self, lane: usize, is_absent: bool, is_stored: bool) {
        self.absent = self.absent & !(1 << lane) | u64::from(is_absent) << lane;
        self.stored = self.stored & !(1 << lane) | u64::from(is_stored) << lane;
    }
}
