//! Keeps the number of shards in step with the number of entries.
//!
//! Each shard evicts by its own order, so the shards act as one cache only while each has many
//! entries. On the other hand, more shards let more threads work at once. A cache therefore starts
//! with one shard, which is also all that an unused cache pays for. After its first writes it knows
//! roughly how many entries it will hold, and spreads them over as many shards as suit that length.
//! It does so again if its capacity or its entries' weights change greatly. The check for this is a
//! [`review`], which writes make now and then.
//!
//! Entries of uneven weight count as fewer entries, because a shard's total weight swings with its
//! few heavy entries, however many light ones it has. See `unevenness`.
//!
//! A change takes every entry out of its shard and puts it into its new one, while other calls on
//! the cache wait. So a change is only made while the cache has few entries. By the time that a
//! cache has many, any number of shards suits its hit ratio.

use std::sync::Arc;

use super::locked::Locked;
use super::memory::Governor;
use super::shards::{ShardLock, ShardState, Sharding, Store, UNUSED_SHARD, shard_number};
use super::unevenness::Moments;
use crate::shard::{Moving, NEVER};
use crate::telemetry::Monitored;

/// A shard's writes from one review to the next.
pub(super) const WRITES_PER_REVIEW: u64 = 128;
/// Replaces [`WRITES_PER_REVIEW`] in a cache with weights, once a shard has had this many writes.
const WRITES_PER_LATER_REVIEW: u64 = 512;
/// The hits from one review to the next in a cache with one shard, so that a cache with few writes
/// also gets its shards.
pub(super) const HITS_PER_REVIEW: u64 = 4096;
/// An entry keeps eight bits of its hash to choose a shard by.
const MOST_SHARDS: u64 = 1 << u8::BITS;
/// A shard should have at least this many entries, or evicting by its own order would cost hits.
const SHORTEST_SHARD: u64 = 120;
/// A cache with `n` shards should have at least this many times `n²` entries. The hits that many
/// short shards cost are then the same on any machine, since only long caches have more shards on
/// more cores.
const ENTRIES_PER_SHARD_SQUARED: u64 = 16;
/// With this many shards for each core, threads seldom want the same shard at once.
const SHARDS_PER_CORE: u64 = 8;
/// A long cache gets shards of about this many entries even on few cores, since the shards' arrays
/// are then quicker to grow.
const LONG_SHARD: u64 = 2048;
/// However uneven the weights, a shard should have under twice this many entries. One search for
/// victims can then read the whole shard, and each of its arrays is in one piece.
const LONGEST_SHARD: u64 = 8192;
/// The most entries that a change moves, which takes a few milliseconds.
const MOST_MOVED: u64 = 20_000;
/// Under a memory budget, a short cache plans its shards for at most this many times the entries
/// that it has so far.
const FORESIGHT: u64 = 4;

impl Sharding {
    /// The number of shards, a power of two, for a cache of this many entries. `unevenness` is 1
    /// for equal weights, and the entries count as `entries / unevenness`.
    fn for_entries(self, entries: u64, unevenness: f64) -> usize {
        let length = (entries as f64 / unevenness) as u64;
        let harmless = (length / SHORTEST_SHARD).min((length / ENTRIES_PER_SHARD_SQUARED).isqrt());
        let harmless = harmless.max(entries / LONGEST_SHARD);
        let most = match self {
            Self::ForCores(cores) => harmless.min(
                (SHARDS_PER_CORE * cores).max(length / LONG_SHARD).max(entries / LONGEST_SHARD),
            ),
            Self::AtMost(shards) => harmless.min(shards as u64),
            Self::Fixed(shards) => shards as u64,
        };
        1 << most.clamp(1, MOST_SHARDS).ilog2()
    }
}

/// Whether a shard's write number `write` must be followed by a [`review`]. An abandoned write has
/// the number 0. A review costs more in a cache with weights, so there reviews get rarer after the
/// first few. Every form of write keeps this schedule, or the forms would change shards at
/// different times.
#[inline]
pub(super) fn is_review_needed<K, V>(store: &Store<K, V>, write: u64) -> bool {
    #[cold]
    fn is_skipped<K, V>(store: &Store<K, V>, write: u64) -> bool {
        let is_later = write > WRITES_PER_LATER_REVIEW && store.status().shape().weighted;
        write == 0 || is_later && write % WRITES_PER_LATER_REVIEW != 0
    }
    write % WRITES_PER_REVIEW == 0 && !is_skipped(store, write)
}

/// The number of shards to change to, if a change is worthwhile and affordable. A cache keeps its
/// shards until it has under half the entries that they need, so that it does not go back and
/// forth.
fn better_count<K, V>(store: &Store<K, V>) -> Option<usize> {
    let status = store.status();
    let (len, most_moved) = (|| status.len(), most_moved(store));
    let (entries, unevenness) = match status.shape().weighted {
        _ if status.monitor().wants_single_shard() => (0, 1.0),
        // With weights and no entries, nothing says how many entries will fit.
        true if len() == 0 => (0, 1.0),
        true => (status.fill().full_length() as u64, store.unevenness.get()),
        false => (status.budget().capacity(), 1.0),
    };
    // A shard's lock is never freed. So a cache with a memory budget waits for its entries to
    // arrive before it makes shards for them, for as long as it could still move them later.
    let can_wait = status.budget().governor().is_some() && len() < most_moved / 2;
    let entries = if can_wait { entries.min(FORESIGHT * len()) } else { entries };
    let [fewest, most] =
        [entries, entries.saturating_mul(2)].map(|it| store.sharding.for_entries(it, unevenness));
    (!(fewest..=most).contains(&store.shards()) && len() <= most_moved).then_some(fewest)
}

/// The most entries that a change may move. All of them are held in one temporary array, which a
/// memory budget must allow for.
fn most_moved<K, V>(store: &Store<K, V>) -> u64 {
    let affordable = |governor: &Governor| governor.scratch() / size_of::<Moving<K, V>>() as u64;
    store.status().budget().governor().map_or(MOST_MOVED, affordable).min(MOST_MOVED)
}

/// Changes the number of shards, if another number suits the cache better. The caller holds no
/// lock.
#[cold]
pub(crate) fn review<K, V>(store: &Store<K, V>) {
    if !matches!(store.sharding, Sharding::Fixed(_)) {
        adjust(store);
    }
}

/// The work of a [`review`]. A cache with a fixed number of shards gets them by one call of this,
/// when it is built.
pub(crate) fn adjust<K, V>(store: &Store<K, V>) {
    let is_long = store.locks()[0].counters().len.get() * store.shards() as u64 > 2 * MOST_MOVED;
    if is_long || Arc::strong_count(&store.walkers) > 1 {
        return;
    }
    let status = &**store.status();
    if status.shape().weighted && store.unevenness.claim_measurement(status) {
        let capacity = status.budget().capacity();
        let moments = store
            .locks()
            .iter()
            .map(|lock| Moments::of(Locked::new(store, lock).charges(), capacity));
        store.unevenness.set(moments);
    }
    if better_count(store).is_none() {
        return;
    }
    status.monitor().resize(status, |setting| {
        let _turn = status.budget().turn();
        if let Some(count) = better_count(store).filter(|_| Arc::strong_count(&store.walkers) == 1)
        {
            status.set_shards(count, setting);
            status.while_moving(|| spread(store, count));
        }
    });
}

/// Moves every entry and pending load into `count` shards. The caller has the budget's turn. No
/// code of the user's runs.
///
/// Each old shard is emptied and marked as unused, under its lock. A caller that locks an unused
/// shard tries again until it reaches the shard of its key. A new shard gets its number, and so
/// accepts keys, only once it has all of its entries.
fn spread<K, V>(store: &Store<K, V>, count: usize) {
    let mut entries = Vec::with_capacity(store.status().len() as usize);
    let (mut loads, mut was_full) = (Vec::new(), false);
    for lock in store.locks() {
        let mut shard = Locked::new(store, lock);
        (shard.state().number, shard.state().shrink_at) = (UNUSED_SHARD, NEVER);
        was_full |= shard.is_full();
        shard.reset().move_out(&mut entries);
        shard.pending().move_out(&mut loads);
        shard.measure();
        shard.tidy();
    }
    let number = |hash| usize::from(shard_number(hash)) % count;
    entries.sort_unstable_by(|a, b| {
        let by_shard = number(a.hash()).cmp(&number(b.hash()));
        by_shard.then(a.place.total_cmp(&b.place)).then(a.sequence.cmp(&b.sequence))
    });
    loads.sort_by_key(|load| number(load.hash));
    let (mut entries, mut loads) = (entries.into_iter().peekable(), loads.into_iter().peekable());
    let fill = |locks: &[ShardLock<K, V>]| {
        for (at, lock) in locks.iter().enumerate() {
            let mut shard = Locked::new(store, lock);
            shard.follow_rules();
            while let Some(entry) = entries.next_if(|entry| number(entry.hash()) == at) {
                shard.move_in(entry);
            }
            while let Some(load) = loads.next_if(|load| number(load.hash) == at) {
                shard.pending().move_in(load);
            }
            was_full.then(|| shard.note_full());
            (shard.state().mask, shard.state().number) = ((count - 1) as u8, at as u16);
            shard.measure();
            shard.tidy();
        }
    };
    let (status, mut random) =
        (store.status(), Locked::new(store, &store.locks()[0]).fork_random());
    let (meter, before) = (status.budget().meter(), store.shards.heap());
    let new_shard = || ShardState::new(status.rules(), status.version(), random.u64(), meter);
    store.shards.use_first(count, status.gauges(), new_shard, fill);
    meter.add_for_good(store.shards.heap() - before);
    // A sweep that ran during the move saw none of the entries, so the next sweep must be scheduled
    // again.
    store
        .locks()
        .iter()
        .for_each(|lock| store.expiry().schedule_sweep(lock.counters().next_sweep()));
}
