//! Any sequence of calls on a pool and its members, checked against a plain list of each one's entries.
//!
//! The reference does not choose where room goes. It hears of each departure from the listeners, and
//! checks that the pool's promises allowed it. The property tests and the `pools` fuzzer feed it bytes.

#[path = "reference/books.rs"]
mod books;
#[path = "reference/calls.rs"]
mod calls;
#[path = "reference/hooks.rs"]
mod hooks;

use std::collections::BTreeMap;

use checache::{BuildError, Cache, ManualClock, Pool};

use books::{Account, Books};
pub use calls::{Call, Setup};
use calls::{Options, Weight};
use hooks::{Departure, Hooks, Member, TICK};

struct Reference {
    setup: Setup,
    pool: Pool,
    clock: ManualClock,
    hooks: Hooks,
    books: Books,
}

/// Panics unless the pool keeps its promises through these calls.
pub fn check(setup: Setup, calls: impl IntoIterator<Item = Call>) {
    let mut reference = Reference {
        setup,
        pool: Pool::new(setup.capacity),
        clock: ManualClock::new(),
        hooks: Hooks::default(),
        books: Books { capacity: setup.capacity, ..Books::default() },
    };
    for call in calls {
        reference.run(call);
        reference.compare();
    }
    (0..calls::PLACES).for_each(|member| reference.leave(member));
    assert_eq!(reference.pool.weight(), 0);
}

impl Reference {
    fn member(&self, member: usize) -> Option<Member> {
        self.hooks.state().members.get(&member).cloned()
    }

    /// `None` if the call names an empty place.
    fn run(&mut self, call: Call) -> Option<()> {
        match call {
            Call::Join(member, options) => self.join(member, options),
            Call::Leave(member) => self.leave(member),
            Call::Insert { member, key, weight } => self.insert(member, key.into(), weight)?,
            Call::Request { member, first, count, weight } => {
                for key in first..first + count {
                    if self.call(member, |cache| cache.get(&key))?.is_none() {
                        self.insert(member, key, weight);
                    }
                }
            }
            Call::Remove { member, key } => _ = self.call(member, |it| it.remove(&u32::from(key))),
            Call::Clear(member) => self.call(member, Member::clear)?,
            Call::Maintain(member) => {
                self.call(member, Member::maintain)?;
                self.books.knows_the_time = true;
            }
            Call::SetCeiling(member, part) => {
                let (cache, ceiling) = (self.member(member)?, part.of(self.setup));
                self.books.accounts.get_mut(&member)?.ceiling = ceiling;
                self.shrink(Some(member), || cache.set_capacity(ceiling));
            }
            Call::Resize(part) => {
                let (pool, capacity) = (self.pool.clone(), part.of(self.setup));
                self.books.capacity = capacity;
                self.shrink(None, || pool.set_capacity(capacity));
            }
            Call::Restore { member, count } => self.restore(member, count)?,
            Call::Move { from, to } if from != to => {
                // The test of `retain` must not come back to its own cache by way of a listener.
                self.hooks.state().relay.take_if(|member| *member == from);
                let hooks = self.hooks.clone();
                let keep = |key: &u32, _: &_| {
                    hooks.insert_nested(to);
                    key % 2 == 0
                };
                self.call(from, |cache| cache.retain(keep))?;
            }
            Call::Move { .. } => {}
            Call::ArmRelay(member) => self.hooks.state().relay = Some(member),
            Call::ArmPanic(member) => self.hooks.state().faulty = Some(member),
            Call::TogglePins => {
                self.books.pins_hold ^= true;
                self.hooks.state().pins_hold = self.books.pins_hold;
            }
            Call::Tick => {
                self.clock.advance(TICK);
                (self.books.now, self.books.knows_the_time) = (self.books.now + 1, false);
            }
        }
        Some(())
    }

    fn join(&mut self, member: usize, options: Options) {
        self.leave(member);
        let floor = options.floor.of(self.setup);
        let floors: u64 = self.books.accounts.values().map(|account| account.floor).sum();
        let builder = self.hooks.builder(member, self.setup, options, &self.clock);
        let (built, departures) = self.hooks.record(None, || builder.pool(&self.pool).build());
        assert!(departures.is_empty(), "joining evicted");
        let fits = floor <= self.books.capacity.saturating_sub(floors);
        match built {
            Ok(cache) if fits => _ = self.hooks.state().members.insert(member, cache),
            Err(BuildError::Floors(..)) if !fits => return,
            other => panic!("the floors were misjudged: {other:?}"),
        }
        let (ceiling, entries) = (u64::MAX, BTreeMap::new());
        self.books.accounts.insert(member, Account { options, floor, ceiling, entries, charge: 0 });
    }

    fn leave(&mut self, member: usize) {
        let cache = self.hooks.state().members.remove(&member);
        drop(cache);
        self.books.accounts.remove(&member);
    }

    /// Books what a call has caused. Returns whether it ran alone, with no nested write and no panic.
    fn settle(&mut self, departures: &[Departure]) -> bool {
        let mut state = self.hooks.state();
        let nested = std::mem::take(&mut state.nested);
        let has_panicked = std::mem::take(&mut state.has_panicked);
        drop(state);
        for write in &nested {
            self.books.check_step(write);
            if write.admission.is_stored() {
                self.books.add(write.member, write.key, write.value);
            }
        }
        let all = nested.iter().flat_map(|write| &write.departures).chain(departures);
        all.for_each(|departure| self.books.remove(departure));
        self.books.check_bounds();
        nested.is_empty() && !has_panicked
    }

    fn call<R>(&mut self, member: usize, call: impl FnOnce(&Member) -> R) -> Option<R> {
        let cache = self.member(member)?;
        let (result, departures) = self.hooks.record(Some(member), || call(&cache));
        self.settle(&departures);
        Some(result)
    }

    fn insert(&mut self, member: usize, key: u32, weight: Weight) -> Option<()> {
        let (_, value) = self.hooks.new_entry(match weight {
            _ if !self.setup.weighted => 1,
            Weight::Light(weight) => weight.into(),
            Weight::Heavy(part) => part.of(self.setup),
        });
        let wanted = self.books.accounts.get(&member)?.charge + value.charge();
        let had_room = self.books.has_room(member, value.charge());
        let was_within_floor =
            wanted <= self.books.floor(member) && !self.books.has_pinned_entries();
        let write = self.hooks.insert(member, key, value)?;
        self.books.check_step(&write);
        if write.admission.is_stored() {
            self.books.add(member, key, value);
        }
        if self.settle(&write.departures) {
            Books::check_admission(&write, had_room, was_within_floor);
            self.books.check_floors(&write.departures, Some(member));
        }
        Some(())
    }

    fn shrink(&mut self, only: Option<usize>, call: impl FnOnce()) {
        let ((), departures) = self.hooks.record(None, call);
        if self.settle(&departures) {
            self.books.check_floors(&departures, None);
            self.books.check_shrinking(&departures, only);
        }
    }

    /// Restores entries of weight 1. The member gets them all if there is room, and else its floor.
    fn restore(&mut self, member: usize, count: u8) -> Option<()> {
        let (cache, source) = (self.member(member)?, Cache::builder().capacity(256).seed(1));
        let source = source.policy("lru".parse().unwrap()).shards(1).build().unwrap();
        let entries = Vec::from_iter((0..count).map(|_| self.hooks.new_entry(1)));
        entries.iter().for_each(|&(key, value)| _ = source.insert(key, value));
        let held = self.books.accounts[&member].charge;
        let within_floor = self.books.floor(member).saturating_sub(held);
        let least = if self.books.has_pinned_entries() { 0 } else { within_floor };
        // Entries that come and go within the call would be hard to tell from those never stored.
        self.hooks.state().relay = None;
        let (stored, departures) =
            self.hooks.record(Some(member), || cache.restore(source.snapshot()));
        for (key, value) in entries {
            if cache.contains_key(&key) || departures.iter().any(|it| it.value == value) {
                self.books.add(member, key, value);
            }
        }
        if self.settle(&departures) {
            assert!(stored as u64 >= least.min(count.into()), "a restore did not get its floor");
            self.books.check_floors(&departures, Some(member));
        }
        Some(())
    }

    fn compare(&self) {
        let mut weight = 0;
        for (&member, account) in &self.books.accounts {
            let cache = self.member(member).unwrap();
            cache.check_invariants();
            assert_eq!(cache.len(), account.entries.len(), "the entries of member {member}");
            for entry in account.entries.values() {
                let expected = self.books.is_live(account, entry).then_some(entry.value);
                assert_eq!(cache.peek(&entry.key), expected);
                weight += entry.value.weight;
            }
            assert!(cache.capacity() >= self.books.floor(member), "a floor is not shown");
        }
        assert_eq!((self.pool.weight(), self.pool.capacity()), (weight, self.books.capacity));
    }
}
