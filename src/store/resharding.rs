//! Keeps the number of shards in step with the number of entries.
//!
//! Each shard evicts by its own order, so together they act as one cache only while each has many entries. More
//! shards let more threads work at once. A cache therefore starts with one shard, which is also all that an unused
//! cache pays for. After its first writes it knows roughly how many entries it will hold, and spreads them over as
//! many shards as suit that length. It does so again if its capacity or its entries' weights change greatly.
//!
//! Entries of uneven weight count as fewer: a shard's load swings with its few heavy ones, however many light ones it has.
//!
//! A change takes every entry out of its shard and puts it into its new one, while other calls on the cache wait. So
//! it is only made while the cache is short. By the time that a cache is long, any number of shards suits its hit ratio.

use std::sync::Arc;

use super::locked::Locked;
use super::memory::Governor;
use super::shards::{ShardLock, Sharding, State, Store, UNUSED_SHARD, shard_number};
use super::unevenness::Moments;
use crate::shard::{Moving, NEVER};
use crate::telemetry::Monitored;

/// A shard's writes from one review to the next, at first and in the long run.
pub(super) const WRITES_PER_REVIEW: u64 = 128;
const WRITES_PER_LATER_REVIEW: u64 = 512;
/// The hits after which a cache that has had few writes gets its shards.
pub(super) const HITS_PER_REVIEW: u64 = 4096;
/// An entry keeps eight bits of its hash to choose a shard by.
const MOST_SHARDS: u64 = 1 << u8::BITS;
/// A shard is to have at least this many entries, or its order would cost hits.
const SHORTEST_SHARD: u64 = 120;
/// In a longer cache a shard is to have at least this many entries for each shard that there is. What many short
/// shards cost in hits is then the same on any machine, since only long caches have more shards on more cores.
const ENTRIES_PER_SHARD_SQUARED: u64 = 16;
/// With this many shards for each core, threads seldom meet.
const SHARDS_PER_CORE: u64 = 8;
/// A long cache gets shards of about this length even on few cores, since their arrays are then quicker to grow.
const LONG_SHARD: u64 = 2048;
/// However uneven the weights, a shard is to have under twice this many entries. One search for victims can then read all
/// of it, and its arrays are in one piece.
const LONGEST_SHARD: u64 = 8192;
/// The most entries that a change moves, which takes a few milliseconds.
const MOST_MOVED: u64 = 20_000;
/// Under a memory budget, a short cache gets the shards for at most this many times its entries.
const FORESIGHT: u64 = 4;

impl Sharding {
    /// The number of shards for a cache of this many entries, whose weights are this uneven: a power of two.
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

/// Whether the short write with this number in a shard with weights is to be followed by a [`review`], which costs more there.
#[inline]
pub(super) fn is_due(write: u64) -> bool {
    write % WRITES_PER_REVIEW == 0
        && (write < WRITES_PER_LATER_REVIEW || write % WRITES_PER_LATER_REVIEW == 0)
}

/// The number of shards to change to, if any. A cache keeps its shards until it is half as long as they need, so
/// that it does not go back and forth.
fn better_count<K, V>(store: &Store<K, V>) -> Option<usize> {
    let status = store.status();
    let (len, most_moved) = (|| status.len(), most_moved(store));
    let (entries, unevenness) = match status.shape().weighted {
        _ if status.monitor().wants_single_shard() => (0, 1.0),
        // With no entries, nothing says how many will fit.
        true if len() == 0 => (0, 1.0),
        true => (status.fill().full_length() as u64, store.unevenness.get()),
        false => (status.budget().capacity(), 1.0),
    };
    // A shard's lock is never freed, so a cache that counts its memory waits for the entries while it still can.
    let can_wait = status.budget().governor().is_some() && len() < most_moved / 2;
    let entries = if can_wait { entries.min(FORESIGHT * len()) } else { entries };
    let [fewest, most] =
        [entries, entries.saturating_mul(2)].map(|it| store.sharding.for_entries(it, unevenness));
    (!(fewest..=most).contains(&store.shards()) && len() <= most_moved).then_some(fewest)
}

/// The most entries that a change may move. They are all set aside at once, which a memory budget must allow for.
fn most_moved<K, V>(store: &Store<K, V>) -> u64 {
    let affordable = |governor: &Governor| governor.scratch() / size_of::<Moving<K, V>>() as u64;
    store.status().budget().governor().map_or(MOST_MOVED, affordable).min(MOST_MOVED)
}

/// Changes the number of shards if another suits the cache better. The caller holds no lock.
#[cold]
pub(crate) fn review<K, V>(store: &Store<K, V>) {
    if !matches!(store.sharding, Sharding::Fixed(_)) {
        adjust(store);
    }
}

/// The work of a [`review`]. A cache with a fixed number of shards gets them by one such call, when it is built.
pub(crate) fn adjust<K, V>(store: &Store<K, V>) {
    let is_long = store.locks()[0].counters().len.get() * store.shards() as u64 > 2 * MOST_MOVED;
    if is_long || Arc::strong_count(&store.walkers) > 1 {
        return;
    }
    let status = &**store.status();
    if status.shape().weighted && store.unevenness.is_due(status) {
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

/// Moves every entry and pending load into this many shards. The caller has the turn. No code of the user's runs.
///
/// Each old shard is emptied and marked as unused, under its lock. A caller that finds it so waits until it is sent
/// to a shard that has its key, and those are complete by then.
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
        number(a.hash()).cmp(&number(b.hash())).then(a.place.total_cmp(&b.place))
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
    let new_shard = || State::new(status.rules(), status.version(), random.u64(), meter);
    store.shards.use_first(count, status.gauges(), new_shard, fill);
    meter.add_for_good(store.shards.heap() - before);
    // A sweep that ran meanwhile has seen none of the entries.
    store.locks().iter().for_each(|lock| store.expiry().expect(lock.counters().next_due()));
}
