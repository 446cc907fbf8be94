//! A shard's tables: a single table while the shard is short, and one for each range of hashes
//! after that.
//!
//! This is extendible hashing. A table's *depth* is the number of top bits that its keys' hashes
//! share. A long table splits in two by the next bit, and two short neighbours join again, so no
//! call rebuilds more than a few thousand entries.

use std::iter::repeat_n;

use super::entry::Entry;
use super::index::Vacancy;
use super::marks::Marks;
use super::slab::Slab;
use super::table::{LONGEST, MOST_BUCKETS, Plan, Resident, Table};
use crate::meter::bytes_of;

/// Two neighbouring tables join when they have no more than this many entries together.
const JOINED: u32 = LONGEST / 8;
/// The greatest depth of a table. In a deeper one, the bits of a hash that an entry keeps would not
/// fill a fingerprint.
const DEEPEST: u32 = 16;

/// The tables of a shard that has several.
struct SplitTables {
    /// The tables, in the order of their ranges of hashes.
    tables: Vec<Table>,
    /// At the index `hash >> shift`, the index in `tables` of that hash's table.
    directory: Vec<u32>,
    shift: u32,
}

impl SplitTables {
    fn new(tables: Vec<Table>) -> Self {
        let deepest = tables.iter().map(Table::depth).fold(1, u32::max);
        let places =
            |(place, table): (u32, &Table)| repeat_n(place, 1 << (deepest - table.depth()));
        let directory = (0..).zip(&tables).flat_map(places).collect();
        Self { tables, directory, shift: u64::BITS - deepest }
    }

    #[inline]
    fn place_of(&self, hash: u64) -> usize {
        self.directory[(hash >> self.shift) as usize] as usize
    }

    /// The lowest hash of the table at this index of `tables`.
    fn start_of(&self, place: usize) -> u64 {
        (self.directory.partition_point(|&it| (it as usize) < place) as u64) << self.shift
    }
}

#[repr(C)]
pub(super) struct Tables {
    /// `None` while the shard has a single table.
    many: Option<Box<SplitTables>>,
    /// Whether some table may be far larger than its entries need.
    sparse: bool,
    /// The shard's single table, or an empty table while `many` is in use.
    one: Table,
}

impl Tables {
    pub(super) fn new() -> Self {
        Self { many: None, one: Table::new(0), sparse: false }
    }

    pub(super) fn heap(&self) -> usize {
        let of_many = |SplitTables { tables, directory, .. }: &SplitTables| {
            let contents: usize = tables.iter().map(Table::heap).sum();
            size_of::<SplitTables>() + bytes_of(tables) + bytes_of(directory) + contents
        };
        self.one.heap() + self.many.as_deref().map_or(0, of_many)
    }

    /// The shard's single table. If the shard has several, this is an empty table in which nothing
    /// is found.
    #[inline]
    pub(super) fn only(&self) -> &Table {
        &self.one
    }

    fn place_of(&self, hash: u64) -> usize {
        self.many.as_ref().map_or(0, |many| many.place_of(hash))
    }

    #[inline(always)]
    pub(super) fn of(&self, hash: u64) -> &Table {
        match &self.many {
            None => &self.one,
            Some(many) => &many.tables[many.place_of(hash)],
        }
    }

    #[inline(always)]
    pub(super) fn of_mut(&mut self, hash: u64) -> &mut Table {
        match &mut self.many {
            None => &mut self.one,
            Some(many) => {
                let at = many.place_of(hash);
                &mut many.tables[at]
            }
        }
    }

    pub(super) fn all(&mut self) -> &mut [Table] {
        self.many.as_mut().map_or(std::slice::from_mut(&mut self.one), |many| &mut many.tables)
    }

    /// The lowest hash of the table after the one that serves `hash`, or `None` if there is no such
    /// table.
    pub(super) fn end_of(&self, hash: u64) -> Option<u64> {
        (hash | u64::MAX >> self.of(hash).depth()).checked_add(1)
    }

    /// Replaces `count` tables, from the index `at` on, with the `new` ones.
    fn replace<const N: usize>(&mut self, at: usize, count: usize, new: [Table; N]) {
        let one = std::mem::replace(&mut self.one, Table::new(0));
        let mut tables = self.many.take().map_or(vec![one], |many| many.tables);
        tables.splice(at..at + count, new);
        tables.shrink_to(2 * tables.len());
        match tables.len() {
            1 => self.one = tables.swap_remove(0),
            _ => self.many = Some(Box::new(SplitTables::new(tables))),
        }
    }

    /// Rebuilds the table of `hash` with this many buckets, or splits it if it would be too large.
    /// A table that cannot split does not grow beyond [`MOST_BUCKETS`] unless its entries need
    /// that.
    #[cold]
    pub(super) fn resize<K, V>(
        &mut self,
        hash: u64,
        buckets: usize,
        slab: &Slab<K, V>,
        plan: &Plan,
    ) {
        let table = self.of(hash);
        // Keys with equal hashes all go to one table, and no split would part them. So a table
        // splits only if the shard has enough entries for tables of that depth.
        let may_split = table.depth() < DEEPEST && slab.len() >> table.depth() > 2 * JOINED;
        if !may_split && buckets > MOST_BUCKETS && !table.is_tight() {
            return;
        }
        let mut residents = table.residents(slab);
        if may_split && (table.len() > LONGEST || buckets > MOST_BUCKETS) {
            let (buckets, depth, bit) =
                (buckets / 2 + 1, table.depth() + 1, 1 << (63 - table.depth()));
            let high: Vec<Resident> =
                residents.iter().filter(|it| it.hash & bit != 0).copied().collect();
            residents.retain(|resident| resident.hash & bit == 0);
            let half = |residents, side| {
                table.rebuilt(buckets, depth, residents, |it| it & bit == side, plan)
            };
            let halves = [half(&residents, 0), half(&high, bit)];
            self.replace(self.place_of(hash), 1, halves);
        } else {
            *self.of_mut(hash) = table.rebuilt(buckets, table.depth(), &residents, |_| true, plan);
        }
    }

    /// Adds the record of a newcomer in `slot`, after removing that of any victim which had the
    /// slot. Returns the newcomer's marks, and whether its table needs upkeep because its epoch is
    /// over or it must grow.
    #[inline(always)]
    pub(super) fn enter<K, V>(
        &mut self,
        vacancy: &Vacancy,
        slot: u32,
        victim: Option<&Entry<K, V>>,
    ) -> (Marks, bool) {
        if let Some(victim) = victim {
            self.of_mut(victim.hash()).leave(victim.hash(), slot, victim.marks());
        }
        let table = self.of_mut(vacancy.hash);
        let marks = table.enter(vacancy, slot);
        (marks, vacancy.pointer().is_none() && table.step() || table.is_tight())
    }

    /// Removes an entry's record as [`Table::leave`] does, and notes if that leaves its table
    /// sparse.
    #[inline]
    pub(super) fn leave(&mut self, hash: u64, slot: u32, marks: Marks) {
        let table = self.of_mut(hash);
        table.leave(hash, slot, marks);
        if table.is_sparse() {
            self.sparse = true;
        }
    }

    /// A short form of [`Self::leave`] for a record that is the first match in its home bucket.
    /// Returns false, and changes nothing, for any other record.
    #[inline(always)]
    pub(super) fn try_leave(&mut self, hash: u64, slot: u32, marks: Marks) -> bool {
        let table = self.of_mut(hash);
        let has_left = table.try_leave(hash, slot, marks);
        if has_left && table.is_sparse() {
            self.sparse = true;
        }
        has_left
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.sparse
    }

    /// Shrinks one sparse table, and joins it to its neighbour for as long as both are short. A
    /// join empties the meta-caches of both tables.
    #[cold]
    pub(super) fn shrink<K, V>(&mut self, slab: &mut Slab<K, V>, plan: &Plan) {
        let Some(at) = self.all().iter().position(Table::is_sparse) else {
            self.sparse = false;
            return;
        };
        let hash = self.many.as_ref().map_or(0, |many| many.start_of(at));
        let table = self.of(hash);
        let buckets = table.planned_size(plan).min(table.index().buckets());
        *self.of_mut(hash) =
            table.rebuilt(buckets, table.depth(), &table.residents(slab), |_| true, plan);
        while let Some(depth) = self.of(hash).depth().checked_sub(1) {
            let other = hash ^ 1 << (63 - depth);
            let pair = [self.of(hash), self.of(other)];
            if pair[1].depth() != depth + 1 || pair[0].len() + pair[1].len() > JOINED {
                break;
            }
            let mut residents = pair.map(|table| table.residents(slab)).concat();
            for resident in &mut residents {
                resident.marks = Marks::default();
                slab.get_mut(resident.slot).set_marks(resident.marks);
            }
            let at = self.place_of(hash.min(other));
            self.replace(at, 2, [Table::new(depth).rebuilt(1, depth, &residents, |_| false, plan)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_finds_its_table_however_deep_that_is() {
        // Each table has half of the hashes that are left.
        let many = SplitTables::new((1..=DEEPEST).chain([DEEPEST]).map(Table::new).collect());
        for ones in 0..=DEEPEST {
            let first = !(u64::MAX >> ones);
            let last = first | u64::MAX >> DEEPEST.min(ones + 1);
            assert_eq!([first, last].map(|hash| many.place_of(hash)), [ones as usize; 2]);
        }
    }
}
