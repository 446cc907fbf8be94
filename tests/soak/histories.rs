//! Real threads make short runs of calls on a few keys. For each key there must be an order of the
//! calls, true to their times, in which it behaved as a register that may forget.
//!
//! The search is Wing and Gong's. It is a dozen lines for histories this short, where the crates that
//! have it bring dozens more to build.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use checache::Cache;

use crate::{Heap, operations};

const THREADS: u64 = 3;
const CALLS: usize = 7;
const KEYS: u64 = 3;

/// No two writes have the same value.
#[derive(Clone, Copy, Debug)]
enum Effect {
    /// What a call found.
    Read(Option<u64>),
    Remove(Option<u64>),
    Update(Option<u64>, u64),
    Write(Option<u64>),
    /// A loader's value dates from when it began, though the cache gets it later or never.
    Load(u64),
    /// What a loader call got without loading: a hit, or another's value.
    Share(u64),
}

#[derive(Clone, Copy, Debug)]
struct Call {
    key: u64,
    began: u64,
    ended: u64,
    effect: Effect,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Register {
    Empty,
    Loading(u64),
    Holding(u64),
    /// An eviction does not undo an update that has read the value already.
    Forgot(u64),
}

impl Register {
    fn after(self, effect: Effect, forgets: bool) -> Option<Self> {
        let holding = |value: Option<u64>| value.map_or(Self::Empty, Self::Holding);
        let may_seem_empty = forgets || !matches!(self, Self::Holding(_));
        let has = |value| self == Self::Loading(value) || self == Self::Holding(value);
        match effect {
            Effect::Read(Some(value)) => has(value).then_some(Self::Holding(value)),
            Effect::Read(None) => match self {
                Self::Holding(value) => forgets.then_some(Self::Forgot(value)),
                _ => Some(self),
            },
            Effect::Remove(old) => old.map_or(may_seem_empty, has).then_some(Self::Empty),
            Effect::Update(old, new) => {
                let had = |value| has(value) || self == Self::Forgot(value);
                old.map_or(may_seem_empty, had).then_some(Self::Holding(new))
            }
            Effect::Write(new) => Some(holding(new)),
            Effect::Load(value) => may_seem_empty.then_some(Self::Loading(value)),
            Effect::Share(value) => has(value).then_some(self),
        }
    }
}

fn has_order(calls: &[Call], forgets: bool) -> bool {
    let (mut open, mut seen) = (vec![(0_u64, Register::Empty)], HashSet::new());
    while let Some((done, register)) = open.pop() {
        let left = || calls.iter().enumerate().filter(move |(at, _)| done >> at & 1 == 0);
        let Some(first_end) = left().map(|(_, call)| call.ended).min() else { return true };
        let next = left().filter(|(_, call)| call.began < first_end);
        let next =
            next.filter_map(|(at, it)| Some((done | 1 << at, register.after(it.effect, forgets)?)));
        open.extend(next.filter(|&state| seen.insert(state)));
    }
    false
}

fn make_calls(cache: &Cache<u64, u64>, time: &AtomicU64, seed: u64) -> Vec<Call> {
    let (mut random, mut calls) = (fastrand::Rng::with_seed(seed), Vec::new());
    let tick = || time.fetch_add(1, SeqCst);
    for _ in 0..CALLS {
        let (key, began, mut loaded) = (random.u64(..KEYS), tick(), None);
        let mut load = || (loaded = Some(tick()), thread::yield_now(), began).2;
        let of_loader =
            |value| if value == began { Effect::Load(value) } else { Effect::Share(value) };
        let effects = match random.u8(..12) {
            0..3 => vec![(key, Effect::Read(cache.get(&key)))],
            3 => vec![(key, (cache.insert(key, began), Effect::Write(Some(began))).1)],
            4 => vec![(key, Effect::Remove(cache.remove(&key)))],
            5 => {
                let mut old = None;
                cache.update(key, |found| (old = found, thread::yield_now(), Some(began)).2);
                vec![(key, Effect::Update(old, began))]
            }
            6 => (cache.retain(|_, _| true), vec![]).1,
            7 => (cache.clear(), Vec::from_iter((0..KEYS).map(|key| (key, Effect::Write(None))))).1,
            8..10 => vec![(key, of_loader(cache.get_or_insert_with(key, load)))],
            _ => {
                let keys = [key, (key + 1) % KEYS];
                let found =
                    cache.get_or_insert_many(keys, |missing| missing.into_iter().zip([load(); 2]));
                keys.map(|key| (key, of_loader(found[&key]))).into()
            }
        };
        let ended = tick();
        calls.extend(effects.into_iter().map(|(key, effect)| {
            let ended = loaded.filter(|_| matches!(effect, Effect::Load(_))).unwrap_or(ended);
            Call { key, began, ended, effect }
        }));
    }
    calls
}

#[test]
fn each_key_behaves_as_a_register_that_may_forget() {
    let (_alone, mut overlaps) = (Heap::take(), 0);
    for round in 0..operations() / 500 {
        let (capacity, policy) = [(KEYS, "auto"), (1, "lru"), (2, "k-lru:2")][round as usize % 3];
        let builder = Cache::builder().capacity(capacity).fixed_shards(1 + round as usize % 2);
        let cache = builder.policy(policy.parse().unwrap()).build().unwrap();
        let (time, start) = (AtomicU64::new(0), std::sync::Barrier::new(THREADS as usize));
        let run = |thread| (start.wait(), make_calls(&cache, &time, round * THREADS + thread)).1;
        let calls: Vec<Call> = thread::scope(|scope| {
            let threads = Vec::from_iter((0..THREADS).map(|at| scope.spawn(move || run(at))));
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        overlaps += calls.iter().filter(|call| call.ended > call.began + 2).count();
        for key in 0..KEYS {
            let own: Vec<Call> = calls.iter().filter(|call| call.key == key).copied().collect();
            assert!(has_order(&own, capacity < KEYS), "round {round} has no order: {own:#?}");
        }
    }
    assert!(overlaps > 100, "the threads hardly met");
}

#[test]
fn the_search_refuses_a_load_that_outlives_a_later_removal() {
    let call = |began, effect| Call { key: 0, began, ended: began + 1, effect };
    let mut calls =
        [call(0, Effect::Load(7)), call(2, Effect::Write(None)), call(4, Effect::Read(Some(7)))];
    assert!(!has_order(&calls, true));
    calls[0].ended = 9;
    assert!(has_order(&calls, true));
}
