//! One record for each sampled key, in a set-associative table.
//!
//! A record says which *stages* (the meta-caches, windows and main parts of the simulated caches)
//! hold its key, and when the key was last requested. A key's tag chooses a set of 16 places, whose
//! tags share a cache line. When a set is full, `stages` decides which record to forget. Weights
//! and deadlines are in parallel arrays, which a cache without them never allocates.
//!
//! A record is stored in 24 bytes. Each simulated cache, or *lane*, has one bit in `counted` and
//! one in each word of `states`:
//!
//! ```text
//! metas: 2 x u32 | counted: u32 | states: 2 x u32 | stamp: u16 | level: u8 | flags: u8
//!
//! counted  states[0]  states[1]   the lane has the key
//!    0         0          0       nowhere
//!    0         1          0       in its window
//!    0         0          1       in its main part, at the first count
//!    1         0          0       ... at the second count
//!    1         1          0       ... at the third count
//!    1         0          1       ... at the last count
//!    0         1          1       nowhere, but the key waits for its insert
//!
//! flags:   bits 7 to 2: phase | bit 1: the weight is known | bit 0: era
//! ```

use std::ops::Range;

use super::lanes::{Holders, Lanes, MAIN, WINDOW, those_of_sixteen};
use super::lives::Life;
use super::sample::{Level, Tag};
use crate::meter::bytes_of;
use crate::shard::NEVER;
use crate::sync::prefetch;

/// The places in a set.
pub(super) const WAYS: usize = 16;

/// What the timers know of one key, unpacked.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Record {
    /// The stages that the key was put in. Some may have evicted it since: see [`Self::held`].
    ///
    /// A lane that is set in both the window and the first count of the main part holds no value.
    /// It marks a key that a miss found at the lane's gate, and that waits for its insert.
    pub(super) bits: Holders,
    /// The key's weight, or 0 until an event has brought its value.
    pub(super) weight: f32,
    /// Orders the records by their last request.
    pub(super) stamp: u16,
    /// The level of the sample when the record was counted.
    pub(super) level: Level,
    /// The era that the stamp belongs to. The era flips each time `ages` renumbers the stamps.
    pub(super) era: bool,
    /// How far its epoch had come when the key was requested, up to [`LAST_PHASE`]. It is 0 unless
    /// the key is in a window.
    pub(super) phase: u8,
}

/// The largest phase that fits in six bits.
pub(super) const LAST_PHASE: u8 = u8::MAX >> 2;

impl Record {
    /// The lanes in which a miss found the key at the gate, and its insert has yet to come.
    pub(super) fn waiting(&self) -> Lanes {
        self.bits.0[MAIN] & self.bits.0[WINDOW]
    }

    /// The stages that hold the key, given those that are `alive` (have not evicted) at its stamp.
    pub(super) fn held(&self, alive: Holders) -> Holders {
        self.bits.without(self.waiting()).within(alive)
    }

    /// Returns the record with the key in these stages, and `waiting` for its insert in these
    /// lanes.
    pub(super) fn holding(self, mut bits: Holders, waiting: Lanes) -> Self {
        (bits.0[MAIN], bits.0[WINDOW]) = (bits.0[MAIN] | waiting, bits.0[WINDOW] | waiting);
        Self { bits, ..self }
    }
}

/// A record as it is stored. A lane is in one of seven states, so three bits do for the five that
/// it has in a [`Record`]. The top of the file has the encoding.
#[derive(Clone, Copy, Default)]
struct Packed {
    metas: [Lanes; WINDOW],
    /// The lanes that hold the key at a count above the first.
    counted: Lanes,
    states: [Lanes; 2],
    stamp: u16,
    level: Level,
    /// From the lowest bit: the era, whether the weight is known, and the phase.
    flags: u8,
}

impl Packed {
    fn new(Record { bits, weight, stamp, level, era, phase }: Record) -> Self {
        let Holders([low, high, window, first, second, third, last]) = bits;
        let (counted, states) = (second | third | last, [window | third, first | last]);
        let flags = u8::from(era) | u8::from(weight > 0.0) << 1 | phase << 2;
        Self { metas: [low, high], counted, states, stamp, level, flags }
    }

    /// Unpacks the record. Its weight is 1 if the weight is known and 0 if not, and
    /// [`Records::get`] multiplies that by the real weight.
    fn record(self) -> Record {
        let Self { metas: [low, high], counted, states: [a, b], stamp, level, flags } = self;
        let (window, first, second) = (a & !counted, b & !counted, counted & !(a | b));
        let bits = Holders([low, high, window, first, second, a & counted, b & counted]);
        Record {
            bits,
            weight: (flags >> 1 & 1).into(),
            stamp,
            level,
            era: flags & 1 == 1,
            phase: flags >> 2,
        }
    }
}

/// One set's tags, on one cache line. The default tag marks a free record.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Tags([Tag; WAYS]);

pub(super) struct Records {
    tags: Vec<Tags>,
    records: Vec<Packed>,
    /// Each record's weight. Empty until a key weighs more than 1.
    weights: Vec<f32>,
    /// Each record's deadlines. Empty until a value can expire.
    lives: Vec<Life>,
    /// The earliest deadline of each of `lives`, which is all that a sweep needs to scan.
    next_deadlines: Vec<u64>,
}

impl Records {
    pub(super) fn new(records: usize) -> Self {
        let sets = records.div_ceil(WAYS);
        let (tags, records) = (vec![Tags::default(); sets], vec![Packed::default(); sets * WAYS]);
        Self { tags, records, weights: Vec::new(), lives: Vec::new(), next_deadlines: Vec::new() }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of(&self.tags)
            + bytes_of(&self.records)
            + bytes_of(&self.weights)
            + bytes_of(&self.lives)
            + bytes_of(&self.next_deadlines)
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn get(&self, at: usize) -> Record {
        let record = self.records[at].record();
        Record { weight: record.weight * self.weights.get(at).unwrap_or(&1.0), ..record }
    }

    #[inline]
    pub(super) fn set(&mut self, at: usize, record: Record) {
        self.records[at] = Packed::new(record);
        debug_assert!(self.records[at].record().bits == record.bits, "a lane is in two states");
        if record.weight > 1.0 || !self.weights.is_empty() {
            self.set_weight(at, record.weight);
        }
    }

    /// Out of line, so that [`Self::set`] stays short where keys have no weights.
    #[inline(never)]
    fn set_weight(&mut self, at: usize, weight: f32) {
        self.weights.resize(self.records.len(), 1.0);
        self.weights[at] = weight;
    }

    /// Whether a record has one stage's bit set, and is not merely waiting there. It does not ask
    /// whether the stage is alive at the record's stamp.
    pub(super) fn is_held(&self, at: usize, kind: usize, lane: usize) -> bool {
        self.records[at].record().held(Holders::ALL).0[kind] >> lane & 1 == 1
    }

    /// `None` if the record is free.
    pub(super) fn tag(&self, at: usize) -> Option<Tag> {
        Some(self.tags[at / WAYS].0[at % WAYS]).filter(|&tag| tag != Tag::default())
    }

    /// Gives a place to a key, and forgets the deadlines of the key that had it.
    pub(super) fn set_tag(&mut self, at: usize, tag: Tag) {
        self.tags[at / WAYS].0[at % WAYS] = tag;
        self.set_life(at, &Life::ENDLESS);
    }

    pub(super) fn free(&mut self, at: usize) {
        self.set_tag(at, Tag::default());
    }

    /// The places that a key may take.
    pub(super) fn places(&self, tag: Tag) -> Range<usize> {
        let set = ((u64::from(tag.0) * self.tags.len() as u64) >> 32) as usize;
        set * WAYS..(set + 1) * WAYS
    }

    /// The place that has this tag, in the set that begins at `first`.
    #[inline]
    fn position(&self, first: usize, tag: Tag) -> Option<usize> {
        let tags = &self.tags[first / WAYS].0;
        let ways = those_of_sixteen(|way| tags[way] == tag);
        (ways != 0).then(|| first + ways.trailing_zeros() as usize)
    }

    pub(super) fn find(&self, tag: Tag) -> Option<usize> {
        self.position(self.places(tag).start, tag)
    }

    pub(super) fn find_free(&self, tag: Tag) -> Option<usize> {
        self.position(self.places(tag).start, Tag::default())
    }

    /// Starts to fetch these keys' records, so that their CPU cache misses overlap. For a new key
    /// whose set is full it fetches the whole set, since one of those records must give way.
    pub(super) fn prefetch(&self, tags: impl Iterator<Item = Tag> + Clone) {
        tags.clone().for_each(|tag| prefetch(&self.tags, self.places(tag).start / WAYS));
        tags.for_each(|tag| match self.find(tag).or_else(|| self.find_free(tag)) {
            Some(at) => (prefetch(&self.records, at), prefetch(&self.weights, at)).0,
            None => self.places(tag).step_by(2).for_each(|at| prefetch(&self.records, at + 1)),
        });
    }

    pub(super) fn life(&self, at: usize) -> Life {
        self.lives.get(at).copied().unwrap_or(Life::ENDLESS)
    }

    pub(super) fn set_life(&mut self, at: usize, life: &Life) {
        if !self.lives.is_empty() || life.next_deadline() != NEVER {
            self.lives.resize(self.records.len(), Life::ENDLESS);
            self.next_deadlines.resize(self.records.len(), NEVER);
            (self.lives[at], self.next_deadlines[at]) = (*life, life.next_deadline());
        }
    }

    /// The first of these places with a deadline that has passed.
    pub(super) fn first_expired(&self, places: Range<usize>, now: u64) -> Option<usize> {
        Some(places.start + self.next_deadlines.get(places)?.iter().position(|&it| it <= now)?)
    }
}
