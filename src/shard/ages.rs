//! The LRU order of a table's meta-caches, kept without lists.
//!
//! A *stage* is one meta-cache of k-LRU, and every stage orders its keys by their last request. So
//! a key's record needs only a bit for each stage and one coarse time, its *stamp*: the number of
//! the *epoch*, a run of misses, in which that request came.
//!
//! [`Ages`] keeps a histogram with a *row* for each stamp, which counts that stamp's records in
//! each stage. A stage holds the records that have its bit and a stamp no older than its
//! *frontier*. A stage that outgrows its limit moves its frontier past its oldest rows, which
//! evicts their records without touching them. The frontier's age is the stage's characteristic
//! time.
//!
//! ```text
//! stamp      0    1    2    3    4 (the open epoch)
//! stage 1    0    0  [ 9   12    5 ]    frontier 2, holds 26 records
//! stage 2    0  [ 7    6    8    3 ]    frontier 1, holds 24 records
//! ```
//!
//! A stamp is one byte, and stamps only rise. When they run out, neighbouring rows with few records
//! merge, and the table rewrites the stamps of all its records.

use super::marks::{Marks, STAGES};
use crate::meter::bytes_of;
use crate::policy::Setting;
use crate::sync::Vector;

const STAMPS: usize = 256;
/// The rows that a new histogram allocates. In a new table each miss opens a row.
const FIRST_ROWS: usize = 12;
/// A merged row holds up to this many times the mean row's share of a stage. So at most about
/// `2 / MERGED` of the rows remain after a merge.
const MERGED: f32 = 3.2;
/// In a merge, a row counts as at most this fraction of a stage. Otherwise the rows of a tiny stage
/// would raise the mean share, and make the rows of the other stages coarser.
const LARGEST_SHARE: f32 = 1.0 / 48.0;

/// For each set of stages, the row that counts one record in each of those stages.
const ONES: &[Vector; 128] = &{
    let (mut table, mut stages) = ([Vector::new([0; 8]); 128], 0);
    while stages < 128 {
        let (mut ones, mut stage) = ([0; 8], 0);
        while stage < 8 {
            ones[stage] = stages >> stage & 1;
            stage += 1;
        }
        table[stages as usize] = Vector::new(ones);
        stages += 1;
    }
    table
};

#[inline]
fn ones(stages: u8) -> Vector {
    ONES[usize::from(stages & STAGES)]
}

/// The histogram. Its counts fit 16 bits, since a table has fewer than 2^16 ways.
#[repr(C)]
pub(super) struct Ages {
    /// By stage, the records added in the open epoch. They are added to its row when it closes, so
    /// that most requests write to no row.
    added: Vector,
    /// For each stage, the oldest stamp that it holds.
    frontiers: [u16; 8],
    /// The stamp of the open epoch.
    now: u8,
    /// The number of stages in use.
    stages: u8,
    /// The rows before this stamp are empty.
    oldest: u8,
    /// By stamp, the number of records in each stage. The last row is that of the open epoch.
    rows: Vec<Vector>,
    /// By stamp, the time at which its epoch began: the low 32 bits of the shard's logical clock.
    starts: Vec<u32>,
}

/// Translates marks after a merge. For each old stamp it has the new stamp, and the stages that
/// still held records of the old one.
pub(super) struct Restamp([Marks; STAMPS]);

impl Restamp {
    #[inline]
    pub(super) fn apply(&self, old: Marks) -> Marks {
        self.0[usize::from(old.stamp())].within(old.stages())
    }
}

impl Ages {
    pub(super) fn new() -> Self {
        let (mut rows, mut starts) =
            (Vec::with_capacity(FIRST_ROWS), Vec::with_capacity(FIRST_ROWS));
        rows.push(ones(0));
        starts.push(0);
        Self { added: ones(0), frontiers: [0; 8], now: 0, stages: 0, oldest: 0, rows, starts }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of(&self.rows) + bytes_of(&self.starts)
    }

    /// A histogram with the same epochs and frontiers, and no records.
    pub(super) fn emptied(&self) -> Self {
        let (rows, starts) = (vec![ones(0); self.rows.len()], self.starts.clone());
        Self { added: ones(0), oldest: 0, rows, starts, ..*self }
    }

    #[inline]
    pub(super) fn now(&self) -> u8 {
        self.now
    }

    #[inline]
    pub(super) fn first_frontier(&self) -> u8 {
        self.frontiers[0] as u8
    }

    /// The frontiers of the stages in use after the first.
    pub(super) fn later_frontiers(&self) -> &[u16] {
        &self.frontiers[1..self.stages.max(1).into()]
    }

    pub(super) fn use_stages(&mut self, stages: u8) {
        self.stages = stages;
    }

    /// The stages that still hold a record with these marks: those whose bit it has, and whose
    /// frontier has not passed its stamp.
    #[inline]
    pub(super) fn held(&self, marks: Marks) -> u8 {
        let passed = Vector::splat(marks.stamp().into()) - Vector::new(self.frontiers);
        marks.stages() & STAGES & !(Vector::signs([passed; 2]) as u8)
    }

    /// The number of records in each stage.
    pub(super) fn totals(&self) -> [u16; 8] {
        self.rows[self.oldest.into()..].iter().fold(self.added, |sum, &row| sum + row).numbers()
    }

    /// Counts a record in these stages under the current stamp, and returns its marks.
    #[inline]
    pub(super) fn add(&mut self, stages: u8) -> Marks {
        self.added = self.added + ones(stages);
        Marks::new(stages, self.now())
    }

    /// Counts a record under its stamp, in the stages that still hold it.
    #[inline]
    pub(super) fn add_at(&mut self, marks: Marks) {
        let held = self.held(marks);
        if let Some(row) = self.rows.get_mut(usize::from(marks.stamp())) {
            *row = *row + ones(held);
        }
    }

    /// Takes a record out of the counts, and returns the stages that held it.
    #[inline]
    pub(super) fn remove(&mut self, marks: Marks) -> u8 {
        let held = self.held(marks);
        // The row may not exist, since a pointer that is in no stage keeps its old stamp when rows
        // merge.
        if let Some(row) = self.rows.get_mut(usize::from(marks.stamp())) {
            *row = *row - ones(held);
        }
        held
    }

    /// Whether rows must [merge](Self::merge) before the next epoch. The histogram may have from 64
    /// to 256 rows, the more the more `records` its table is sized for.
    pub(super) fn is_out_of_stamps(&self, records: usize) -> bool {
        self.rows.len() >= (records * 3 / 4).next_power_of_two().clamp(64, STAMPS)
    }

    fn close_row(&mut self) {
        let open = self.rows.last_mut().expect("an epoch is open");
        *open = *open + std::mem::replace(&mut self.added, ones(0));
    }

    /// Closes the open epoch, and opens the next at this time on the shard's clock.
    pub(super) fn advance(&mut self, time: u64) {
        self.close_row();
        self.now = self.rows.len() as u8;
        while self.rows.get(usize::from(self.oldest)).is_some_and(|row| row.numbers() == [0; 8]) {
            self.oldest += 1;
        }
        self.rows.push(ones(0));
        self.starts.push(time as u32);
    }

    /// The oldest stamp that a stage holds and that is *timely*: its epoch began no longer ago than
    /// [`Setting::TIMELY`] times `now - oldest`. `oldest` is the due time of the main part's next
    /// victim. The result is never later than the open epoch.
    pub(super) fn first_timely(&self, stage: usize, oldest: u64, now: u64) -> u8 {
        let longest = (Setting::TIMELY * now.saturating_sub(oldest) as i64 as f64) as u32;
        let is_late = |&&start: &&u32| (now as u32).wrapping_sub(start) > longest;
        let held = usize::from(self.frontiers[stage]);
        (held + self.starts[held..].iter().take_while(is_late).count()).min(self.now.into()) as u8
    }

    /// Evicts a stage's oldest rows: all before the stamp `first`, and more until about `excess`
    /// records have gone in all. The open epoch must have no records yet.
    pub(super) fn trim(&mut self, stage: usize, first: u8, mut excess: i32) {
        let (only, open) = (ones(0) - ones(1 << stage), self.now().into());
        let frontier = &mut self.frontiers[stage];
        while *frontier < open {
            let row = &mut self.rows[usize::from(*frontier)];
            let oldest = i32::from(row.numbers()[stage]);
            if excess <= oldest / 2 && *frontier >= first.into() {
                break;
            }
            (*row, excess) = (only.not_and(*row), excess - oldest);
            *frontier += 1;
        }
    }

    /// Evicts the records before this stamp from all stages in use, which then share one frontier.
    /// This neither reads nor updates the counts, so it works while they are out of date.
    pub(super) fn keep_from(&mut self, stamp: u8) {
        let first = self.first_frontier().max(stamp);
        self.frontiers = [self.now.into(); 8];
        self.frontiers[..self.stages.into()].fill(first.into());
    }

    /// Merges neighbouring rows to free stamps. The caller must apply the result to the marks of
    /// all its records, and then call [`Self::advance`].
    pub(super) fn merge(&mut self) -> Restamp {
        self.close_row();
        let scales = self.totals().map(|total| 1.0 / f32::from(total.max(1)));
        let share = |row: &Vector| {
            let shares = row.numbers().into_iter().zip(scales).map(|(n, by)| f32::from(n) * by);
            shares.fold(0.0, |most, it| if it > most { it } else { most }).min(LARGEST_SHARE)
        };
        let shares: Vec<f32> = self.rows.iter().map(share).collect();
        let most = shares.iter().sum::<f32>() * MERGED / shares.len() as f32;

        let (mut restamp, mut last, mut filled) = (Restamp([Marks::default(); STAMPS]), 0, 0.0);
        for (stamp, &share) in shares.iter().enumerate() {
            let row = std::mem::replace(&mut self.rows[stamp], Vector::splat(0));
            if stamp > 0 && filled + share > most {
                (last, filled) = (last + 1, 0.0);
                self.starts[last] = self.starts[stamp];
            }
            (self.rows[last], filled) = (self.rows[last] + row, filled + share);
            let held = self.held(Marks::new(STAGES, stamp as u8));
            restamp.0[stamp] = Marks::new(held | !STAGES, last as u8);
        }
        self.oldest = 0;
        self.rows.truncate(last + 1);
        self.starts.truncate(last + 1);
        self.rows.shrink_to(shares.len());
        self.starts.shrink_to(shares.len());
        // No frontier has passed the row that was just closed, so each has a new stamp in
        // `restamp`.
        self.frontiers = self.frontiers.map(|stamp| restamp.0[usize::from(stamp)].stamp().into());
        restamp
    }
}
