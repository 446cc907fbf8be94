//! One record for each sampled key, in a table that forgets those of least worth.

use std::ops::Range;

use super::lanes::{Holders, Lanes, MAIN, WINDOW};
use super::lives::Life;
use super::sample::{Level, Tag};
use crate::meter::bytes_of;
use crate::shard::NEVER;
use crate::sync::prefetch;

pub(super) const WAYS: usize = 16;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Record {
    /// A lane in both the main part and the window holds nothing: the key was found at its gate, and
    /// waits for its insert.
    pub(super) bits: Holders,
    pub(super) weight: f32,
    /// Orders the records by their last request.
    pub(super) stamp: u16,
    /// The level of the sample when the record was counted.
    pub(super) level: Level,
    /// Flips each time the stamps are renumbered.
    pub(super) era: bool,
    /// How far its epoch had come when it was requested, up to [`LAST_PHASE`]. Only a key in a window has one.
    pub(super) phase: u8,
}

pub(super) const LAST_PHASE: u8 = u8::MAX >> 2;

impl Record {
    pub(super) fn waiting(&self) -> Lanes {
        self.bits.0[MAIN] & self.bits.0[WINDOW]
    }

    /// The stages that hold the key, of those that keep its stamp.
    pub(super) fn held(&self, alive: Holders) -> Holders {
        self.bits.without(self.waiting()).within(alive)
    }

    pub(super) fn holding(self, mut bits: Holders, waiting: Lanes) -> Self {
        (bits.0[MAIN], bits.0[WINDOW]) = (bits.0[MAIN] | waiting, bits.0[WINDOW] | waiting);
        Self { bits, ..self }
    }
}

/// A record as it is stored. A lane is in one of seven states, so three bits do for its five.
#[derive(Clone, Copy, Default)]
struct Packed {
    metas: [Lanes; WINDOW],
    /// The lanes at a count above the first. In these the next two words are the last two counts,
    /// and in the others the window and the first count.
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

    /// With a weight of 1, if that is known.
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
    /// Empty until a key weighs more than 1.
    weights: Vec<f32>,
    /// Both are empty until a value can expire. A sweep reads only each life's next due time.
    lives: Vec<Life>,
    dues: Vec<u64>,
}

impl Records {
    pub(super) fn new(records: usize) -> Self {
        let sets = records.div_ceil(WAYS);
        let (tags, records) = (vec![Tags::default(); sets], vec![Packed::default(); sets * WAYS]);
        Self { tags, records, weights: Vec::new(), lives: Vec::new(), dues: Vec::new() }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of(&self.tags)
            + bytes_of(&self.records)
            + bytes_of(&self.weights)
            + bytes_of(&self.lives)
            + bytes_of(&self.dues)
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn get(&self, at: usize) -> Record {
        let record = self.records[at].record();
        Record { weight: record.weight * self.weights.get(at).unwrap_or(&1.0), ..record }
    }

    pub(super) fn set(&mut self, at: usize, record: Record) {
        self.records[at] = Packed::new(record);
        debug_assert!(self.records[at].record().bits == record.bits, "a lane is in two states");
        if record.weight > 1.0 || !self.weights.is_empty() {
            self.weights.resize(self.records.len(), 1.0);
            self.weights[at] = record.weight;
        }
    }

    /// Whether one stage holds a record, if it keeps its stamp.
    pub(super) fn is_held(&self, at: usize, kind: usize, lane: usize) -> bool {
        self.records[at].record().held(Holders::ALL).0[kind] >> lane & 1 == 1
    }

    /// `None` if the record is free.
    pub(super) fn tag(&self, at: usize) -> Option<Tag> {
        Some(self.tags[at / WAYS].0[at % WAYS]).filter(|&tag| tag != Tag::default())
    }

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

    fn position(&self, first: usize, tag: Tag) -> Option<usize> {
        let tags = self.tags[first / WAYS].0.iter().zip(0..);
        let ways = tags.fold(0_u32, |ways, (&it, way)| ways | u32::from(it == tag) << way);
        (ways != 0).then(|| first + ways.trailing_zeros() as usize)
    }

    pub(super) fn find(&self, tag: Tag) -> Option<usize> {
        self.position(self.places(tag).start, tag)
    }

    pub(super) fn find_free(&self, tag: Tag) -> Option<usize> {
        self.position(self.places(tag).start, Tag::default())
    }

    /// Starts to fetch these keys' records, or those that will be weighed to make room for them, so
    /// that their cache misses overlap.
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
        if !self.lives.is_empty() || life.next_due() != NEVER {
            self.lives.resize(self.records.len(), Life::ENDLESS);
            self.dues.resize(self.records.len(), NEVER);
            (self.lives[at], self.dues[at]) = (*life, life.next_due());
        }
    }

    /// The first of these places with a value that has expired.
    pub(super) fn first_expired(&self, places: Range<usize>, now: u64) -> Option<usize> {
        Some(places.start + self.dues.get(places)?.iter().position(|&due| due <= now)?)
    }
}
