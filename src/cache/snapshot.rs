//! Warm starts: a cache's entries and setting, taken out and put back.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::Cache;
use crate::policy::Setting;
use crate::shard::{Deadline, NEVER, Part, Shard, charge};
use crate::store::{Admission, Shortening, Store, Write, lookup, nanoseconds};

#[cfg(feature = "serde")]
mod stored;

/// Beside an entry's stages: its write named its time to live. No stage has this bit, so a reader
/// that does not know it leaves it out.
const CHOSEN: u8 = 0x80;

/// An entry. Its times are the nanoseconds that were left.
#[derive(Clone)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
struct Record<K, V> {
    key: K,
    value: V,
    /// Also set for an entry that has been requested only once, under timers by count with no window.
    in_window: bool,
    /// The meta-caches that held its key, as bits, and [`CHOSEN`].
    stages: u8,
    /// 0 if it is not known.
    cost: f32,
    to_live: Option<u64>,
    to_idle: Option<u64>,
    to_refresh: Option<u64>,
}

/// A cache's entries, with their order, stage and remaining life, and its setting. See
/// [`Cache::snapshot`].
///
/// With the feature `serde` it can be stored in any of serde's formats. Later releases read what
/// this one stores.
#[derive(Clone)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Snapshot<K, V> {
    #[cfg(feature = "serde")]
    version: stored::Version,
    #[cfg_attr(feature = "serde", serde(with = "stored::setting"))]
    setting: Setting,
    /// In nanoseconds since 1970, unless the cache had a manual clock.
    taken: Option<u64>,
    /// The next victim comes first.
    entries: Vec<Record<K, V>>,
}

impl<K, V> Snapshot<K, V> {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether [`len`](Self::len) is 0.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

/// Shows none of the keys or values.
impl<K, V> fmt::Debug for Snapshot<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let setting = self.setting.to_string();
        f.debug_struct("Snapshot").field("len", &self.len()).field("setting", &setting).finish()
    }
}

/// What `copy` makes of each entry, the next victim first. Shards are merged by relative rank.
pub(crate) fn in_order<K, V, T>(
    store: &Store<K, V>,
    copy: impl Fn(&Shard<K, V>, u32) -> Option<T>,
) -> Vec<T> {
    let mut ranked = Vec::with_capacity(store.status().len() as usize);
    let _shards = store.hold_shards();
    for at in 0..store.shards() {
        let shard = store.read_at(at);
        for part in [Part::Window, Part::Main] {
            let slots = shard.in_order(part);
            let rank = |index| f64::from(part as u8) + (index as f64 + 0.5) / slots.len() as f64;
            ranked.extend(
                slots
                    .iter()
                    .enumerate()
                    .filter_map(|(index, &slot)| Some((rank(index), copy(&shard, slot)?))),
            );
        }
    }
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    ranked.into_iter().map(|(_, copy)| copy).collect()
}

/// What the policy knew of a key when its snapshot was taken.
struct Past {
    stages: u8,
    /// See [`Shard::is_on_trial`](crate::shard::Shard::is_on_trial).
    is_on_trial: bool,
}

/// Places a write that gives way to any value or load that its key has, since those are newer.
fn place<K: Eq, V>(
    store: &Store<K, V>,
    mut write: Write<K, V>,
    Past { stages, is_on_trial }: Past,
) -> bool {
    let (hash, mut shard) = (write.hash(), write.lock(store));
    let admission = write.apply(&mut shard, |shard, write| {
        let is_free = lookup::peek(store, shard, hash, write.key()).is_none()
            && !shard.pending().is_held(hash, write.key(), None);
        if is_free {
            shard.pending().cancel_jobs(hash, write.key());
        }
        is_free
    });
    if admission.is_none() {
        write.refuse(store);
    }
    let is_stored = admission.is_some_and(Admission::is_stored);
    if let Some(slot) = shard.find_hash(hash).filter(|_| is_stored) {
        shard.set_stages(slot, stages, is_on_trial);
    }
    drop(shard);
    write.finish(store);
    is_stored
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Copies the entries, for a cache that is to start warm. It locks one shard at a time.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// (0..100).for_each(|n| _ = cache.insert(n, n * n));
    ///
    /// let smaller = checache::Cache::new(10);
    /// assert_eq!(smaller.restore(cache.snapshot()), 10);
    /// ```
    pub fn snapshot(&self) -> Snapshot<K, V>
    where
        K: Clone,
        V: Clone,
    {
        let (now, taken) = (self.store.now(), self.status().clock().date().map(nanoseconds));
        let idles = self.store.expiry().lifetimes().to_idle != NEVER;
        let left = |time: u64| (time != NEVER).then(|| time.saturating_sub(now));
        let entries = in_order(&self.store, |shard, slot| {
            let (entry, deadline) = (shard.entry(slot), shard.deadline(slot));
            (!shard.is_expired(slot, now)).then(|| Record {
                key: entry.key.clone(),
                value: entry.value.clone(),
                in_window: shard.is_on_trial(slot),
                stages: shard.stages_of(slot) | (CHOSEN * u8::from(deadline.chosen.is_some())),
                cost: shard.cost_of(slot).unwrap_or(0.0),
                to_live: left(if idles { deadline.latest } else { deadline.expiry }),
                to_idle: left(deadline.expiry).filter(|_| idles),
                to_refresh: left(deadline.refresh),
            })
        });
        Snapshot {
            #[cfg(feature = "serde")]
            version: stored::Version,
            setting: self.monitor().setting(),
            taken,
            entries,
        }
    }

    /// Fills the free room from a snapshot, and returns how many entries it took. If not all fit, it
    /// takes those that would have been evicted last. A policy that tunes goes on from the
    /// snapshot's setting. In a pool, the room up to the cache's floor counts as free.
    ///
    /// A key that the cache has keeps its value. The time since the snapshot counts against each
    /// entry's life, unless either cache has a manual clock. No entry lives longer than this cache
    /// would let a new one, unless its life was named by [`insert_with_ttl`](Self::insert_with_ttl).
    pub fn restore(&self, snapshot: Snapshot<K, V>) -> usize {
        let (store, budget) = (self.store(), self.status().budget());
        self.monitor().resume(self.status(), snapshot.setting);
        let dates = self.status().clock().date().map(nanoseconds).zip(snapshot.taken);
        let passed = dates.map_or(0, |(today, taken)| today.saturating_sub(taken));
        let mut room = match budget.loan() {
            Some(loan) => loan.lender.available_room(),
            None => budget.capacity().saturating_sub(budget.used()),
        };
        let mut chosen = Vec::new();
        for record in snapshot.entries.into_iter().rev() {
            let past = Past { stages: record.stages, is_on_trial: record.in_window };
            if room == 0 || !self.is_wanted(&record, passed) {
                store.listener().refuse(record.key, record.value);
                continue;
            }
            let mut write = self.revive(record, passed);
            if let Some(left) = room.checked_sub(charge(write.metadata.weight)) {
                room = left;
                chosen.push((write, past));
            } else {
                write.refuse(store);
                write.finish(store);
            }
        }
        chosen.into_iter().rev().map(|(write, past)| usize::from(place(store, write, past))).sum()
    }

    /// Whether a record is still alive after this many nanoseconds, and its key still missing.
    fn is_wanted(&self, record: &Record<K, V>, passed: u64) -> bool {
        [record.to_live, record.to_idle].into_iter().flatten().all(|left| left > passed)
            && !self.contains_key(&record.key)
    }

    /// The write of a record, after this many nanoseconds.
    fn revive(&self, record: Record<K, V>, passed: u64) -> Write<K, V> {
        let [to_live, to_idle, to_refresh] = [record.to_live, record.to_idle, record.to_refresh]
            .map(|left| left.map(|left| left.saturating_sub(passed)));
        let mut write = Write::new(self.hash(&record.key), Some(record.key), record.value);
        if to_live.is_some() {
            self.store.start_expiring();
        }
        let chosen = Duration::from_nanos(to_live.unwrap_or(NEVER));
        let chosen = (record.stages & CHOSEN != 0).then_some(chosen);
        // What is left of a life has had its jitter. A life that starts here has not.
        let starts_here = to_live.is_none() && to_refresh.is_none();
        let shortening =
            if starts_here { self.store.shortening(write.hash()) } else { Shortening::NONE };
        write.prepare_with(&self.store, chosen, shortening);
        write.force_into(if record.in_window { Part::Window } else { Part::Main });
        let (metadata, own) = (&mut write.metadata, self.store.expiry().lifetimes());
        if metadata.cost == 0.0 && record.cost.is_finite() {
            metadata.cost = record.cost;
        }
        let (now, Deadline { expiry, latest, refresh, .. }) =
            (metadata.now, &mut metadata.deadline);
        let limit = |time: &mut u64, left: Option<u64>| {
            *time = now.saturating_add(left.unwrap_or(NEVER)).min(*time);
        };
        limit(expiry, to_live);
        if own.to_idle != NEVER {
            limit(expiry, to_idle);
            limit(latest, to_live);
        }
        if own.to_refresh != NEVER {
            limit(refresh, to_refresh);
        }
        write
    }
}
