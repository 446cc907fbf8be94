//! The request rates and gaps of a sample of all keys, however rare, as [`Traffic`].
//!
//! The records of `timers` reach only a few capacities back. The keys here are kept for a *span* of
//! millions of requests, and their sample is thinned as far as it takes to fit them in the table.
//! When the span has grown too long, its older half is forgotten.
//!
//! `Rates::traffic` groups keys of about the same count and weight into classes for the closed
//! formulas. The hottest keys come from `hot_keys`, since whether a sample by hash has them is
//! luck.

use std::collections::BTreeMap;

use ahash::{HashMap, HashSet, RandomState};

use super::sample::{Level, Tag, side_table_keys};
use super::{FEWEST_REQUESTS, HotKey};
use crate::meter::{bytes_of, bytes_of_table};
use crate::model::{Class, Traffic};

/// The most keys that are kept, which fill a hash table of 8,192.
const MOST_KEYS: usize = 7168;
/// The span is halved once it is longer than this many requests, and also longer than
/// [`SPAN_PER_ENTRY`] for each entry of the cache.
const SPAN: f64 = 4e6;
const SPAN_PER_ENTRY: f64 = 64.0;
/// How many of the latest gaps between a key's requests are kept.
const GAPS: usize = 8;
/// A gap is kept to an eighth of an octave: this shift leaves an `f32` its exponent and the top
/// three bits of its mantissa.
const GAP_SHIFT: u32 = f32::MANTISSA_DIGITS - 1 - 3;
/// A hot key's share is trusted from this many sampled requests on.
const TRUSTED: f64 = 32.0;
/// The requests to expect in one span from a key that came only once.
const LONE_COUNT: f64 = 0.25;

/// One sampled key's requests in the span.
#[derive(Clone, Copy)]
struct KeyRequests {
    /// The time of the key's first request, in requests from the span's start.
    first: f32,
    /// The time of its last request, on the same scale.
    last: f32,
    count: u16,
    /// The top 16 bits of the key's weight as an `f32`, or 0 if the weight is unknown.
    weight: u16,
    /// The key's gaps as [`encode`] gives them, the latest first.
    gaps: [u8; GAPS],
}

/// Packs a gap, in requests, into a byte: about `8 * log2(gap)`.
fn encode(gap: f32) -> u8 {
    ((gap.max(1.0).to_bits() - 1.0_f32.to_bits()) >> GAP_SHIFT).min(u8::MAX.into()) as u8
}

/// The gap at the middle of the range that [`encode`] maps to this byte.
fn decode(gap: usize) -> f64 {
    f32::from_bits(1.0_f32.to_bits() + ((2 * gap as u32 + 1) << (GAP_SHIFT - 1))).into()
}

/// Sampled keys with about the same count and weight.
#[derive(Default)]
struct Group {
    keys: f64,
    requests: f64,
    weight: f64,
    /// A histogram of the keys' gaps, by encoded length.
    gaps: Vec<f32>,
    /// Requests of keys that came only once.
    lone: f64,
}

#[derive(Clone, Default)]
pub(crate) struct Rates {
    keys: HashMap<Tag, KeyRequests>,
    /// The rate at which `keys` is sampled. It may be thinner than that of the timers.
    level: Level,
    /// The number of keys at which the sample is thinned.
    most_keys: usize,
    /// The length of the span, in requests as the sample estimates them.
    span: f64,
    /// The requests in the span as the cache counted them, and as the sample estimated them. Their
    /// ratio corrects the sample's time.
    true_per_estimated: (f64, f64),
    /// The number of requests that were noted, not scaled up.
    observed: f64,
    /// The values that expired or were removed during the span, scaled up from the sample.
    lapses: f64,
    /// LRU's misses in the span, according to the timers: their total scaled up to all keys, and
    /// their plain number by the thinnest level that samples the key. The timers' sample is the
    /// denser one, so comparing the two shows whether this sample has too many or too few rare
    /// keys.
    misses: (f64, Vec<f32>),
}

impl Rates {
    pub(super) fn new() -> Self {
        let keys = HashMap::with_hasher(RandomState::with_seeds(1, 2, 3, 4));
        Self { keys, misses: (0.0, vec![0.0; usize::from(Level::THINNEST) + 1]), ..Self::default() }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of_table::<(Tag, KeyRequests)>(self.keys.capacity()) + bytes_of(&self.misses.1)
    }

    /// Sets the bounds for a cache of about this many entries, whose timers sample at `level`. The
    /// table takes only the memory that it would for `affordable` entries.
    pub(super) fn fit(&mut self, entries: f64, affordable: f64, level: Level) {
        self.most_keys = side_table_keys(affordable, MOST_KEYS);
        if self.span > SPAN.max(SPAN_PER_ENTRY * entries) {
            self.halve_span();
        }
        if level > self.level || self.keys.len() > self.most_keys {
            self.thin_to(level.max(self.level));
        }
    }

    /// The number of values that expire or are removed, per request.
    pub(crate) fn lapse_rate(&self) -> f64 {
        self.lapses / self.true_per_estimated.0.max(1.0)
    }

    /// Notes a period in which the cache had `requests` while the sample estimated `estimated`, and
    /// in which `lapses` values expired or were removed.
    pub(super) fn calibrate(&mut self, requests: f64, estimated: f64, lapses: f64) {
        self.lapses += lapses;
        self.true_per_estimated.0 += requests;
        self.true_per_estimated.1 += estimated;
    }

    /// Notes a sampled request that stands for this many `requests`, and whether LRU missed it.
    pub(super) fn request(&mut self, tag: Tag, requests: f64, is_miss: bool) {
        if is_miss {
            self.misses.0 += requests;
            self.misses.1[usize::from(tag.level().0)] += 1.0;
        }
        self.span += requests;
        self.observed += 1.0;
        if tag.level() < self.level {
            return;
        }
        let now = self.span as f32;
        if let Some(key) = self.keys.get_mut(&tag) {
            key.gaps = (u64::from_le_bytes(key.gaps) << 8).to_le_bytes();
            (key.gaps[0], key.last) = (encode(now - key.last), now);
            key.count = key.count.saturating_add(1);
            return;
        }
        if self.keys.len() >= self.most_keys {
            self.thin_to(self.level.thinner());
        }
        if tag.level() >= self.level && self.keys.len() < self.most_keys {
            self.keys.insert(
                tag,
                KeyRequests { first: now, last: now, count: 1, weight: 0, gaps: [0; GAPS] },
            );
        }
    }

    pub(super) fn weigh(&mut self, tag: Tag, weight: f32) {
        if let Some(key) = (tag.level() >= self.level).then(|| self.keys.get_mut(&tag)).flatten() {
            key.weight = (weight.to_bits() >> 16) as u16;
        }
    }

    /// Keeps the keys for which `change` returns true. The table is refilled, so that it has no
    /// tombstones to make it grow.
    fn rebuild(&mut self, mut change: impl FnMut(Tag, &mut KeyRequests) -> bool) {
        let kept = |(tag, mut key)| change(tag, &mut key).then_some((tag, key));
        let kept: Vec<_> = self.keys.drain().filter_map(kept).collect();
        self.keys.shrink_to(self.most_keys);
        self.keys.extend(kept);
    }

    #[cold]
    fn thin_to(&mut self, level: Level) {
        self.level = level;
        self.rebuild(|tag, _| tag.level() >= level);
    }

    /// Forgets the older half of the span.
    #[cold]
    fn halve_span(&mut self) {
        (self.span, self.lapses) = (self.span / 2.0, self.lapses / 2.0);
        self.true_per_estimated =
            (self.true_per_estimated.0 / 2.0, self.true_per_estimated.1 / 2.0);
        self.misses = (self.misses.0 / 2.0, self.misses.1.iter().map(|it| it / 2.0).collect());
        let start = self.span as f32;
        self.rebuild(|_, key| {
            (key.first, key.last) = (key.first - start, key.last - start);
            if key.first < 0.0 && key.last >= 0.0 {
                // The key's requests are taken to be evenly spread, to tell how many are left.
                let gap = (key.last - key.first) / f32::from(key.count - 1);
                key.count = (key.last / gap) as u16 % u16::MAX + 1;
                key.first = key.last % gap;
            }
            key.last >= 0.0
        });
        if self.keys.len() < self.most_keys / 16 && self.level > Level::default() {
            // The traffic has far fewer keys than it had, and a denser sample must start over.
            *self = Self { most_keys: self.most_keys, ..Self::new() };
        }
    }

    /// Groups the keys that are not hot by count and weight. The rarest keys come first.
    fn groups(&self, hot: &HashSet<Tag>) -> impl Iterator<Item = Group> + use<> {
        let mut groups = BTreeMap::new();
        for (_, key) in self.keys.iter().filter(|(tag, _)| !hot.contains(tag)) {
            let weight = f32::from_bits(u32::from(key.weight) << 16).max(1.0);
            // A group covers half an octave of counts, and two octaves of weights.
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
            // The span's end is joined to its start, so that a key has as many gaps as requests.
            let closing = usize::from(encode(self.span as f32 - key.last + key.first));
            group.gaps[closing] += f32::from(key.count > 1);
            group.lone += f64::from(key.count == 1);
        }
        groups.into_values()
    }

    /// Describes the measured traffic, with time in requests. Returns `None` until enough requests
    /// have been observed.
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

        // The rare keys are many, and so well sampled. They therefore take their share of the
        // requests first, and the more frequent groups get no more than is left. `scale` is the
        // number of keys that a sampled one stands for, measured by LRU's misses if there are
        // enough.
        let own = f64::from(self.misses.1[self.level.0.into()..].iter().sum::<f32>());
        let scale = if own >= FEWEST_REQUESTS { self.misses.0 / own } else { self.level.keys() };
        let stretch = requests / estimated;
        let mut left = 1.0 - hot.iter().map(|key| key.share).sum::<f64>();
        let mut most = (0.0_f64, 1.0);
        for group in self.groups(&hot.iter().map(|key| Tag::new(key.hash)).collect()) {
            // A key is here only because it was requested, so its first request says nothing of its
            // rate.
            let count = (group.requests / group.keys - 1.0).max(LONE_COUNT);
            let rate = count / (self.span * stretch);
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
        // The requests that are still left go to keys whose rate is between that of the last group
        // and that of the coldest hot key.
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
    fn keys_that_stopped_coming_leave_with_the_span() {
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
