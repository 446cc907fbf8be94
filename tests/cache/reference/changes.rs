//! The calls that change an entry's value or its life.

use std::time::Duration;

use checache::{Cause, Change};

use super::{Life, Reference};

impl Reference {
    /// A change holds the weight of its value. With `by_update` it must be a `Put` or a `Remove`.
    pub(super) fn compute(&mut self, key: u8, change: Change<u64>, by_update: bool) {
        let old = self.live().find(|entry| entry.key == key).copied();
        let (change, expected) = match change {
            Change::Put(weight) | Change::Amend(weight) => {
                let value = self.new_value(weight);
                let make =
                    if matches!(change, Change::Put(_)) { Change::Put } else { Change::Amend };
                (make(value), Some(value))
            }
            Change::Keep => (Change::Keep, old.map(|old| old.value)),
            _ => (Change::Remove, None),
        };
        let mut seen = Vec::new();
        let result = match by_update {
            true => self.cache.update(key, |found| (seen.push(found), expected).1),
            false => self.cache.compute(key, |found| (seen.push(found), change).1),
        };
        assert_eq!((result, seen), (expected, vec![old.map(|old| old.value)]));

        let (value, life) = match (change, old) {
            (Change::Keep, _) => return,
            (Change::Amend(value), Some(old)) => {
                (value, Life::Continued { dies: old.dies, ages: old.ages, chosen: old.chosen })
            }
            (Change::Put(value) | Change::Amend(value), _) => {
                (value, old.and_then(|old| old.chosen).map_or(Life::Own, Life::Chosen))
            }
            _ => {
                self.cancel_jobs(key);
                return self.removed(Cause::Removed, |other| other == key);
            }
        };
        self.offered(key, value, life, self.admission_of(key, value), true);
    }

    pub(super) fn set_ttl(&mut self, key: u8, seconds: u64) {
        let is_live = self.value_of(key).is_some();
        if self.live().any(|entry| entry.key == key && self.now + seconds < entry.dies) {
            self.outdate(|other| other == key, false);
        }
        assert_eq!(self.cache.set_ttl(&key, Duration::from_secs(seconds)), is_live);
        let (dies, idles) = (self.now + seconds, self.after(self.setup.to_idle));
        for entry in self.entries.iter_mut().filter(|entry| is_live && entry.key == key) {
            (entry.dies, entry.idles, entry.chosen) = (dies, idles, Some(Some(seconds)));
        }
    }
}
