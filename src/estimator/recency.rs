//! Many LRU stages over a few records, which are kept in the order of their last requests.
//!
//! It does the job of `ages` where a histogram would be many times larger than the records. A
//! record's stamp is its place in a log. A trim walks the log from its old end, and takes each
//! record out of the stages that are over their limits.

use super::lanes::{self, Holders, KINDS, LANES, NO_SUMS, Sums};
use super::records::{Record, Records};
use super::sample::{Mass, Tag};

#[derive(Clone, Copy)]
struct Line {
    at: u16,
    /// The estimator's time.
    time: f32,
}

pub(super) struct Recency {
    totals: Sums,
    /// A line is stale unless its record has its place as the stamp.
    log: Vec<Line>,
    /// By stage, the stamp of its oldest record at the last trim.
    oldest: [[u16; LANES]; KINDS],
    /// What the log's times count from.
    origin: f64,
}

impl Recency {
    pub(super) fn new() -> Self {
        Self { totals: NO_SUMS, log: Vec::new(), oldest: [[0; LANES]; KINDS], origin: 0.0 }
    }

    /// Whether the log needs a trim to drop its stale lines.
    pub(super) fn is_long(&self, records: usize) -> bool {
        self.log.len() >= records + records / 4
    }

    /// A record as requested now.
    pub(super) fn stamp(&mut self, record: Record, at: usize, time: f64) -> Record {
        if self.log.len() == self.log.capacity() {
            self.log.reserve_exact(self.log.len() / 8 + 8);
        }
        self.log.push(Line { at: at as u16, time: (time - self.origin) as f32 });
        Record { stamp: self.log.len() as u16 - 1, ..record }
    }

    /// Notes a record's new place in the table.
    pub(super) fn moved(&mut self, record: &Record, at: usize) {
        self.log[usize::from(record.stamp)].at = at as u16;
    }

    /// When a stamp was given. One that is yet to be stands for the last trim.
    pub(super) fn time_of(&self, stamp: u16) -> f64 {
        self.origin + self.log.get(usize::from(stamp)).map_or(0.0, |line| line.time.into())
    }

    pub(super) fn oldest(&self, kind: usize, lane: usize) -> f64 {
        self.time_of(self.oldest[kind][lane])
    }

    pub(super) fn totals(&self) -> Sums {
        self.totals
    }

    pub(super) fn add(&mut self, stages: Holders, mass: Mass) {
        lanes::add([&mut self.totals], stages, mass);
    }

    fn live(&self, records: &Records, stamp: usize) -> Option<(usize, Tag)> {
        let at = usize::from(self.log[stamp].at);
        Some((at, records.tag(at)?)).filter(|_| usize::from(records.get(at).stamp) == stamp)
    }

    /// Each record's place and tag, and the time of its last request, from the oldest.
    pub(super) fn in_order(&self, records: &Records) -> Vec<(usize, Tag, f64)> {
        let time = |stamp: usize| self.time_of(stamp as u16);
        let line = |stamp| self.live(records, stamp).map(|(at, tag)| (at, tag, time(stamp)));
        (0..self.log.len()).filter_map(line).collect()
    }

    /// Evicts each stage's oldest records until it is within its limit. Returns the stages that
    /// lost any. `counted` gives a record's mass.
    pub(super) fn trim(
        &mut self,
        records: &mut Records,
        limits: &Sums,
        time: f64,
        counted: impl Fn(Tag, &Record) -> Mass,
    ) -> Holders {
        let is_over = |kind: usize| lanes::those(|at| self.totals[kind][at] > limits[kind][at]);
        let trimmed = Holders(std::array::from_fn(is_over));
        let (mut over, mut empty, mut kept) = (trimmed, Holders::ALL, 0);
        let shift = (time - std::mem::replace(&mut self.origin, time)) as f32;
        self.oldest = [[u16::MAX; LANES]; KINDS];
        for stamp in 0..self.log.len() {
            let Some((at, tag)) = self.live(records, stamp) else { continue };
            let mut record = Record { stamp: kept, ..records.get(at) };
            let held = record.held(Holders::ALL);
            let (leaving, first) = (held.within(over), held.within(empty));
            // A stage that is over its limit has met no record yet that stays.
            for kind in (0..KINDS).filter(|_| !first.is_empty()) {
                for lane in lanes::each(leaving.0[kind]) {
                    let total = &mut self.totals[kind][lane];
                    *total = total.wrapping_sub(lanes::amount(counted(tag, &record), kind));
                    over.0[kind] ^= u32::from(*total <= limits[kind][lane]) << lane;
                }
                let staying = first.0[kind] ^ leaving.0[kind];
                lanes::each(staying).for_each(|lane| self.oldest[kind][lane] = kept);
                record.bits.0[kind] ^= leaving.0[kind];
                empty.0[kind] ^= staying;
            }
            records.set(at, record);
            self.log[usize::from(kept)] =
                Line { at: at as u16, time: self.log[stamp].time - shift };
            kept += 1;
        }
        self.log.truncate(kept.into());
        trimmed
    }
}
