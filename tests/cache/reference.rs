//! Any sequence of calls, checked after each step against a plain list of entries.
//!
//! The reference does not choose for the policy. It hears of each departure from the listener and
//! checks that the promises allowed it. Under LRU and FIFO in one small shard it knows the victim
//! too. Loads may be under way during other calls: see `loads`. The property tests and the `operations` fuzzer both feed it bytes.

#[path = "reference/calls.rs"]
mod calls;
#[path = "reference/changes.rs"]
mod changes;
#[path = "reference/loads.rs"]
mod loads;

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use checache::{Admission, Cache, Cause, Change, Entry as Found, ManualClock};

#[allow(unused_imports, reason = "the fuzzer has no use for the policies")]
pub use calls::{Call, POLICIES, Setup};
use calls::{group_of, pick};
use loads::{Flight, Loading, QueuedJob};

/// From this length on, a victim is only among the oldest.
const EXACT_BELOW: usize = 112;
const NEVER: u64 = u64::MAX;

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
    /// The time to live that a call has named for it.
    chosen: Option<Option<u64>>,
}

/// A time to live in seconds, and where it comes from.
#[derive(Clone, Copy)]
enum Life {
    /// The cache's options give it.
    Own,
    /// A call has named it, and so an update gives it again.
    Chosen(Option<u64>),
    /// What is left of this entry's.
    Continued { dies: u64, ages: u64, chosen: Option<Option<u64>> },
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
    /// What the listener has heard of as refused, and what it should have.
    refusals: Receiver<(u8, Value)>,
    refused: Vec<(u8, Value)>,
    /// The next victim comes first, if `ordered`.
    entries: Vec<Entry>,
    ordered: bool,
    flights: Vec<Flight>,
    loading: Vec<Loading>,
    jobs: Vec<QueuedJob>,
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
        reference.poll_flights();
        reference.compare();
    }
    reference.land();
}

impl Reference {
    fn new(setup: Setup) -> Self {
        let (clock, (listener, departures)) = (ManualClock::new(), channel());
        let (ledger, refusals) = channel();
        let mut builder = Cache::builder()
            .seed(setup.seed.into())
            .hasher(Masked { mask: setup.hashed, state: setup.seed.into() })
            .policy(setup.policy.parse().unwrap())
            .capacity(setup.capacity)
            .shards(setup.shards)
            .clock(&clock)
            .jitter(if setup.jitter { 0.001 } else { 0.0 })
            .report_refusals(setup.reports_refusals)
            .on_evict(move |key, value, cause| match cause {
                Cause::Refused => _ = ledger.send((key, value)),
                _ => _ = listener.send((key, value, cause)),
            });
        if setup.shards <= 4 {
            builder = builder.fixed_shards(setup.shards);
        }
        if setup.groups {
            builder = builder.group_by(|&key| group_of(key));
        }
        if let Some(seconds) = setup.load_timeout {
            builder = builder.load_timeout(Duration::from_secs(seconds));
        }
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
        let (flights, loading, jobs, refused) = Default::default();
        Self {
            setup,
            cache,
            clock,
            departures,
            entries,
            ordered,
            flights,
            loading,
            jobs,
            refusals,
            refused,
            now,
            serial,
            hits,
            misses,
        }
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

    /// Whether a loader call is to load a key.
    fn must_load(&self, key: u8) -> bool {
        let entry = self.live().find(|entry| entry.key == key);
        !self.is_held(key)
            && entry.is_none_or(|entry| entry.ages <= self.now && !self.is_queued(key))
    }

    fn set_refresh(&mut self, key: u8, time: u64) {
        self.entries.iter_mut().filter(|entry| entry.key == key).for_each(|it| it.ages = time);
    }

    fn after(&self, seconds: Option<u64>) -> u64 {
        seconds.map_or(NEVER, |seconds| self.now + seconds)
    }

    fn new_value(&mut self, weight: u64) -> Value {
        self.serial += 1;
        Value { serial: self.serial, weight: if self.setup.weighted { weight } else { 1 } }
    }

    fn make(&mut self, call: Call) {
        match call {
            // These would block, or take an overdue load over, which `loads` follows for async calls.
            Call::Load(key, _)
            | Call::Entry(key, _)
            | Call::Update(key, _)
            | Call::Compute(key, _)
                if self.is_loading(key) => {}
            Call::Many(first, count, _) if (first..first + count).any(|it| self.is_loading(it)) => {
            }
            // A bulk call that waits may have taken an overdue load over unseen, and given the key back.
            Call::Import(..) | Call::Restart if self.has_overdue_load() => {}
            Call::Begin(form, key) => self.begin(form, key),
            Call::End(which, ending, weight) => self.end(which.into(), ending, weight),
            Call::Import(key, life, is_chosen) => self.import(key, life, is_chosen),
            Call::Get(key) => assert_eq!(self.cache.get(&key), self.request(key)),
            Call::Peek(key) => {
                assert_eq!(self.cache.peek(&key), self.value_of(key));
                let info = self.cache.peek_info(&key).map(|it| (it.weight(), it.time_left()));
                let round_up =
                    |left: Duration| Duration::from_secs(left.as_secs_f64().ceil() as u64);
                let info = match self.setup.jitter {
                    true => info.map(|(weight, left)| (weight, left.map(round_up))),
                    false => info,
                };
                let left = |due| (due != NEVER).then(|| Duration::from_secs(due - self.now));
                let entry = self.live().find(|entry| entry.key == key);
                assert_eq!(info, entry.map(|it| (it.value.weight, left(it.dies.min(it.idles)))));
            }
            Call::Insert(key, weight) => {
                let value = self.new_value(weight);
                self.offered(key, value, Life::Own, self.cache.insert(key, value), false);
            }
            Call::InsertWithTtl(key, weight, seconds) => {
                let value = self.new_value(weight);
                let answer = self.cache.insert_with_ttl(key, value, Duration::from_secs(seconds));
                self.offered(key, value, Life::Chosen(Some(seconds)), answer, false);
            }
            Call::ForceInsert(key, weight) => {
                let value = self.new_value(weight);
                self.offered(key, value, Life::Own, self.cache.force_insert(key, value), true);
            }
            Call::Load(key, weight) => {
                let (found, loaded) = (self.request(key), weight.map(|it| self.new_value(it)));
                let must_load = self.must_load(key);
                let loaded_now = loaded.filter(|_| must_load);
                let result = match self.serial % 4 {
                    0 => self.cache.try_get_or_insert_with(key, || loaded.ok_or(())).ok(),
                    1 => self.cache.fetch(key).or_try_load(|| loaded.ok_or(())).ok(),
                    2 => self.cache.fetch_by_ref(&key).or_try_load(|| loaded.ok_or(())).ok(),
                    _ => self.cache.try_get_or_insert_shared(key, || loaded.ok_or(())).ok(),
                };
                assert_eq!(result, loaded_now.or(found));
                if must_load {
                    self.cancel_jobs(key);
                }
                if must_load && loaded.is_none() {
                    self.set_refresh(key, self.after(self.setup.to_refresh));
                }
                self.loaded(key, loaded_now, Life::Own);
            }
            Call::Entry(key, weight) => {
                let (found, value) = (self.request(key), weight.map(|it| self.new_value(it)));
                let (occupied, admission) = match self.cache.entry(key) {
                    Found::Occupied(value) => (Some(value), None),
                    Found::Vacant(guard) => (None, value.map(|value| guard.offer(value))),
                };
                assert_eq!(occupied, found);
                if let Some((value, admission)) = value.zip(admission) {
                    self.offered(key, value, Life::Own, admission, false);
                }
            }
            Call::Many(first, count, weight) => {
                let (keys, value) = (first..first + count, self.new_value(weight));
                let found = keys.clone().filter_map(|key| Some((key, self.request(key)?)));
                let mut expected: HashMap<u8, Value> = found.collect();
                let missing: Vec<u8> = keys.clone().filter(|&key| self.must_load(key)).collect();
                let pair = missing.first().map(|&key| (key, value));
                expected.retain(|key, _| !missing.contains(key));
                expected.extend(pair);
                let loader = |asked| (assert_eq!(asked, missing), pair).1;
                assert_eq!(
                    self.cache.get_or_insert_many(keys.clone().chain(keys), loader),
                    expected
                );
                missing.iter().for_each(|&key| self.cancel_jobs(key));
                self.loaded_many(
                    missing.iter().map(|&it| (it, expected.get(&it).copied())).collect(),
                    Life::Own,
                );
            }
            Call::Restart => {
                let (snapshot, live) = (self.cache.snapshot(), self.live().copied());
                // A load is newer than the snapshot, which keeps only what is left of a chosen life.
                let (loading, live): (Vec<_>, Vec<_>) =
                    live.partition(|it| self.is_loading(it.key));
                let left = |it: &Entry| (it.dies != NEVER).then(|| it.dies - self.now);
                let revive = |it: Entry| Entry { chosen: it.chosen.map(|_| left(&it)), ..it };
                let live: Vec<_> = live.into_iter().map(revive).collect();
                self.refused.extend(loading.iter().map(|it| (it.key, it.value)));
                self.make(Call::Clear);
                assert_eq!(self.cache.restore(snapshot), live.len());
                self.entries = live;
            }
            Call::Scan(first, count) => {
                (0..count).for_each(|at| self.make(Call::Load(first.wrapping_add(at), Some(1))));
            }
            Call::Update(key, weight) => {
                self.compute(key, weight.map_or(Change::Remove, Change::Put), true)
            }
            Call::Compute(key, change) => self.compute(key, change, false),
            Call::SetTtl(key, seconds) => self.set_ttl(key, seconds),
            Call::RetainKeys(least) => {
                self.cache.retain_keys(|&key| key >= least);
                self.outdate(|key| key < least, false);
                self.removed(Cause::Removed, |key| key < least);
            }
            Call::RemoveGroup(group) if self.setup.groups => {
                self.cache.remove_group(&group);
                self.outdate(|key| group_of(key) == group, false);
                self.removed(Cause::Removed, |key| group_of(key) == group);
            }
            Call::RemoveGroup(_) => {}
            Call::Remove(key) => {
                assert_eq!(self.cache.remove(&key), self.value_of(key));
                self.outdate(|other| other == key, false);
                self.removed(Cause::Removed, |other| other == key);
            }
            Call::Retain(least) => {
                self.cache.retain(|&key, _| key >= least);
                // A job has not read the source yet.
                let jobs = std::mem::take(&mut self.jobs);
                self.outdate(|_| true, false);
                self.jobs = jobs;
                self.removed(Cause::Removed, |key| key < least);
            }
            Call::Clear => {
                self.cache.clear();
                self.outdate(|_| true, false);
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

    fn loaded(&mut self, key: u8, value: Option<Value>, life: Life) {
        if let Some(value) = value {
            self.offered(key, value, life, self.admission_of(key, value), false);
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

    fn offered(&mut self, key: u8, value: Value, life: Life, got: Admission, forced: bool) {
        self.outdate(|other| other == key, true);
        let Setup { policy, capacity, .. } = self.setup;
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

        self.refused.extend((!got.is_stored()).then_some((key, value)));

        // One with no life evicts nothing. If there is no room for it, it leaves at once.
        let (has_life, mut heard) =
            (!matches!(life, Life::Chosen(Some(0))), Vec::from_iter(self.departures.try_iter()));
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
            self.entries.insert(at.unwrap_or(self.entries.len()), self.new_entry(key, value, life));
        }
    }

    fn new_entry(&self, key: u8, value: Value, life: Life) -> Entry {
        let Setup { to_live, to_idle, to_refresh, .. } = self.setup;
        let (dies, ages, chosen) = match life {
            Life::Own => (self.after(to_live), self.after(to_refresh), None),
            Life::Chosen(seconds) => (self.after(seconds), self.after(to_refresh), Some(seconds)),
            Life::Continued { dies, ages, chosen } => (dies, ages, chosen),
        };
        Entry { key, value, dies, idles: self.after(to_idle), ages, chosen }
    }

    /// Follows a bulk load. Its writes come together, so their victims are checked only loosely.
    fn loaded_many(&mut self, results: Vec<(u8, Option<Value>)>, life: Life) {
        match results[..] {
            [] => return,
            [(key, value @ Some(_))] => return self.loaded(key, value, life),
            _ => self.ordered &= results.iter().all(|result| result.1.is_none()),
        }
        let new = Vec::from_iter(results.iter().filter_map(|&(key, it)| Some((key, it?))));
        let has_room = self.has_room_for(new.iter().map(|it| charge(it.1)).sum());
        let old: Vec<_> = results.iter().filter_map(|it| self.value_of(it.0)).collect();
        for &(key, value) in &new {
            self.entries.push(self.new_entry(key, value, life));
        }
        self.hear(|_, key, cause| match results.iter().find(|it| it.0 == key) {
            _ if cause == Cause::Capacity => !has_room,
            Some((_, Some(_))) => cause == Cause::Replaced,
            found => found.is_some() && cause == Cause::Removed,
        });
        assert!(self.live().all(|entry| !old.contains(&entry.value)), "an old value is left");
        let refused = new.into_iter().filter(|it| !has_room && self.cache.peek(&it.0).is_none());
        for refused in Vec::from_iter(refused) {
            // It may also have been stored, and evicted by a later one of the batch.
            let entries = self.entries.len();
            self.entries.retain(|entry| (entry.key, entry.value) != refused);
            self.refused.extend((self.entries.len() < entries).then_some(refused));
        }
    }

    fn import(&mut self, key: u8, life: Option<u64>, is_chosen: bool) {
        let (value, duration) =
            (self.new_value(1), life.map_or(Duration::MAX, Duration::from_secs));
        let builder = Cache::builder().capacity(1).policy(self.cache.policy()).clock(&self.clock);
        let source = builder.time_to_live(duration).build().unwrap();
        match is_chosen {
            true => source.insert_with_ttl(key, value, duration),
            false => source.insert(key, value),
        };
        let used: u128 = self.entries.iter().map(|entry| charge(entry.value)).sum();
        let is_free = self.value_of(key).is_none() && !self.is_loading(key);
        let is_owed = is_free && used < self.setup.capacity.into();
        assert_eq!(self.cache.restore(source.snapshot()), usize::from(is_owed));
        self.hear(|_, _, _| false);
        if is_owed {
            let limit = self.setup.to_live.filter(|_| !is_chosen);
            let entry =
                self.new_entry(key, value, Life::Chosen(life.into_iter().chain(limit).min()));
            self.entries.push(Entry { chosen: entry.chosen.filter(|_| is_chosen), ..entry });
            self.cancel_jobs(key);
        } else {
            self.refused.push((key, value));
        }
    }

    fn compare(&mut self) {
        let mut heard = Vec::from_iter(self.refusals.try_iter());
        self.refused.retain(|_| self.setup.reports_refusals);
        heard.sort_unstable();
        self.refused.sort_unstable();
        assert_eq!(heard, std::mem::take(&mut self.refused), "the refused values");
        if self.loading.is_empty() {
            self.cache.check_invariants();
        }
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
