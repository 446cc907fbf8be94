//! Which LRU stages hold each sampled key, and how full each stage is.
//!
//! A *stage* is a meta-cache, a window or a main part of a simulated cache. `Stages` joins the
//! table of records with the order of their last requests, and keeps each stage's total equal to
//! the sum of the masses of the records that it holds. So a record is changed in two steps:
//! `count_out` subtracts the old one, and `put` stores and adds the new one.
//!
//! The table starts tiny and doubles as it fills. While it is small, `recency` keeps the exact
//! order. After that, `ages` keeps a coarse one in a histogram.

use super::ages::Ages;
use super::lanes::{self, Holders, LANES, Lanes, Sums, WINDOW};
use super::layout::{FOLLOWER, LRU};
use super::recency::Recency;
use super::records::{Record, Records, WAYS};
use super::sample::{Mass, Sample, Tag};

/// Up to this many records, an exact order takes less memory than a histogram would.
const FEW_RECORDS: usize = 1280;
/// When the histogram takes over, the existing records are spread over about this many epochs.
const FIRST_EPOCHS: usize = 64;
/// The records that each batch of events sweeps for expired values, or counts anew after the sample
/// was thinned.
const SLICE: usize = 2048;

/// The order of the records' last requests, with each stage's total.
enum RequestOrder {
    Exact(Box<Recency>),
    Coarse(Box<Ages>),
}

pub(super) struct Stages {
    pub(super) records: Records,
    order: RequestOrder,
    /// The number of records that the table may grow to.
    pub(super) most_records: usize,
    /// Records from this index on may have been counted at a denser level of the sample. It is
    /// `usize::MAX` if none was.
    pub(super) recounted: usize,
    /// The index of the record at which the next sweep begins.
    swept: usize,
}

/// The mass with which a record is counted in the stages that hold it.
fn counted(sample: &Sample, tag: Tag, record: &Record) -> Mass {
    sample.mass(tag, record.weight, record.level)
}

impl Stages {
    pub(super) fn new() -> Self {
        let order = RequestOrder::Exact(Box::default());
        let (records, recounted) = (Records::new(WAYS), usize::MAX);
        Self { records, order, most_records: WAYS, recounted, swept: 0 }
    }

    pub(super) fn heap(&self) -> usize {
        self.records.heap()
            + match &self.order {
                RequestOrder::Exact(recency) => recency.heap(),
                RequestOrder::Coarse(ages) => ages.heap(),
            }
    }

    /// Takes the values that have expired out of the next slice of the records. For each key that
    /// loses a value, `lost` is called with the lanes that lose it.
    pub(super) fn sweep(&mut self, sample: &Sample, now: u64, mut lost: impl FnMut(Lanes)) {
        let end = self.records.len().min(self.swept + SLICE);
        while let Some(at) = self.records.first_expired(self.swept..end, now) {
            let (mut life, (record, held)) = (self.records.life(at), self.get(at));
            let expired = life.expire(now) & held.values();
            self.records.set_life(at, &life);
            if let Some(tag) = self.records.tag(at).filter(|_| expired != 0) {
                self.count_out(sample, tag, (record, held));
                let record = record.holding(held.without(expired), record.waiting());
                self.put(sample, (at, tag), record, None);
                lost(expired);
            }
            self.swept = at + 1;
        }
        self.swept = end % self.records.len();
    }

    /// Returns the record at a place, and the stages that still hold its key.
    #[inline(always)]
    pub(super) fn get(&self, at: usize) -> (Record, Holders) {
        let record = self.records.get(at);
        match &self.order {
            RequestOrder::Exact(_) => (record, record.held(Holders::ALL)),
            RequestOrder::Coarse(ages) => {
                let record = ages.renew(record);
                (record, record.held(ages.alive(record.stamp)))
            }
        }
    }

    /// How many epochs ago a record's key was last requested, or `None` while the order is exact.
    pub(super) fn epochs_since(&self, record: &Record) -> Option<u16> {
        match &self.order {
            RequestOrder::Exact(_) => None,
            RequestOrder::Coarse(ages) => Some(ages.now() - record.stamp),
        }
    }

    /// When a record was last requested.
    pub(super) fn time_of(&self, record: &Record) -> f64 {
        match &self.order {
            RequestOrder::Exact(recency) => recency.time_of(record.stamp),
            RequestOrder::Coarse(ages) => ages.time_of(record.stamp),
        }
    }

    pub(super) fn totals(&self) -> Sums {
        match &self.order {
            RequestOrder::Exact(recency) => recency.totals,
            RequestOrder::Coarse(ages) => ages.totals(),
        }
    }

    /// By lane, the units in its window.
    pub(super) fn windows(&self) -> [u32; LANES] {
        match &self.order {
            RequestOrder::Exact(recency) => recency.totals[WINDOW],
            RequestOrder::Coarse(ages) => ages.totals_of(WINDOW),
        }
    }

    #[inline(always)]
    fn add(&mut self, stages: Holders, stamp: u16, mass: Mass) {
        match &mut self.order {
            RequestOrder::Exact(recency) => lanes::add([&mut recency.totals], stages, mass),
            RequestOrder::Coarse(ages) => ages.add(stages, stamp, mass),
        }
    }

    /// Subtracts a record from the totals of the stages that hold it, as [`Self::get`] gave them.
    pub(super) fn count_out(&mut self, sample: &Sample, tag: Tag, (old, held): (Record, Holders)) {
        if held != Holders::default() {
            self.add(held, old.stamp, counted(sample, tag, &old).negated());
        }
    }

    /// Stores a record and adds it to its stages' totals, at the sample's present level. The record
    /// that it replaces must have been counted out. With a `time` the record becomes the most
    /// recent, and without one it keeps its stamp.
    pub(super) fn put(
        &mut self,
        sample: &Sample,
        (at, tag): (usize, Tag),
        record: Record,
        time: Option<f64>,
    ) {
        let record = Record { level: sample.level, ..record };
        let record = match (&mut self.order, time) {
            (_, None) => record,
            (RequestOrder::Exact(recency), Some(time)) => recency.stamp(record, at, time),
            (RequestOrder::Coarse(ages), Some(_)) => ages.stamp(record),
        };
        self.records.set(at, record);
        self.add(record.held(Holders::ALL), record.stamp, counted(sample, tag, &record));
    }

    /// Gives a new key a place, which the caller must [`Self::put`] a record in. If every place
    /// that the key may take is held, the table grows, or at its limit forgets the record of least
    /// worth.
    pub(super) fn claim(&mut self, sample: &Sample, tag: Tag) -> usize {
        let at = loop {
            if let Some(at) = self.records.find_free(tag) {
                break at;
            }
            let (worth, at) = self.least_worth(tag);
            if worth == 0 {
                break at;
            }
            if self.records.len() + self.records.len() / 8 > self.most_records {
                let lost = self.records.tag(at).expect("a record of worth has a tag");
                self.count_out(sample, lost, self.get(at));
                break at;
            }
            self.grow(sample);
        };
        self.records.set_tag(at, tag);
        at
    }

    /// Returns the least worth among the places that a key may take, and the place that has it. A
    /// record that no stage holds is worth 0, and is freed on the way.
    fn least_worth(&mut self, tag: Tag) -> (u32, usize) {
        let places = self.records.places(tag);
        let mut least = u32::MAX;
        for (way, at) in (0..).zip(places.clone()) {
            // A key whose value the follower or LRU holds is worth most, since the prediction and
            // the safeguard rest on those two lanes. Next comes a key with a value in any lane, and
            // last one that only meta-caches hold. Among equals, the more recent is worth more.
            let (record, held) = self.get(at);
            let is_vital = held.values() & (1 << FOLLOWER | 1 << LRU) != 0;
            let rank = u32::from(held.metas() != 0)
                | u32::from(held.values() != 0) << 1
                | u32::from(is_vital) << 2;
            let worth = if rank == 0 { 0 } else { rank << 16 | u32::from(record.stamp) };
            if worth == 0 {
                self.records.free(at);
            }
            least = least.min(worth * WAYS as u32 + way);
        }
        (least / WAYS as u32, places.start + least as usize % WAYS)
    }

    /// Moves the records to a table of twice the size, or of `most_records` if that is near. A
    /// record that finds no free place there is forgotten.
    #[cold]
    fn grow(&mut self, sample: &Sample) {
        let doubled = 2 * self.records.len();
        let size =
            if doubled + doubled / 4 > self.most_records { self.most_records } else { doubled };
        if size > FEW_RECORDS {
            self.coarsen(sample, size);
        }
        let mut grown = Records::new(size);
        for from in 0..self.records.len() {
            let Some(tag) = self.records.tag(from) else { continue };
            let (record, held) = self.get(from);
            let Some(at) = grown.find_free(tag) else {
                self.count_out(sample, tag, (record, held));
                continue;
            };
            grown.set_tag(at, tag);
            grown.set(at, record);
            grown.set_life(at, &self.records.life(from));
            if let RequestOrder::Exact(recency) = &mut self.order {
                recency.moved(&record, at);
            }
        }
        self.records = grown;
        if self.recounted != usize::MAX {
            self.recounted = 0;
        }
    }

    /// Makes the order a histogram that suits a table of this size.
    fn coarsen(&mut self, sample: &Sample, size: usize) {
        let in_order = match &mut self.order {
            RequestOrder::Coarse(ages) => return ages.fit(size),
            RequestOrder::Exact(recency) => recency.in_order(&self.records),
        };
        let mut ages = Box::new(Ages::new(in_order.first().map_or(0.0, |&(_, _, time)| time)));
        ages.fit(size);
        for epoch in in_order.chunks(in_order.len() / FIRST_EPOCHS + 1) {
            for &(at, tag, _) in epoch {
                let record = ages.stamp(self.records.get(at));
                self.records.set(at, record);
                ages.add(record.held(Holders::ALL), record.stamp, counted(sample, tag, &record));
            }
            ages.advance(&mut self.records, epoch[epoch.len() - 1].2);
        }
        self.order = RequestOrder::Coarse(ages);
    }

    /// After the sample was thinned, counts the next slice of the records at the new level, and
    /// drops the keys that are no longer sampled.
    pub(super) fn recount_slice(&mut self, sample: &Sample) {
        let end = self.records.len().min(self.recounted.saturating_add(SLICE));
        for at in self.recounted..end {
            let Some(tag) = self.records.tag(at) else { continue };
            let (record, held) = self.get(at);
            self.count_out(sample, tag, (record, held));
            if sample.keeps(tag, record.weight) {
                self.put(sample, (at, tag), record.holding(held, record.waiting()), None);
            } else {
                self.records.free(at);
            }
        }
        self.recounted = if end == self.records.len() { usize::MAX } else { end };
    }

    /// Whether an epoch must close because the exact order's log is long, however few keys have
    /// entered a stage.
    pub(super) fn needs_trim(&self) -> bool {
        matches!(&self.order, RequestOrder::Exact(recency) if recency.is_long(self.records.len()))
    }

    /// Closes an epoch: each stage drops its oldest keys until it fits its limit. Returns the
    /// stages that dropped any.
    pub(super) fn trim(&mut self, sample: &Sample, limits: &Sums, time: f64) -> Holders {
        match &mut self.order {
            RequestOrder::Exact(recency) => {
                recency.trim(&mut self.records, limits, time, |tag, it| counted(sample, tag, it))
            }
            RequestOrder::Coarse(ages) => {
                ages.advance(&mut self.records, time);
                ages.trim(limits)
            }
        }
    }

    /// When the oldest key of a stage was requested, or about the present time if it has none.
    #[inline]
    pub(super) fn oldest(&self, kind: usize, lane: usize) -> f64 {
        match &self.order {
            RequestOrder::Exact(recency) => recency.oldest(kind, lane),
            RequestOrder::Coarse(ages) => ages.oldest(kind, lane),
        }
    }
}
