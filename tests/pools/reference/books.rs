//! What each member should hold, and the promises that each eviction and refusal is held to.

use std::collections::BTreeMap;

use checache::Cause;

use super::calls::Options;
use super::hooks::{Departure, Value, Write};

/// The most entries that a write evicts from other members, beyond those that its own entry needs.
const STEP: usize = 64;

pub struct Entry {
    pub key: u32,
    pub value: Value,
    /// The tick in which it was written.
    pub written: u64,
}

pub struct Account {
    pub options: Options,
    pub floor: u64,
    pub ceiling: u64,
    /// By serial. An entry that has expired stays until the listener hears of it.
    pub entries: BTreeMap<u32, Entry>,
    pub charge: u64,
}

#[derive(Default)]
pub struct Books {
    pub capacity: u64,
    pub accounts: BTreeMap<usize, Account>,
    pub now: u64,
    pub pins_hold: bool,
    /// Whether the pool has had a chance to look for expired entries since the last tick.
    pub knows_the_time: bool,
}

/// The entries that were evicted for room, from the members that `is_wanted`.
fn victims(departures: &[Departure], is_wanted: impl Fn(usize) -> bool) -> Vec<Value> {
    let evicted = departures.iter().filter(|it| it.cause == Cause::Capacity);
    evicted.filter(|it| is_wanted(it.member)).map(|it| it.value).collect()
}

fn heaviest(values: &[Value]) -> Option<u64> {
    values.iter().map(|value| value.charge()).max()
}

impl Books {
    pub fn charge(&self) -> u64 {
        self.accounts.values().map(|account| account.charge).sum()
    }

    pub fn is_live(&self, account: &Account, entry: &Entry) -> bool {
        !account.options.expires || entry.written == self.now
    }

    fn is_pinned(&self, member: usize, value: Value) -> bool {
        self.pins_hold && value.has_pin(self.accounts[&member].options.pins)
    }

    pub fn has_pinned_entries(&self) -> bool {
        self.accounts.iter().any(|(&member, account)| {
            account.entries.values().any(|entry| self.is_pinned(member, entry.value))
        })
    }

    /// A member's floor: no more than its ceiling, and its part of a pool too small for all floors.
    pub fn floor(&self, member: usize) -> u64 {
        let wanted = |account: &Account| account.floor.min(account.ceiling);
        let all: u64 = self.accounts.values().map(wanted).sum();
        wanted(&self.accounts[&member]) * all.min(self.capacity) / all.max(1)
    }

    /// Whether a member's entry of this charge fits with no eviction. Each member may keep a thousandth
    /// of the pool unused, and its threads as much again.
    pub fn has_room(&self, member: usize, charge: u64) -> bool {
        let expired = |account: &Account| -> u64 {
            if !(account.options.expires && self.knows_the_time) {
                return 0;
            }
            let entries = account.entries.values().filter(|entry| !self.is_live(account, entry));
            entries.map(|entry| entry.value.charge()).sum()
        };
        let scraps = 2 * self.accounts.len() as u64 * (self.capacity / 1024);
        let live = self.charge() - self.accounts.values().map(expired).sum::<u64>();
        let own = &self.accounts[&member];
        live + charge + scraps <= self.capacity && own.charge + charge + scraps <= own.ceiling
    }

    pub fn add(&mut self, member: usize, key: u32, value: Value) {
        let account = self.accounts.get_mut(&member).unwrap();
        account.entries.insert(value.serial, Entry { key, value, written: self.now });
        account.charge += value.charge();
    }

    pub fn remove(&mut self, departure: &Departure) {
        let account = self.accounts.get_mut(&departure.member).unwrap();
        let entry = account.entries.remove(&departure.value.serial);
        let entry = entry.unwrap_or_else(|| panic!("{departure:?} was not held"));
        account.charge -= entry.value.charge();
        let is_live = self.is_live(&self.accounts[&departure.member], &entry);
        assert_eq!(departure.cause != Cause::Expired, is_live, "the cause of {departure:?}");
    }

    pub fn check_bounds(&self) {
        assert!(self.charge() <= self.capacity, "the pool is over its capacity");
        let is_within = |account: &Account| account.charge <= account.ceiling;
        assert!(self.accounts.values().all(is_within), "a member is over its ceiling");
    }

    /// Any write, nested or not, takes a small step and no pinned entry.
    pub fn check_step(&self, write: &Write) {
        let taken = victims(&write.departures, |member| member != write.member);
        let charge: u64 = taken.iter().map(|value| value.charge()).sum();
        let were_all_needed = charge - heaviest(&taken).unwrap_or(0) < write.value.charge();
        assert!(taken.len() <= STEP || were_all_needed, "a write evicted too many entries");
        for departure in write.departures.iter().filter(|it| it.cause == Cause::Capacity) {
            assert!(!self.is_pinned(departure.member, departure.value), "a write broke a pin");
        }
    }

    /// A write that had room was stored at no one's cost, and a write within its member's floor at no
    /// cost to that member.
    pub fn check_admission(write: &Write, had_room: bool, was_within_floor: bool) {
        let is_free = |payers: &dyn Fn(usize) -> bool| {
            write.admission.is_stored() && victims(&write.departures, payers).is_empty()
        };
        assert!(!had_room || is_free(&|_| true), "a write was refused or evicted beside room");
        let is_own = |member| member == write.member;
        assert!(!was_within_floor || is_free(&is_own), "a member did not get its floor");
    }

    /// No member but the `writer` lost an entry while it was within its floor.
    pub fn check_floors(&self, departures: &[Departure], writer: Option<usize>) {
        for (&member, account) in self.accounts.iter().filter(|it| Some(*it.0) != writer) {
            if let Some(last) = heaviest(&victims(departures, |it| it == member)) {
                assert!(account.charge + last > self.floor(member), "a floor was evicted from");
            }
        }
    }

    /// A shrinking of the pool, or of `only` one member, evicted no more than it had to. Expired entries
    /// went first, and pinned ones last.
    pub fn check_shrinking(&self, departures: &[Departure], only: Option<usize>) {
        let Some(last) = heaviest(&victims(departures, |_| true)) else { return };
        let (charge, limit) = match only.map(|member| &self.accounts[&member]) {
            Some(account) => (account.charge, account.ceiling),
            None => (self.charge(), self.capacity),
        };
        assert!(charge + last > limit, "a shrinking evicted beside room");
        let broke_a_pin = (departures.iter())
            .any(|it| it.cause == Cause::Capacity && self.is_pinned(it.member, it.value));
        for (&member, account) in &self.accounts {
            if only.is_some_and(|only| only != member) {
                continue;
            }
            for entry in account.entries.values() {
                assert!(self.is_live(account, entry), "a shrinking spared an expired entry");
                let could_go =
                    !self.is_pinned(member, entry.value) && account.charge > self.floor(member);
                assert!(!(broke_a_pin && could_go), "a pinned entry did not go last");
            }
        }
    }
}
