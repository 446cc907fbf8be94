//! The user's code of each member: a listener and a test for pins, which may write and panic.

use std::collections::BTreeMap;
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use checache::{Admission, Builder, Cache, Cause, ManualClock};

use super::calls::{Options, Pins, Setup};

pub const TICK: Duration = Duration::from_secs(1);

pub type Member = Cache<u32, Value>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Value {
    /// No two values share a serial.
    pub serial: u32,
    pub weight: u64,
}

impl Value {
    pub fn charge(self) -> u64 {
        self.weight.max(1)
    }

    /// Whether the value is pinned while pins hold.
    pub fn has_pin(self, pins: Pins) -> bool {
        match pins {
            Pins::None => false,
            Pins::EveryThird => self.serial % 3 == 0,
            Pins::NineInTen => self.serial % 10 != 0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Departure {
    pub member: usize,
    pub value: Value,
    pub cause: Cause,
}

/// An insert, with the entries that left while it ran. Those of a nested insert are not among them.
#[derive(Debug)]
pub struct Write {
    pub member: usize,
    pub key: u32,
    pub value: Value,
    pub admission: Admission,
    pub departures: Vec<Departure>,
}

#[derive(Default)]
pub struct State {
    pub members: BTreeMap<usize, Member>,
    pub pins_hold: bool,
    /// The member that the next listener writes to.
    pub relay: Option<usize>,
    /// The member whose code is to panic, and whether any has since the reference last looked.
    pub faulty: Option<usize>,
    pub has_panicked: bool,
    /// The member that is being called. Its panic would go to the caller, and not test the pool.
    pub called: Option<usize>,
    pub departures: Vec<Departure>,
    /// The inserts that listeners and tests have made.
    pub nested: Vec<Write>,
    serial: u32,
}

#[derive(Clone, Default)]
pub struct Hooks(Arc<Mutex<State>>);

impl Hooks {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// A new value, and a key that no call names.
    pub fn new_entry(&self, weight: u64) -> (u32, Value) {
        let mut state = self.state();
        state.serial += 1;
        (1_000_000 + state.serial, Value { serial: state.serial, weight })
    }

    pub fn builder(
        &self,
        member: usize,
        setup: Setup,
        options: Options,
        clock: &ManualClock,
    ) -> Builder<u32, Value> {
        let (listener, test) = (self.clone(), self.clone());
        let mut builder = Cache::builder()
            .seed(member as u64)
            .policy(options.policy.parse().unwrap())
            .shards(options.shards)
            .min_capacity(options.floor.of(setup))
            .clock(clock)
            .on_evict(move |_, value, cause| listener.hear(Departure { member, value, cause }));
        if setup.weighted {
            builder = builder.weigher(|_, value: &Value| value.weight);
        }
        if options.expires {
            builder = builder.time_to_live(TICK);
        }
        if options.pins != Pins::None {
            builder = builder.pinned(move |_, value| {
                test.panic_if_faulty(member);
                test.state().pins_hold && value.has_pin(options.pins)
            });
        }
        builder
    }

    fn hear(&self, departure: Departure) {
        let mut state = self.state();
        state.departures.push(departure);
        let relay = state.relay.take();
        drop(state);
        relay.inspect(|&member| self.insert_nested(member));
        self.panic_if_faulty(departure.member);
    }

    fn panic_if_faulty(&self, member: usize) {
        let mut state = self.state();
        if state.faulty == Some(member) && state.called != Some(member) {
            (state.faulty, state.has_panicked) = (None, true);
            drop(state);
            resume_unwind(Box::new("planned"));
        }
    }

    /// Runs a call on a member, or on the pool. Returns its result and the entries that left.
    pub fn record<R>(
        &self,
        member: Option<usize>,
        call: impl FnOnce() -> R,
    ) -> (R, Vec<Departure>) {
        let swap = |called, departures| {
            let state = &mut *self.state();
            (
                std::mem::replace(&mut state.called, called),
                std::mem::replace(&mut state.departures, departures),
            )
        };
        let (outer, earlier) = swap(member, Vec::new());
        (call(), swap(outer, earlier).1)
    }

    /// `None` if the place has no member.
    pub fn insert(&self, member: usize, key: u32, value: Value) -> Option<Write> {
        let cache = self.state().members.get(&member)?.clone();
        let (admission, departures) = self.record(Some(member), || cache.insert(key, value));
        Some(Write { member, key, value, admission, departures })
    }

    pub fn insert_nested(&self, member: usize) {
        let (key, value) = self.new_entry(1);
        let write = self.insert(member, key, value);
        self.state().nested.extend(write);
    }
}
