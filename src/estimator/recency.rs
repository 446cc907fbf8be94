//! Many LRU stages over a few records, which are kept in the exact order of their last requests.
//!
//! It does the job of `ages` where a histogram would be many times larger than the records. Each
//! request appends a line to a log, and the record's *stamp* is the index of its latest line. Its
//! earlier lines are *stale*, and are dropped when the log grows long.
//!
//! A *stage* (a meta-cache, a window or a main part of a simulated cache) that is over its limit
//! moves its *frontier* along the log, and clears its bit in the records that it passes.

use super::lanes::{self, Holders, KINDS, LANES, MAIN, Sums};
use super::records::{Record, Records};
use super::sample::{Mass, Tag};
use crate::meter::bytes_of;

/// One request in the log.
#[derive(Clone, Copy)]
struct LogLine {
    /// The record's place in the table.
    at: u16,
    /// The estimator's time of the request, counted from [`Recency::origin`].
    time: f32,
}

#[derive(Default)]
pub(super) struct Recency {
    /// How much each stage holds.
    pub(super) totals: Sums,
    /// The requests, oldest first. A line is stale unless its index is its record's stamp.
    log: Vec<LogLine>,
    /// For each stage, a stamp that none of its records is older than.
    frontiers: [[u16; LANES]; KINDS],
    /// The estimator's time that the log's times count from. It moves up whenever stale lines are
    /// dropped, so that an `f32` stays precise enough.
    origin: f64,
}

impl Recency {
    /// The bytes on the heap, including the box that holds `self`.
    pub(super) fn heap(&self) -> usize {
        size_of::<Self>() + bytes_of(&self.log)
    }

    /// Whether the log needs a trim to drop its stale lines.
    pub(super) fn is_long(&self, records: usize) -> bool {
        self.log.len() >= records + records / 4
    }

    /// Logs a request for the record at place `at`, and returns the record with its new stamp.
    pub(super) fn stamp(&mut self, record: Record, at: usize, time: f64) -> Record {
        if self.log.len() == self.log.capacity() {
            self.log.reserve_exact(self.log.len() / 8 + 8);
        }
        self.log.push(LogLine { at: at as u16, time: (time - self.origin) as f32 });
        Record { stamp: self.log.len() as u16 - 1, ..record }
    }

    /// Notes a record's new place in the table.
    pub(super) fn moved(&mut self, record: &Record, at: usize) {
        self.log[usize::from(record.stamp)].at = at as u16;
    }

    /// The estimator's time when a stamp was given. A stamp beyond the log's end gives the time of
    /// the last line.
    pub(super) fn time_of(&self, stamp: u16) -> f64 {
        let line = self.log.get(usize::from(stamp)).or(self.log.last());
        self.origin + line.map_or(0.0, |line| line.time.into())
    }

    /// The time at a stage's frontier, or that of the last request if the stage is empty.
    pub(super) fn oldest(&self, kind: usize, lane: usize) -> f64 {
        let is_empty = self.totals[kind][lane] == 0;
        self.time_of(if is_empty { u16::MAX } else { self.frontiers[kind][lane] })
    }

    /// The place and the tag of the record with this stamp, or `None` if the line is stale.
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
        let mut trimmed = Holders::default();
        for (kind, limits) in limits.iter().enumerate() {
            trimmed.0[kind] = lanes::those(|lane| self.totals[kind][lane] > limits[lane]);
            let used = lanes::those(|lane| self.totals[kind][lane] > 0);
            // Timers by count and timely admission go by the age of a main part's oldest record. So
            // its frontier must move up to that record even while it is within its limit.
            for lane in lanes::each(if kind < MAIN { trimmed.0[kind] } else { used }) {
                while usize::from(self.frontiers[kind][lane]) < self.log.len() {
                    let line = self.live(records, self.frontiers[kind][lane].into());
                    if let Some((at, tag)) = line.filter(|it| records.is_held(it.0, kind, lane)) {
                        let (mut record, total) = (records.get(at), &mut self.totals[kind][lane]);
                        if *total <= limits[lane] {
                            break;
                        }
                        *total = total.wrapping_sub(lanes::amount(counted(tag, &record), kind));
                        record.bits.0[kind] ^= 1 << lane;
                        records.set(at, record);
                    }
                    self.frontiers[kind][lane] += 1;
                }
            }
        }
        if self.is_long(records.len()) {
            self.drop_stale_lines(records, time);
        }
        trimmed
    }

    /// Compacts the log, and renumbers the records' stamps and the frontiers to match.
    fn drop_stale_lines(&mut self, records: &mut Records, time: f64) {
        let shift = (time - std::mem::replace(&mut self.origin, time)) as f32;
        let (mut restamp, mut kept) = (Vec::with_capacity(self.log.len()), 0);
        for stamp in 0..self.log.len() {
            restamp.push(kept);
            if let Some((at, _)) = self.live(records, stamp) {
                records.set(at, Record { stamp: kept, ..records.get(at) });
                self.log[usize::from(kept)] =
                    LogLine { at: at as u16, time: self.log[stamp].time - shift };
                kept += 1;
            }
        }
        self.log.truncate(kept.into());
        for frontier in self.frontiers.as_flattened_mut() {
            *frontier = restamp.get(usize::from(*frontier)).copied().unwrap_or(kept);
        }
    }
}
