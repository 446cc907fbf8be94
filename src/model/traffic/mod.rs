//! Traffic as the model sees it: a few hundred groups of keys that are alike.

mod class;
mod histogram;
mod key;
mod pareto;
mod split;

use std::collections::HashMap;
use std::sync::Arc;

pub use class::Class;
pub(super) use key::{Key, Shape};
pub(super) use split::Split;

use super::error::{ModelError, require};
use super::gaps::Gaps;
use super::zipf;

/// Enough to put the error from grouping below 0.01 points.
const ZIPF_GROUPS: u32 = 400;
/// A rate is at least this share of all requests, so that every time of interest is finite.
const RAREST: f64 = 1e-200;

/// Keys that the formulas treat as one.
#[derive(Clone, Debug)]
pub(super) struct Group {
    pub keys: f64,
    /// Each key's share of all requests.
    pub rate: f64,
    pub size: f64,
    measured: Option<Shape>,
}

impl Group {
    /// Whether a cache of this capacity ever holds these keys.
    pub fn is_storable(&self, capacity: f64) -> bool {
        self.rate > 0.0 && self.size <= capacity
    }
}

/// A run of consecutive keys, which belong to one group.
#[derive(Clone, Copy, Debug)]
struct Run {
    end: u64,
    group: usize,
    rate: f64,
}

/// Which keys are requested, how often, and with what gaps.
///
/// Keys are numbered from 0, and time is counted in requests. Cloning is cheap.
///
/// ```
/// use checache::model::{Gaps, Traffic, predict};
///
/// let steady = Traffic::zipf(0.8, 1_000_000)?;
/// let bursty = steady.clone().with_gaps(Gaps::hyper(10.0)?);
/// let lru = "lru".parse()?;
/// assert!(predict(&bursty, lru, 1_000)?.hit_ratio() > predict(&steady, lru, 1_000)?.hit_ratio());
/// # Ok::<(), checache::model::ModelError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Traffic {
    groups: Arc<[Group]>,
    runs: Arc<[Run]>,
    /// Zipf's exponent and the first key's rate, which give each key in a run its own rate.
    zipf: Option<(f64, f64)>,
    shape: Shape,
}

impl Traffic {
    /// `catalogue` keys of size 1, where key `i` is requested in proportion to
    /// `(i + 1)^-exponent`. The exponent is from 0 to 10. The cost is the same for any catalogue.
    pub fn zipf(exponent: f64, catalogue: u64) -> Result<Self, ModelError> {
        zipf::check(exponent, catalogue)?;
        let runs = zipf::runs(exponent, catalogue, ZIPF_GROUPS);
        let total: f64 = runs.iter().map(|(_, sum)| sum).sum();
        let classes = runs.into_iter().map(|(keys, sum)| Class::new(keys, sum / keys as f64));
        Ok(Self { zipf: Some((exponent, total.recip())), ..Self::collect(classes, 8)? })
    }

    /// One key of size 1 for each popularity. Only their proportions matter.
    ///
    /// ```
    /// use checache::model::{Policy, Traffic, predict};
    ///
    /// let traffic = Traffic::from_popularities([1.0, 6.0, 1.0])?;
    /// assert_eq!(predict(&traffic, Policy::lfu(), 1)?.hit_ratio(), 0.75);
    /// # Ok::<(), checache::model::ModelError>(())
    /// ```
    pub fn from_popularities(
        popularities: impl IntoIterator<Item = f64>,
    ) -> Result<Self, ModelError> {
        Self::collect(popularities.into_iter().map(|rate| Class::new(1, rate)), 5)
    }

    /// The keys of each [`Class`] in turn. This is the way to give sizes or measured gaps.
    pub fn from_classes(classes: impl IntoIterator<Item = Class>) -> Result<Self, ModelError> {
        Self::collect(classes.into_iter().map(Ok), 5)
    }

    /// Lets every key without measured gaps follow this law, not independent requests.
    #[must_use]
    pub fn with_gaps(self, gaps: Gaps) -> Self {
        Self { shape: gaps.into(), ..self }
    }

    /// The same keys under independent requests.
    pub(super) fn without_gaps(&self) -> Self {
        let groups = self.groups.iter().map(|group| Group { measured: None, ..*group }).collect();
        Self { groups, ..self.clone() }.with_gaps(Gaps::independent())
    }

    /// Groups the classes whose rates agree in their first `bits` binary digits after the
    /// leading one, and whose sizes agree in three.
    fn collect(
        classes: impl Iterator<Item = Result<Class, ModelError>>,
        bits: u32,
    ) -> Result<Self, ModelError> {
        let (mut groups, mut runs, mut end) = (Vec::<Group>::new(), Vec::new(), 0u64);
        let mut cells = HashMap::with_hasher(ahash::RandomState::with_seed(0));
        for class in classes {
            let Class { keys, rate, size, measured } = class?;
            if keys == 0 {
                continue;
            }
            let too_many = || ModelError("traffic must have fewer than 2^64 keys".into());
            end = end.checked_add(keys).ok_or_else(too_many)?;
            let cell = (rate.abs().to_bits().div_ceil(1 << (52 - bits)), size.to_bits() >> 49);
            let group = match measured {
                Some(_) => groups.len(),
                None => *cells.entry(cell).or_insert(groups.len()),
            };
            if group == groups.len() {
                groups.push(Group { keys: 0.0, rate, size, measured });
            }
            groups[group].absorb(keys as f64, rate, size);
            runs.push(Run { end, group, rate });
        }
        let total: f64 = groups.iter().map(|group| group.keys * group.rate).sum();
        require(total.is_normal(), "the sum of all rates", "finite and above 0", total.abs())?;
        for group in &mut groups {
            let (rate, share) = (group.rate, group.rate / total);
            let accepted = "0 or at least 1e-200 of the sum of all rates";
            require(rate == 0.0 || share >= RAREST, "a request rate", accepted, rate)?;
            group.rate = share;
        }
        runs.iter_mut().for_each(|run| run.rate /= total);
        Ok(Self { groups: groups.into(), runs: runs.into(), zipf: None, shape: Shape::Exponential })
    }

    pub(super) fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// The requests for a typical key of the group.
    pub(super) fn key<'a>(&'a self, group: &'a Group) -> Key<'a> {
        Key { rate: group.rate, shape: group.measured.as_ref().unwrap_or(&self.shape) }
    }

    /// The number of a key's group, and the requests for that very key.
    pub(super) fn find(&self, key: u64) -> Option<(usize, Key<'_>)> {
        let run = self.runs.get(self.runs.partition_point(|run| run.end <= key))?;
        let by_rank = |(exponent, first): (f64, f64)| first * (key as f64 + 1.0).powf(-exponent);
        let rate = self.zipf.map_or(run.rate, by_rank);
        Some((run.group, Key { rate, ..self.key(&self.groups[run.group]) }))
    }

    /// The law of gaps of the keys that have no measured ones.
    pub(super) fn law(&self) -> &Shape {
        &self.shape
    }

    /// The law of gaps that all keys share, unless some are measured.
    pub(super) fn common_shape(&self) -> Option<&Shape> {
        self.groups.iter().all(|group| group.measured.is_none()).then_some(&self.shape)
    }

    /// The total size of the keys that a cache of this capacity could hold.
    pub(super) fn storable_size(&self, capacity: f64) -> f64 {
        let storable = self.groups.iter().filter(|group| group.is_storable(capacity));
        storable.map(|group| group.keys * group.size).sum()
    }
}

impl Group {
    /// Takes in more keys, keeping the total rate and the total size.
    pub fn absorb(&mut self, keys: f64, rate: f64, size: f64) {
        self.keys += keys;
        self.rate += (rate - self.rate) * (keys / self.keys);
        self.size += (size - self.size) * (keys / self.keys);
    }
}
