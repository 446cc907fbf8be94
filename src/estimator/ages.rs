//! Many LRU stages over one large set of records, with no lists.
//!
//! Every *stage* of a simulated cache (a meta-cache, a window or a main part) orders its keys by
//! their last request. So a key's record needs only a bit for each stage and one coarse time, its
//! *stamp*: the number of the *epoch* in which the key was last requested.
//!
//! `Ages` keeps a histogram with a *row* for each stamp, which says how much of each stage carries
//! that stamp. A stage that outgrows its limit moves its *frontier* past its oldest stamps. That
//! evicts the records with those stamps without touching them, since a record's bit counts only
//! while the stage is still *alive* at the record's stamp. The frontier's age is the stage's
//! characteristic time.
//!
//! ```text
//! stamp       0   1   2   3   4   open
//! stage A     .   .  [5   9   4]   2      frontier at 2, alive from there on
//! stage B     .  [3   6   7   8]   1      frontier at 1
//! ```
//!
//! Stamps only rise. When they run out, neighbouring rows that hold little are merged, and a new
//! *era* of stamps begins. The records take their new stamps a slice at a time. Until then, a
//! record of the last era is translated whenever it is read.

use super::lanes::{self, Holders, KINDS, LANES, MAIN, Sums};
use super::records::{Record, Records};
use super::sample::Mass;
use crate::meter::bytes_of;

/// A merge aims to leave this fraction of `most_rows`. At most twice as many rows remain, beside
/// the spare ones.
const MERGED: f32 = 0.3;
/// The fraction of `most_rows` that a merge may keep apart because of [`LARGEST_OF_MAIN`].
const SPARE: f32 = 0.13;
/// In a merge, a row counts as at most this fraction of a stage, so that tiny stages do not make
/// the rows coarse for the others.
const LARGEST_SHARE: f32 = 1.0 / 48.0;
/// While spare rows last, a merge puts at most this fraction of a lane's main part into one row. A
/// strict setting keeps the same contents for long, and merge after merge would gather them in a
/// row that can only be evicted whole.
const LARGEST_OF_MAIN: f32 = 1.0 / 16.0;

#[derive(Clone, Copy)]
struct Epoch {
    /// The stages whose frontier has not passed this epoch.
    alive: Holders,
    /// The estimator's time when this epoch opened.
    opened: f64,
}

/// The histogram of stamps, for all stages.
#[derive(Default)]
pub(super) struct Ages {
    /// The row of the open epoch.
    open: Sums,
    /// The sum of the rows of all closed epochs.
    closed: Sums,
    /// For each stage, the oldest stamp that it still holds.
    frontiers: [[u8; LANES]; KINDS],
    /// The rows of the closed epochs, by stamp.
    rows: Vec<Sums>,
    /// The epochs by stamp, the open one included.
    epochs: Vec<Epoch>,
    /// The number of rows at which they are merged. It is at most 256, so that a stamp fits a byte.
    most_rows: usize,
    /// Flips at each merge. A record with the other value has a stamp from before the merge.
    era: bool,
    /// For each stamp of the last era: its new stamp, and the stages that were alive at it.
    restamp: Vec<(u8, Holders)>,
    /// Records from this index on may still be of the last era.
    renewed: usize,
}

impl Ages {
    pub(super) fn new(opened: f64) -> Self {
        let epochs = vec![Epoch { alive: Holders::ALL, opened }];
        Self { epochs, renewed: usize::MAX, ..Self::default() }
    }

    /// The bytes on the heap, including the box that holds `self`.
    pub(super) fn heap(&self) -> usize {
        size_of::<Self>() + bytes_of(&self.rows) + bytes_of(&self.epochs) + bytes_of(&self.restamp)
    }

    /// Allows the histogram more rows, for a table of this many records.
    pub(super) fn fit(&mut self, records: usize) {
        self.most_rows = (records / 16).clamp(128, 256).max(self.most_rows);
    }

    /// The stamp of the open epoch.
    pub(super) fn now(&self) -> u16 {
        self.rows.len() as u16
    }

    /// Translates a record of the last era: it gets its new stamp, and loses the stages that had
    /// evicted it before the merge. A record of this era is returned as it is.
    pub(super) fn renew(&self, record: Record) -> Record {
        if record.era == self.era {
            return record;
        }
        let (stamp, alive) = self.restamp[usize::from(record.stamp)];
        let renewed = Record { stamp: stamp.into(), era: self.era, ..record };
        renewed.holding(record.held(alive), record.waiting())
    }

    /// Returns the record with the stamp of the open epoch.
    pub(super) fn stamp(&self, record: Record) -> Record {
        Record { stamp: self.now(), era: self.era, ..record }
    }

    /// The stages that still hold records with this stamp.
    pub(super) fn alive(&self, stamp: u16) -> Holders {
        self.epochs[usize::from(stamp)].alive
    }

    /// The estimator's time at the middle of a stamp's epoch, or at its start if it is still open.
    pub(super) fn time_of(&self, stamp: u16) -> f64 {
        let opened = self.epochs[usize::from(stamp)].opened;
        self.epochs.get(usize::from(stamp) + 1).map_or(opened, |next| (opened + next.opened) / 2.0)
    }

    pub(super) fn totals(&self) -> Sums {
        let mut totals = self.closed;
        add_row(&mut totals, &self.open);
        totals
    }

    pub(super) fn totals_of(&self, kind: usize) -> [u32; LANES] {
        std::array::from_fn(|lane| self.closed[kind][lane].wrapping_add(self.open[kind][lane]))
    }

    /// When the epoch of a stage's oldest record opened. An empty stage gives the open epoch.
    pub(super) fn oldest(&self, kind: usize, lane: usize) -> f64 {
        let is_empty = self.closed[kind][lane] == 0;
        self.epochs[if is_empty { self.rows.len() } else { self.frontiers[kind][lane].into() }]
            .opened
    }

    /// Adds a record's mass to these stages under its stamp, at which they must all be alive.
    pub(super) fn add(&mut self, stages: Holders, stamp: u16, mass: Mass) {
        match self.rows.get_mut(usize::from(stamp)) {
            Some(row) => lanes::add([row, &mut self.closed], stages, mass),
            None => lanes::add([&mut self.open], stages, mass),
        }
    }

    /// Closes the open epoch and opens the next. It also renews a slice of the records, and merges
    /// the rows if the stamps have run out.
    pub(super) fn advance(&mut self, records: &mut Records, opened: f64) {
        add_row(&mut self.closed, &self.open);
        if self.rows.len() == self.rows.capacity() {
            self.rows.reserve_exact((self.rows.len() + 16).min(self.most_rows - self.rows.len()));
        }
        self.rows.push(std::mem::take(&mut self.open));
        // A merge leaves more than a quarter of the stamps free, so slices of this size renew every
        // record before the next merge.
        let merges = self.rows.len() == self.most_rows;
        let slice = if merges { records.len() } else { records.len() * 4 / self.most_rows + 1 };
        for at in self.renewed..records.len().min(self.renewed.saturating_add(slice)) {
            let record = records.get(at);
            if record.era != self.era && records.tag(at).is_some() {
                records.set(at, self.renew(record));
            }
            self.renewed += 1;
        }
        if merges {
            self.merge();
        }
        self.epochs.push(Epoch { alive: Holders::ALL, opened });
    }

    /// Evicts each stage's oldest rows until its total is nearest to its limit. Returns the stages
    /// that lost anything. The open epoch must be empty.
    pub(super) fn trim(&mut self, limits: &Sums) -> Holders {
        let mut trimmed = Holders::default();
        for (kind, limits) in limits.iter().enumerate() {
            // Timers by count and timely admission go by the age of a main part's oldest record. So
            // its frontier must pass empty rows even while it is within its limit.
            let most = if kind < MAIN { limits } else { &[0; LANES] };
            let before = self.closed[kind];
            for lane in lanes::each(lanes::those(|lane| before[lane] > most[lane])) {
                self.trim_one(kind, lane, limits[lane]);
            }
            trimmed.0[kind] = lanes::those(|lane| self.closed[kind][lane] != before[lane]);
        }
        trimmed
    }

    /// Trims one stage. A row goes if it is empty, or if more than half of it is over the limit.
    #[inline(always)]
    fn trim_one(&mut self, kind: usize, lane: usize, limit: u32) {
        let (mut total, mut frontier) = (self.closed[kind][lane], self.frontiers[kind][lane]);
        let first = usize::from(frontier);
        for (row, epoch) in self.rows[first..].iter_mut().zip(&mut self.epochs[first..]) {
            let oldest = row[kind][lane];
            if oldest > 0 && total.saturating_sub(limit) <= oldest / 2 {
                break;
            }
            (total, row[kind][lane]) = (total.wrapping_sub(oldest), 0);
            epoch.alive.0[kind] &= !(1 << lane);
            frontier += 1;
        }
        (self.closed[kind][lane], self.frontiers[kind][lane]) = (total, frontier);
    }

    /// Merges neighbouring rows to free stamps, and begins a new era.
    ///
    /// A row's *share* is the largest fraction that it holds of any stage. Neighbours are merged
    /// while their shares add up to no more than an even part of all the shares.
    #[cold]
    fn merge(&mut self) {
        let scales = self.closed.map(|totals| totals.map(|total| 1.0 / total.max(1) as f32));
        let share = |row: &Sums| {
            let mut largest = [0.0_f32; 8];
            let eights =
                row.as_flattened().chunks_exact(8).zip(scales.as_flattened().chunks_exact(8));
            for (counts, scales) in eights {
                for ((largest, &count), scale) in largest.iter_mut().zip(counts).zip(scales) {
                    let share = count as i32 as f32 * scale;
                    *largest = if share > *largest { share } else { *largest };
                }
            }
            largest.into_iter().fold(0.0, f32::max).min(LARGEST_SHARE)
        };
        let shares: Vec<f32> = self.rows.iter().map(share).collect();
        let most = shares.iter().sum::<f32>() / (MERGED * self.most_rows as f32);

        let mains: [f32; LANES] =
            std::array::from_fn(|lane| self.closed[MAIN..].iter().map(|it| it[lane] as f32).sum());
        let longest = mains.into_iter().fold(0.0, f32::max);
        let too_much = mains.map(|main| (LARGEST_OF_MAIN * main.max(longest / 8.0)) as u32);
        let would_gather = |into: &Sums, row: &Sums| {
            (MAIN..KINDS).any(|kind| {
                let [into, row] = [into, row].map(|it| &it[kind]);
                lanes::those(|lane| row[lane] > 0 && into[lane] + row[lane] > too_much[lane]) != 0
            })
        };
        // How many more rows may be kept apart only because of `would_gather`.
        let mut spare = (SPARE * self.most_rows as f32) as u32;

        self.restamp = self.epochs.iter().map(|epoch| (0, epoch.alive)).collect();
        let (mut last, mut filled) = (0, shares[0]);
        for (stamp, &share) in shares.iter().enumerate().skip(1) {
            let row = self.rows[stamp];
            let is_spared =
                filled + share <= most && spare > 0 && would_gather(&self.rows[last], &row);
            spare -= u32::from(is_spared);
            if filled + share > most || is_spared {
                (last, filled) = (last + 1, share);
                (self.rows[last], self.epochs[last]) = (row, self.epochs[stamp]);
            } else {
                filled += share;
                add_row(&mut self.rows[last], &row);
                // A stage is alive in a merged row if it was in the youngest part.
                self.epochs[last] =
                    Epoch { opened: self.epochs[last].opened, ..self.epochs[stamp] };
            }
            self.restamp[stamp].0 = last as u8;
        }
        self.rows.truncate(last + 1);
        self.epochs.truncate(last + 1);
        for frontier in self.frontiers.as_flattened_mut() {
            *frontier = self.restamp[usize::from(*frontier)].0;
        }
        (self.era, self.renewed) = (!self.era, 0);
    }
}

fn add_row(sums: &mut Sums, row: &Sums) {
    let pairs = sums.as_flattened_mut().iter_mut().zip(row.as_flattened());
    pairs.for_each(|(sum, part)| *sum = sum.wrapping_add(*part));
}
