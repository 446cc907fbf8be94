//! Many LRU stages over a few records, which are kept in the order of their last requests.
//!
//! It does the job of `ages` where a histogram would be many times larger than the records. A
//! record's stamp is its place in a log. A stage that is over its limit moves its *frontier* along the
//! log, and drops the records that it passes.

use super::lanes::{self, Holders, KINDS, LANES, MAIN, Sums};
use super::records::{Record, Records};
use super::sample::{Mass, Tag};
use crate::meter::bytes_of;

#[derive(Clone, Copy)]
struct Line {
    at: u16,
    /// The estimator's time.
    time: f32,
}

#[derive(Default)]
pub(super) struct Recency {
    pub(super) totals: Sums,
    /// A line is stale unless its record has its place as the stamp.
    log: Vec<Line>,
    /// By stage: none of its records has an earlier stamp.
    frontiers: [[u16; LANES]; KINDS],
    /// What the log's times count from.
    origin: f64,
}

impl Recency {
    /// With the box that it is in.
    pub(super) fn heap(&self) -> usize {
        size_of::<Self>() + bytes_of(&self.log)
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

    /// When a stamp was given. One that is yet to be stands for the last.
    pub(super) fn time_of(&self, stamp: u16) -> f64 {
        let line = self.log.get(usize::from(stamp)).or(self.log.last());
        self.origin + line.map_or(0.0, |line| line.time.into())
    }

    pub(super) fn oldest(&self, kind: usize, lane: usize) -> f64 {
        let is_empty = self.totals[kind][lane] == 0;
        self.time_of(if is_empty { u16::MAX } else { self.frontiers[kind][lane] })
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
        let mut trimmed = Holders::default();
        for (kind, limits) in limits.iter().enumerate() {
            trimmed.0[kind] = lanes::those(|lane| self.totals[kind][lane] > limits[lane]);
            let used = lanes::those(|lane| self.totals[kind][lane] > 0);
            // Counts and timely admission go by the main part's oldest record, so it must be found.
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

    fn drop_stale_lines(&mut self, records: &mut Records, time: f64) {
        let shift = (time - std::mem::replace(&mut self.origin, time)) as f32;
        let (mut restamp, mut kept) = (Vec::with_capacity(self.log.len()), 0);
        for stamp in 0..self.log.len() {
            restamp.push(kept);
            if let Some((at, _)) = self.live(records, stamp) {
                records.set(at, Record { stamp: kept, ..records.get(at) });
                self.log[usize::from(kept)] =
                    Line { at: at as u16, time: self.log[stamp].time - shift };
                kept += 1;
            }
        }
        self.log.truncate(kept.into());
        for frontier in self.frontiers.as_flattened_mut() {
            *frontier = restamp.get(usize::from(*frontier)).copied().unwrap_or(kept);
        }
    }
}
