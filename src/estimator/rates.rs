//! The request rates and gaps of a sample of all keys, however rare, as [`Traffic`].
//!
//! The records of `timers` reach only a few capacities back. These keys are kept for a window of
//! millions of requests, and their sample is thinned as far as that takes. The hottest keys come
//! from `hot_keys`, since whether a sample by hash has them is luck.

use std::collections::BTreeMap;

use ahash::{HashMap, HashSet, RandomState};

use super::sample::{Level, Tag};
use super::{FEWEST_REQUESTS, HotKey};
use crate::meter::{bytes_of, bytes_of_table};
use crate::model::{Class, Traffic};

/// The most keys, which fill a table of 8,192.
const MOST_KEYS: usize = 7168;
/// The window grows to this many requests, and this many per entry, and is then halved.
const WINDOW: f64 = 4e6;
const WINDOW_PER_ENTRY: f64 = 64.0;
/// A key's latest gaps are kept, each to an eighth of an octave: the top three bits of a mantissa.
const GAPS: usize = 8;
const GAP_SHIFT: u32 = f32::MANTISSA_DIGITS - 1 - 3;
/// A hot key's share is trusted from this many sampled requests on.
const TRUSTED: f64 = 32.0;
/// The requests to expect in a window of a key that came only once.
const LONE_COUNT: f64 = 0.25;

#[derive(Clone, Copy)]
struct Key {
    /// From the window's start.
    first: f32,
    last: f32,
    count: u16,
    /// The top half of an `f32`.
    weight: u16,
    /// The latest first.
    gaps: [u8; GAPS],
}

fn encode(gap: f32) -> u8 {
    ((gap.max(1.0).to_bits() - 1.0_f32.to_bits()) >> GAP_SHIFT).min(u8::MAX.into()) as u8
}

fn decode(gap: usize) -> f64 {
    f32::from_bits(1.0_f32.to_bits() + ((2 * gap as u32 + 1) << (GAP_SHIFT - 1))).into()
}

/// Sampled keys with about the same count and weight.
#[derive(Default)]
struct Group {
    keys: f64,
    requests: f64,
    weight: f64,
    gaps: Vec<f32>,
    /// Requests of keys that came only once.
    lone: f64,
}

#[derive(Clone, Default)]
pub(crate) struct Rates {
    keys: HashMap<Tag, Key>,
    level: Level,
    room: usize,
    /// The requests in the window, as the sample counts them.
    window: f64,
    /// As the cache counts them, for each that the sample does.
    true_per_estimated: (f64, f64),
    observed: f64,
    /// The values in the window that expired or were removed.
    lapses: f64,
    /// LRU's misses in the window, by the timers: as their sample counts them, and by the thinnest level
    /// that has the key. Their sample is the denser, and tells how lucky this one is in its rare keys.
    misses: (f64, Vec<f32>),
}

impl Rates {
    pub(super) fn new() -> Self {
        let keys = HashMap::with_hasher(RandomState::with_seeds(1, 2, 3, 4));
        Self { keys, misses: (0.0, vec![0.0; usize::from(Level::THINNEST) + 1]), ..Self::default() }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of_table::<(Tag, Key)>(self.keys.capacity()) + bytes_of(&self.misses.1)
    }

    /// Bounds it for a cache of about this many entries, whose sample is at this level. It takes the memory
    /// that it would for `affordable` entries.
    pub(super) fn fit(&mut self, entries: f64, affordable: f64, level: Level) {
        self.room = super::table_room(affordable, MOST_KEYS);
        if self.window > WINDOW.max(WINDOW_PER_ENTRY * entries) {
            self.halve_window();
        }
        if level > self.level || self.keys.len() > self.room {
            self.thin_to(level.max(self.level));
        }
    }

    /// The values that expire or are removed, for each request.
    pub(crate) fn lapse_rate(&self) -> f64 {
        self.lapses / self.true_per_estimated.0.max(1.0)
    }

    /// Learns how many requests the cache had while the sample counted `estimated`, and these lapses.
    pub(super) fn calibrate(&mut self, requests: f64, estimated: f64, lapses: f64) {
        self.lapses += lapses;
        self.true_per_estimated.0 += requests;
        self.true_per_estimated.1 += estimated;
    }

    /// Notes a request that stands for this many, and whether its gap is too long for LRU.
    pub(super) fn request(&mut self, tag: Tag, requests: f64, is_miss: bool) {
        if is_miss {
            self.misses.0 += requests;
            self.misses.1[usize::from(tag.level().0)] += 1.0;
        }
        self.window += requests;
        self.observed += 1.0;
        if tag.level() < self.level {
            return;
        }
        let now = self.window as f32;
        if let Some(key) = self.keys.get_mut(&tag) {
            key.gaps = (u64::from_le_bytes(key.gaps) << 8).to_le_bytes();
            (key.gaps[0], key.last) = (encode(now - key.last), now);
            key.count = key.count.saturating_add(1);
            return;
        }
        if self.keys.len() >= self.room {
            self.thin_to(self.level.thinner());
        }
        if tag.level() >= self.level && self.keys.len() < self.room {
            self.keys
                .insert(tag, Key { first: now, last: now, count: 1, weight: 0, gaps: [0; GAPS] });
        }
    }

    pub(super) fn weigh(&mut self, tag: Tag, weight: f32) {
        if let Some(key) = (tag.level() >= self.level).then(|| self.keys.get_mut(&tag)).flatten() {
            key.weight = (weight.to_bits() >> 16) as u16;
        }
    }

    /// Keeps the keys for which `change` says so, in a table with no tombstones to make it grow.
    fn rebuild(&mut self, mut change: impl FnMut(Tag, &mut Key) -> bool) {
        let kept = |(tag, mut key)| change(tag, &mut key).then_some((tag, key));
        let kept: Vec<_> = self.keys.drain().filter_map(kept).collect();
        self.keys.shrink_to(self.room);
        self.keys.extend(kept);
    }

    #[cold]
    fn thin_to(&mut self, level: Level) {
        self.level = level;
        self.rebuild(|tag, _| tag.level() >= level);
    }

    #[cold]
    fn halve_window(&mut self) {
        (self.window, self.lapses) = (self.window / 2.0, self.lapses / 2.0);
        self.true_per_estimated =
            (self.true_per_estimated.0 / 2.0, self.true_per_estimated.1 / 2.0);
        self.misses = (self.misses.0 / 2.0, self.misses.1.iter().map(|it| it / 2.0).collect());
        let start = self.window as f32;
        self.rebuild(|_, key| {
            (key.first, key.last) = (key.first - start, key.last - start);
            if key.first < 0.0 && key.last >= 0.0 {
                // Its requests are taken to be evenly spread.
                let gap = (key.last - key.first) / f32::from(key.count - 1);
                key.count = (key.last / gap) as u16 % u16::MAX + 1;
                key.first = key.last % gap;
            }
            key.last >= 0.0
        });
        if self.keys.len() < self.room / 16 && self.level > Level::default() {
            // The traffic has far fewer keys than it had, and a denser sample must start over.
            *self = Self { room: self.room, ..Self::new() };
        }
    }

    /// The keys that are not hot, from the rarest.
    fn groups(&self, hot: &HashSet<Tag>) -> impl Iterator<Item = Group> + use<> {
        let mut groups = BTreeMap::new();
        for (_, key) in self.keys.iter().filter(|(tag, _)| !hot.contains(tag)) {
            let weight = f32::from_bits(u32::from(key.weight) << 16).max(1.0);
            // By halves of an octave in the count, and by two octaves in the weight.
            let kind = (u32::from(key.count).pow(2).ilog2(), weight.to_bits() >> 24);
            let group = groups
                .entry(kind)
                .or_insert_with(|| Group { gaps: vec![0.0; 256], ..Group::default() });
            group.keys += 1.0;
            group.requests += f64::from(key.count);
            group.weight += f64::from(weight);
            let kept = &key.gaps[..GAPS.min(usize::from(key.count) - 1)];
            let each = f32::from(key.count - 1) / kept.len() as f32;
            kept.iter().for_each(|&gap| group.gaps[usize::from(gap)] += each);
            // The window is closed to a ring, so that a key has as many gaps as requests.
            let closing = usize::from(encode(self.window as f32 - key.last + key.first));
            group.gaps[closing] += f32::from(key.count > 1);
            group.lone += f64::from(key.count == 1);
        }
        groups.into_values()
    }

    /// Time is in requests.
    pub(crate) fn traffic(&self, hot: &[HotKey]) -> Option<Traffic> {
        let (requests, estimated) = self.true_per_estimated;
        if self.observed < FEWEST_REQUESTS || requests <= 0.0 || estimated <= 0.0 {
            return None;
        }
        let is_trusted = |key: &&HotKey| key.count >= TRUSTED && self.level > Level::default();
        let hot: Vec<_> = hot.iter().filter(is_trusted).collect();
        let size = |weight: f64| weight.min(u64::MAX as f64);
        let head =
            hot.iter().map(|key| Class::new(1, key.share)?.with_size(size(key.weight.into())));
        let mut classes: Vec<_> = head.collect();

        // The rare keys are many, and so well sampled. The rest get the requests that are left.
        let own = f64::from(self.misses.1[self.level.0.into()..].iter().sum::<f32>());
        let scale = if own >= FEWEST_REQUESTS { self.misses.0 / own } else { self.level.keys() };
        let stretch = requests / estimated;
        let mut left = 1.0 - hot.iter().map(|key| key.share).sum::<f64>();
        let mut most = (0.0_f64, 1.0);
        for group in self.groups(&hot.iter().map(|key| Tag::new(key.hash)).collect()) {
            // A key is here only because it was requested, so one request says nothing of its rate.
            let count = (group.requests / group.keys - 1.0).max(LONE_COUNT);
            let rate = count / (self.window * stretch);
            let keys = (group.requests / count * scale).min(left / rate).round();
            let gaps = (0..).zip(group.gaps).filter(|&(_, count)| count > 0.0);
            let gaps = gaps.map(|(gap, count)| (decode(gap) * stretch, f64::from(count)));
            let gaps = gaps.chain((group.lone > 0.0).then_some((f64::INFINITY, group.lone)));
            most = (rate, size(group.weight / group.keys));
            classes.push(
                Class::new(keys as u64, rate)
                    .and_then(|it| it.with_size(most.1)?.with_measured_gaps(gaps)),
            );
            left = (left - keys * rate).max(0.0);
        }
        // What is still left belongs to keys between those and the hot ones.
        let rate = hot.last().map_or(most.0, |least| (least.share * most.0).sqrt());
        if left > 0.0 && rate > 0.0 {
            let keys = (left / rate).ceil();
            classes.push(Class::new(keys as u64, left / keys).and_then(|it| it.with_size(most.1)));
        }
        Traffic::from_classes(classes.into_iter().collect::<Result<Vec<_>, _>>().ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::predict;
    use crate::policy::Setting;
    use crate::random::Random;

    #[test]
    fn keys_that_stopped_coming_leave_with_the_window() {
        let (mut rates, mut random) = (Rates::new(), Random::with_seed(1));
        let hashes: Vec<u64> = (0..3000).map(|_| random.u64()).collect();
        for (keys, rounds) in [(&hashes[..2000], 100), (&hashes[2000..], 400)] {
            for _ in 0..rounds {
                rates.fit(1000.0, 1000.0, Level::default());
                // The sample's clock runs 20 times as fast as the cache's.
                (0..1000).for_each(|_| {
                    rates.request(Tag::new(keys[random.below(keys.len())]), 20.0, false)
                });
                rates.calibrate(1000.0, 20_000.0, 0.0);
            }
        }
        let half = predict(&rates.traffic(&[]).unwrap(), Setting::lru().into(), 500).unwrap();
        assert!(rates.keys.len() == 1000 && (half.hit_ratio() - 0.5).abs() < 0.03, "{half:?}");
    }
}
