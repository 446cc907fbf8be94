//! Any sequence of calls, checked after each step against a plain list of entries.
//!
//! The reference does not choose for the policy. It hears of each departure from the listener and
//! checks that the promises allowed it. Under LRU and FIFO in one small shard it knows the victim
//! too. The property tests and the `operations` fuzzer both feed it bytes.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use checache::{Admission, Cache, Cause, Entry as Found, ManualClock};

pub const POLICIES: [&str; 13] = [
    "lru",
    "fifo",
    "auto",
    "auto:k",
    "auto:q",
    "random",
    "q-lru:0.3",
    "k-lru:2",
    "k-lru:8",
    "k-random:2",
    "k-lru:2:window=0.15:history=3:merge-bursts",
    "k-lru:3:q=0.5:window=0.9:history=0.1",
    "lru:gamma=1.5:boost=2",
];
const CAPACITIES: [u64; 12] = [5, 0, 1, 2, 12, 30, 60, 90, 150, 1000, 1 << 63, u64::MAX];
const WEIGHTS: [u64; 12] = [1, 0, 1, 2, 2, 3, 5, 10, 60, 900, 1 << 63, u64::MAX];
/// From this length on, a victim is only among the oldest.
const EXACT_BELOW: usize = 112;
const NEVER: u64 = u64::MAX;

fn pick<T: Copy>(choices: &[T], byte: u8) -> T {
    choices[usize::from(byte) % choices.len()]
}

/// How a cache is built. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    policy: &'static str,
    capacity: u64,
    shards: usize,
    weighted: bool,
    to_live: Option<u64>,
    to_idle: Option<u64>,
    to_refresh: Option<u64>,
    pins: bool,
    costs: bool,
    /// The bits of a key that its hash depends on.
    hashed: u8,
    seed: u8,
}

impl From<[u8; 8]> for Setup {
    fn from(bytes: [u8; 8]) -> Self {
        Self {
            policy: pick(&POLICIES, bytes[0]),
            capacity: pick(&CAPACITIES, bytes[1]),
            shards: pick(&[1, 1, 2, 7], bytes[2]),
            weighted: pick(&[false, true], bytes[3]),
            to_live: pick(&[None, None, Some(6)], bytes[4]),
            to_idle: pick(&[None, None, Some(3)], bytes[5]),
            to_refresh: pick(&[None, None, Some(2)], bytes[4] / 3),
            pins: pick(&[false, false, false, true], bytes[3] / 2),
            costs: pick(&[false, false, true], bytes[5] / 3),
            hashed: pick(&[u8::MAX, u8::MAX, 3, 0], bytes[6]),
            seed: bytes[7],
        }
    }
}

/// A call. Writes have a key and a weight.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Get(u8),
    Peek(u8),
    Insert(u8, u64),
    InsertWithTtl(u8, u64, u64),
    ForceInsert(u8, u64),
    Load(u8, Option<u64>),
    /// Fills the guard, or drops it.
    Entry(u8, Option<u64>),
    /// Asks for this many keys at once. The loader finds only the first that it is given.
    Many(u8, u8, u64),
    /// Takes a snapshot, clears the cache and restores it.
    Restart,
    /// Loads this many keys in a row.
    Scan(u8, u8),
    Update(u8, Option<u64>),
    Remove(u8),
    /// Removes the keys below this.
    Retain(u8),
    Clear,
    Advance(u64),
    Maintain,
    SetCapacity(u64),
    SetPolicy(&'static str),
}

impl From<[u8; 3]> for Call {
    fn from([kind, first, second]: [u8; 3]) -> Self {
        // Half of the calls go to a few keys.
        let key = if first < 128 { first % 8 } else { first - 128 };
        let weight = pick(&WEIGHTS, second);
        match kind {
            0..50 => Self::Get(key),
            50..55 => Self::Peek(key),
            55..100 => Self::Insert(key, weight),
            100..110 => Self::InsertWithTtl(key, weight, u64::from(second / 32)),
            110..125 => Self::ForceInsert(key, weight),
            125..135 => Self::Entry(key, (second < 200).then_some(weight)),
            135..143 => Self::Many(key, second / 32, weight),
            143..145 => Self::Restart,
            145..185 => Self::Load(key, (second < 240).then_some(weight)),
            185..195 => Self::Scan(first, second),
            195..210 => Self::Update(key, (second < 200).then_some(weight)),
            210..230 => Self::Remove(key),
            230..232 => Self::Retain(first),
            232 => Self::Clear,
            233..245 => Self::Advance(u64::from(first % 4)),
            245..248 => Self::Maintain,
            248..253 => Self::SetCapacity(pick(&CAPACITIES, first)),
            253.. => Self::SetPolicy(pick(&POLICIES, first)),
        }
    }
}

#[derive(Clone, Copy)]
struct Masked {
    mask: u8,
    state: u64,
}

impl BuildHasher for Masked {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Masked {
    fn write(&mut self, key: &[u8]) {
        self.state = self.state << 8 | u64::from(key[0] & self.mask);
    }

    fn finish(&self) -> u64 {
        self.state
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Value {
    /// No two values share one.
    serial: u64,
    weight: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    key: u8,
    value: Value,
    /// The end of its time to live, and of its time to idle.
    dies: u64,
    idles: u64,
    /// When a loader reloads it.
    ages: u64,
}

impl Entry {
    fn is_live(&self, now: u64) -> bool {
        now < self.dies.min(self.idles)
    }
}

impl Value {
    /// If the cache has pins.
    fn is_pinned(self) -> bool {
        self.serial % 3 == 0
    }
}

fn charge(value: Value) -> u128 {
    value.weight.max(1).into()
}

struct Reference {
    setup: Setup,
    cache: Cache<u8, Value, Masked>,
    clock: ManualClock,
    departures: Receiver<(u8, Value, Cause)>,
    /// The next victim comes first, if `ordered`.
    entries: Vec<Entry>,
    ordered: bool,
    now: u64,
    serial: u64,
    hits: u64,
    misses: u64,
}

/// Makes the calls, and panics at the first that breaks a promise.
pub fn check(setup: Setup, calls: impl IntoIterator<Item = Call>) {
    let mut reference = Reference::new(setup);
    for call in calls {
        reference.make(call);
        reference.compare();
    }
}

impl Reference {
    fn new(setup: Setup) -> Self {
        let (clock, (listener, departures)) = (ManualClock::new(), channel());
        let mut builder = Cache::builder()
            .seed(setup.seed.into())
            .hasher(Masked { mask: setup.hashed, state: setup.seed.into() })
            .policy(setup.policy.parse().unwrap())
            .capacity(setup.capacity)
            .shards(setup.shards)
            .clock(&clock)
            .on_evict(move |key, value, cause| listener.send((key, value, cause)).unwrap());
        if setup.weighted {
            builder = builder.weigher(|_, value: &Value| value.weight);
        }
        if let Some(seconds) = setup.to_live {
            builder = builder.time_to_live(Duration::from_secs(seconds));
        }
        if let Some(seconds) = setup.to_idle {
            builder = builder.time_to_idle(Duration::from_secs(seconds));
        }
        if let Some(seconds) = setup.to_refresh {
            builder = builder.refresh_after(Duration::from_secs(seconds));
        }
        if setup.pins {
            builder = builder.pinned(|_, value| value.is_pinned());
        }
        if setup.costs {
            builder =
                builder.cost(|&key, _| pick(&[1.0, 50.0, 0.0, -1.0, f64::NAN, f64::INFINITY], key));
        }
        let ordered = setup.shards == 1 && !setup.pins && ["lru", "fifo"].contains(&setup.policy);
        let (cache, entries) = (builder.build().unwrap(), Vec::new());
        let (now, serial, hits, misses) = (0, 0, 0, 0);
        Self { setup, cache, clock, departures, entries, ordered, now, serial, hits, misses }
    }

    fn live(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.is_live(self.now))
    }

    fn value_of(&self, key: u8) -> Option<Value> {
        self.live().find(|entry| entry.key == key).map(|entry| entry.value)
    }

    fn has_room_for(&self, more: u128) -> bool {
        self.live().map(|entry| charge(entry.value)).sum::<u128>() + more
            <= self.setup.capacity.into()
    }

    fn is_pinned(&self, key: u8) -> bool {
        self.setup.pins && self.value_of(key).is_some_and(Value::is_pinned)
    }

    /// Whether this much more fits beside the pinned entries of other keys.
    fn fits_beside_pins(&self, key: Option<u8>, more: u128) -> bool {
        let pinned = self.live().filter(|it| Some(it.key) != key && self.is_pinned(it.key));
        pinned.map(|entry| charge(entry.value)).sum::<u128>() + more <= self.setup.capacity.into()
    }

    /// Whether a loader call is to load a key. If it is a refresh, the next one is put off.
    fn must_load(&mut self, key: u8) -> bool {
        let (now, next) = (self.now, self.after(self.setup.to_refresh));
        let live = self.entries.iter_mut().find(|entry| entry.key == key && entry.is_live(now));
        live.is_none_or(|entry| entry.ages <= now && (entry.ages = next, true).1)
    }

    fn after(&self, seconds: Option<u64>) -> u64 {
        seconds.map_or(NEVER, |seconds| self.now + seconds)
    }

    fn new_value(&mut self, weight: u64) -> Value {
        self.serial += 1;
        Value { serial: self.serial, weight: if self.setup.weighted { weight } else { 1 } }
    }

    fn make(&mut self, call: Call) {
        let to_live = self.setup.to_live;
        match call {
            Call::Get(key) => assert_eq!(self.cache.get(&key), self.request(key)),
            Call::Peek(key) => assert_eq!(self.cache.peek(&key), self.value_of(key)),
            Call::Insert(key, weight) => {
                let value = self.new_value(weight);
                self.offered(key, value, to_live, self.cache.insert(key, value), false);
            }
            Call::InsertWithTtl(key, weight, seconds) => {
                let value = self.new_value(weight);
                let answer = self.cache.insert_with_ttl(key, value, Duration::from_secs(seconds));
                self.offered(key, value, Some(seconds), answer, false);
            }
            Call::ForceInsert(key, weight) => {
                let value = self.new_value(weight);
                self.offered(key, value, to_live, self.cache.force_insert(key, value), true);
            }
            Call::Load(key, weight) => {
                let (found, loaded) = (self.request(key), weight.map(|it| self.new_value(it)));
                let must_load = self.must_load(key);
                let loaded_now = loaded.filter(|_| must_load);
                let result = match key % 2 {
                    0 => self.cache.try_get_or_insert_with(key, || loaded.ok_or(())).ok(),
                    _ => self.cache.try_get_or_insert_shared(key, || loaded.ok_or(())).ok(),
                };
                assert_eq!(result, loaded_now.or(found));
                self.loaded(key, loaded_now);
            }
            Call::Entry(key, weight) => {
                let (found, value) = (self.request(key), weight.map(|it| self.new_value(it)));
                let occupied = match self.cache.entry(key) {
                    Found::Occupied(value) => Some(value),
                    Found::Vacant(guard) => value.map(|value| guard.insert(value)).and(None),
                };
                assert_eq!(occupied, found);
                self.loaded(key, value.filter(|_| found.is_none()));
            }
            Call::Many(first, count, weight) => {
                let (keys, value) = (first..first + count, self.new_value(weight));
                let found = keys.clone().filter_map(|key| Some((key, self.request(key)?)));
                let mut expected: HashMap<u8, Value> = found.collect();
                let missing: Vec<u8> = keys.clone().filter(|&key| self.must_load(key)).collect();
                let pair = missing.first().map(|&key| (key, value));
                expected.extend(pair);
                let loader = |asked| (assert_eq!(asked, missing), pair).1;
                assert_eq!(
                    self.cache.get_or_insert_many(keys.clone().chain(keys), loader),
                    expected
                );
                pair.inspect(|&(key, value)| self.loaded(key, Some(value)));
            }
            Call::Restart => {
                let (snapshot, live) =
                    (self.cache.snapshot(), self.live().copied().collect::<Vec<_>>());
                self.make(Call::Clear);
                assert_eq!(self.cache.restore(snapshot), live.len());
                self.entries = live;
            }
            Call::Scan(first, count) => {
                (0..count).for_each(|at| self.make(Call::Load(first.wrapping_add(at), Some(1))));
            }
            Call::Update(key, weight) => {
                let (old, new) = (self.value_of(key), weight.map(|it| self.new_value(it)));
                let mut seen = Vec::new();
                assert_eq!(self.cache.update(key, |found| (seen.push(found), new).1), new);
                assert_eq!(seen, [old]);
                match new {
                    Some(new) => self.offered(key, new, to_live, self.admission_of(key, new), true),
                    None => self.removed(Cause::Removed, |other| other == key),
                }
            }
            Call::Remove(key) => {
                assert_eq!(self.cache.remove(&key), self.value_of(key));
                self.removed(Cause::Removed, |other| other == key);
            }
            Call::Retain(least) => {
                self.cache.retain(|&key, _| key >= least);
                self.removed(Cause::Removed, |key| key < least);
            }
            Call::Clear => {
                self.cache.clear();
                self.removed(Cause::Cleared, |_| true);
            }
            Call::Advance(seconds) => {
                self.clock.advance(Duration::from_secs(seconds));
                self.now += seconds;
            }
            Call::Maintain => {
                self.cache.maintain();
                self.hear(|_, _, _| false);
                assert_eq!(self.live().count(), self.entries.len(), "an expired entry is left");
            }
            Call::SetCapacity(capacity) => {
                self.cache.set_capacity(capacity);
                self.setup.capacity = capacity;
                self.hear(|this, key, cause| {
                    let must = this.is_pinned(key) && !this.fits_beside_pins(None, 0);
                    cause == Cause::Capacity && (must || this.may_evict(key, 0))
                });
            }
            Call::SetPolicy(policy) => {
                self.cache.set_policy(policy.parse().unwrap());
                self.ordered &= policy == self.setup.policy;
                self.setup.policy = policy;
            }
        }
        self.hear(|_, _, _| false);
        self.ordered &= self.entries.len() < EXACT_BELOW;
    }

    fn request(&mut self, key: u8) -> Option<Value> {
        let found = self.value_of(key);
        if found.is_some() {
            let at = self.entries.iter().position(|entry| entry.key == key).unwrap();
            self.entries[at].idles = self.after(self.setup.to_idle);
            if self.setup.policy != "fifo" {
                self.entries[at..].rotate_left(1);
            }
        }
        *(if found.is_some() { &mut self.hits } else { &mut self.misses }) += 1;
        found
    }

    fn loaded(&mut self, key: u8, value: Option<Value>) {
        if let Some(value) = value {
            self.offered(key, value, self.setup.to_live, self.admission_of(key, value), false);
        }
    }

    /// For the calls that do not tell.
    fn admission_of(&self, key: u8, value: Value) -> Admission {
        match self.cache.peek(&key) {
            Some(_) => Admission::Stored,
            None if charge(value) > self.setup.capacity.into() => Admission::TooHeavy,
            None if !self.fits_beside_pins(Some(key), charge(value)) => Admission::AllPinned,
            None => Admission::NotQualified,
        }
    }

    fn may_evict(&self, key: u8, for_charge: u128) -> bool {
        let is_next = self.live().next().is_some_and(|entry| entry.key == key);
        !self.has_room_for(for_charge) && (is_next || !self.ordered) && !self.is_pinned(key)
    }

    fn hear(&mut self, may_leave: impl FnMut(&Self, u8, Cause) -> bool) {
        self.follow(self.departures.try_iter().collect(), may_leave);
    }

    /// An entry that has not expired needs a reason to leave.
    fn follow(
        &mut self,
        departures: Vec<(u8, Value, Cause)>,
        mut may_leave: impl FnMut(&Self, u8, Cause) -> bool,
    ) {
        for (key, value, cause) in departures {
            let at = self.entries.iter().position(|it| (it.key, it.value) == (key, value));
            let at = at.expect("what leaves was there");
            if self.entries[at].is_live(self.now) {
                assert!(may_leave(self, key, cause), "{key} left for the cause {cause}");
            } else {
                assert_eq!(cause, Cause::Expired);
            }
            self.entries.remove(at);
        }
    }

    fn removed(&mut self, expected: Cause, goes: impl Fn(u8) -> bool) {
        self.hear(|_, key, cause| cause == expected && goes(key));
        assert!(!self.entries.iter().any(|entry| goes(entry.key)), "an entry was not removed");
    }

    fn offered(&mut self, key: u8, value: Value, life: Option<u64>, got: Admission, forced: bool) {
        let Setup { policy, capacity, to_idle, .. } = self.setup;
        let is_owed = forced
            || self.value_of(key).is_some()
            || self.has_room_for(charge(value))
            || ["lru", "fifo", "random"].contains(&policy)
            || policy == "auto" && value.weight <= (capacity / 100).max(1);
        if charge(value) > capacity.into() {
            assert_eq!(got, Admission::TooHeavy);
        } else if got == Admission::AllPinned {
            assert!(!self.fits_beside_pins(Some(key), charge(value)), "there was room to be had");
        } else {
            assert!(got.is_stored() || got == Admission::NotQualified && !is_owed, "{got:?}");
        }

        // One with no life evicts nothing. If there is no room for it, it leaves at once.
        let (has_life, mut heard) = (life != Some(0), Vec::from_iter(self.departures.try_iter()));
        let has_left = !has_life && heard.last() == Some(&(key, value, Cause::Expired));
        heard.truncate(heard.len() - usize::from(has_left));

        // Under FIFO a replacement keeps the old place, unless it needs an eviction.
        let mut place = None;
        self.follow(heard, |this, left, cause| {
            if cause == Cause::Replaced {
                place = this.live().position(|entry| entry.key == key).filter(|_| policy == "fifo");
                return left == key;
            }
            place = None;
            let has_tried = got.is_stored() && has_life || got == Admission::AllPinned;
            cause == Cause::Capacity && has_tried && this.may_evict(left, charge(value))
        });
        assert!(self.entries.iter().all(|entry| entry.key != key), "the old value is left");
        if got.is_stored() && !has_left {
            let next = place.and_then(|place| self.live().nth(place));
            let at = next.and_then(|next| self.entries.iter().position(|it| it.key == next.key));
            let [dies, idles, ages] =
                [life, to_idle, self.setup.to_refresh].map(|it| self.after(it));
            let entry = Entry { key, value, dies, idles, ages };
            self.entries.insert(at.unwrap_or(self.entries.len()), entry);
        }
    }

    fn compare(&self) {
        self.cache.check_invariants();
        let mut expected: Vec<_> = self.live().map(|entry| (entry.key, entry.value)).collect();
        let mut found: Vec<_> = self.cache.iter().collect();
        expected.sort_unstable();
        found.sort_unstable();
        assert_eq!(found, expected);

        let weight = self.entries.iter().map(|entry| entry.value.weight).sum();
        assert_eq!((self.cache.len(), self.cache.weight()), (self.entries.len(), weight));
        assert!(weight <= self.setup.capacity);
        let stats = self.cache.stats();
        assert_eq!((stats.hits(), stats.misses()), (self.hits, self.misses));
        assert!(stats.predicted_hit_ratio().is_none_or(|ratio| (0.0..=1.0).contains(&ratio)));
    }
}
