//! A shard's tables: one while it is short, and one for each range of hashes after that.
//!
//! This is extendible hashing. A long table splits in two by the next bit of the hash, and two short
//! neighbours join again, so no call rebuilds more than a few thousand entries.

use std::iter::repeat_n;

use super::entry::Entry;
use super::index::Vacancy;
use super::marks::Marks;
use super::slab::Slab;
use super::table::{LONGEST, MOST_BUCKETS, Member, Plan, Table};
use crate::meter::bytes_of;

/// Two tables join when they have no more together.
const JOINED: u32 = LONGEST / 8;
/// Beyond this, the bits of a hash that an entry keeps would not fill a fingerprint.
const DEEPEST: u32 = 16;

/// The tables of a shard that has several.
struct Many {
    /// In the order of their hashes.
    tables: Vec<Table>,
    /// By the bits of a hash from `shift` up, its table's place.
    directory: Vec<u32>,
    shift: u32,
}

impl Many {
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

    /// The first hash of the table in a place.
    fn start_of(&self, place: usize) -> u64 {
        (self.directory.partition_point(|&it| (it as usize) < place) as u64) << self.shift
    }
}

#[repr(C)]
pub(super) struct Tables {
    many: Option<Box<Many>>,
    /// Whether some table may be far larger than its entries need.
    sparse: bool,
    one: Table,
}

impl Tables {
    pub(super) fn new() -> Self {
        Self { many: None, one: Table::new(0), sparse: false }
    }

    pub(super) fn heap(&self) -> usize {
        let of_many = |Many { tables, directory, .. }: &Many| {
            let contents: usize = tables.iter().map(Table::heap).sum();
            size_of::<Many>() + bytes_of(tables) + bytes_of(directory) + contents
        };
        self.one.heap() + self.many.as_deref().map_or(0, of_many)
    }

    /// The one table, or an empty one if there are several.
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

    /// The first hash after those of this one's table.
    pub(super) fn end_of(&self, hash: u64) -> Option<u64> {
        (hash | u64::MAX >> self.of(hash).depth()).checked_add(1)
    }

    /// Puts tables in the place of `count` from `at` on.
    fn replace<const N: usize>(&mut self, at: usize, count: usize, new: [Table; N]) {
        let one = std::mem::replace(&mut self.one, Table::new(0));
        let mut tables = self.many.take().map_or(vec![one], |many| many.tables);
        tables.splice(at..at + count, new);
        tables.shrink_to(2 * tables.len());
        match tables.len() {
            1 => self.one = tables.swap_remove(0),
            _ => self.many = Some(Box::new(Many::new(tables))),
        }
    }

    /// Gives a hash's table this many buckets, or splits it.
    #[cold]
    pub(super) fn resize<K, V>(
        &mut self,
        hash: u64,
        buckets: usize,
        slab: &Slab<K, V>,
        plan: &Plan,
    ) {
        let table = self.of(hash);
        // Keys that share their hash fill one table, and no split would part them.
        let may_split = table.depth() < DEEPEST && slab.len() >> table.depth() > 2 * JOINED;
        if !may_split && buckets > MOST_BUCKETS && !table.is_tight() {
            return;
        }
        let mut members = table.members(slab);
        if may_split && (table.len() > LONGEST || buckets > MOST_BUCKETS) {
            let (buckets, depth, bit) =
                (buckets / 2 + 1, table.depth() + 1, 1 << (63 - table.depth()));
            let high: Vec<Member> =
                members.iter().filter(|it| it.hash & bit != 0).copied().collect();
            members.retain(|member| member.hash & bit == 0);
            let half =
                |members, side| table.rebuilt(buckets, depth, members, |it| it & bit == side, plan);
            let halves = [half(&members, 0), half(&high, bit)];
            self.replace(self.place_of(hash), 1, halves);
        } else {
            *self.of_mut(hash) = table.rebuilt(buckets, table.depth(), &members, |_| true, plan);
        }
    }

    /// Gives a slot's record to a newcomer, in place of any victim. Returns its marks, and whether its
    /// table needs upkeep.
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

    /// Takes an entry's record out, and leaves a pointer.
    #[inline]
    pub(super) fn leave(&mut self, hash: u64, slot: u32, marks: Marks) {
        let table = self.of_mut(hash);
        table.leave(hash, slot, marks);
        if table.is_sparse() {
            self.sparse = true;
        }
    }

    /// The same, if the record is in the first place to look. Returns whether it was.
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

    /// Shrinks one sparse table, or joins it to its neighbour, which forgets their meta-caches.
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
            table.rebuilt(buckets, table.depth(), &table.members(slab), |_| true, plan);
        while let Some(depth) = self.of(hash).depth().checked_sub(1) {
            let other = hash ^ 1 << (63 - depth);
            let pair = [self.of(hash), self.of(other)];
            if pair[1].depth() != depth + 1 || pair[0].len() + pair[1].len() > JOINED {
                break;
            }
            let mut members = pair.map(|table| table.members(slab)).concat();
            for member in &mut members {
                member.marks = Marks::default();
                slab.get_mut(member.slot).set_marks(member.marks);
            }
            let at = self.place_of(hash.min(other));
            self.replace(at, 2, [Table::new(depth).rebuilt(1, depth, &members, |_| false, plan)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_finds_its_table_however_deep_that_is() {
        // Each table has half of the hashes that are left.
        let many = Many::new((1..=DEEPEST).chain([DEEPEST]).map(Table::new).collect());
        for ones in 0..=DEEPEST {
            let first = !(u64::MAX >> ones);
            let last = first | u64::MAX >> DEEPEST.min(ones + 1);
            assert_eq!([first, last].map(|hash| many.place_of(hash)), [ones as usize; 2]);
        }
    }
}
