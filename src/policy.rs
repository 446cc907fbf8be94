//! Policies, and the settings of the family that they choose from.

mod error;
mod ranking;
pub(crate) mod text;

use std::fmt;

pub use error::PolicyError;
pub(crate) use ranking::{RANK_POINT, Rank, Ranking, Worth};

/// Which entry a full stage gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// The one requested longest ago.
    Lru,
    /// The one stored longest ago.
    Fifo,
    /// Any, with equal probability.
    Random,
}

/// One fixed way to run a cache. A `Setting` that exists is valid.
///
/// LRU, q-LRU and k-LRU are the settings with window 0 and history 1.
///
/// ```
/// use checache::Setting;
///
/// let setting = Setting::k_lru(2)?.with_window(0.15)?.with_history(3.0)?;
/// assert_eq!(setting.to_string(), "k-lru:2:window=0.15:history=3");
/// assert_eq!(setting.to_string().parse(), Ok(setting));
/// # Ok::<(), checache::PolicyError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setting {
    order: Order,
    k: u8,
    q: f64,
    window: f64,
    history: f64,
    merge_bursts: bool,
    timely: bool,
    gamma: f64,
    boost: f64,
    counted: bool,
    count_factor: Option<f64>,
}

impl Setting {
    /// The largest k: a key's stages fit in one byte.
    pub(crate) const MAX_K: u32 = 8;
    /// The largest history: it bounds the meta-caches' memory.
    pub(crate) const MAX_HISTORY: f64 = 16.0;
    /// Beyond these, the timers of the entries that compete for room would not fit a cell.
    pub(crate) const MAX_GAMMA: f64 = 2.0;
    pub(crate) const MAX_BOOST: f64 = 4.0;
    pub(crate) const MAX_COUNT_FACTOR: f64 = 64.0;
    /// The counts of requests that have timers of their own. More would gain under 0.05 points.
    pub(crate) const COUNTS: usize = 4;

    /// A timely key came back within this part of the age of the main part's oldest entry. At the
    /// full age, a loop's next key would push out the one that is due after it.
    pub(crate) const TIMELY: f64 = 0.75;
    /// An entry up to this part of the capacity enters any window, however small.
    pub(crate) const LIGHT_ENTRY: f64 = 0.01;
    /// Under `counted`, an entry up to this part of the capacity is stored at its first request.
    /// Heavy entries that never come again then take about as much room as a short window would.
    pub(crate) const LIGHT_IF_COUNTED: f64 = 0.04;
    /// Under a loop no key is timely, so a window that was once wider would never give its room
    /// back. While it holds over twice its share, a key qualifies with this chance, of 2^64.
    pub(crate) const NARROWING_CHANCE: u64 = u64::MAX / 64;

    /// Stores everything and evicts the entry requested longest ago.
    pub const fn lru() -> Self {
        Self::plain(Order::Lru)
    }

    /// Stores everything and evicts the entry stored longest ago.
    pub const fn fifo() -> Self {
        Self::plain(Order::Fifo)
    }

    /// Stores everything and evicts at random.
    pub const fn random() -> Self {
        Self::plain(Order::Random)
    }

    const fn plain(order: Order) -> Self {
        Self {
            order,
            k: 1,
            q: 1.0,
            window: 0.0,
            history: 1.0,
            merge_bursts: false,
            timely: false,
            gamma: 0.0,
            boost: 1.0,
            counted: false,
            count_factor: None,
        }
    }

    /// LRU that admits a new key with probability `q`, in (0, 1].
    pub fn q_lru(q: f64) -> Result<Self, PolicyError> {
        Self::lru().with_q(q)
    }

    /// LRU behind `k - 1` meta-caches, for `k` from 1 to 8.
    pub fn k_lru(k: u32) -> Result<Self, PolicyError> {
        Self::lru().with_k(k)
    }

    /// RANDOM behind `k - 1` meta-caches that evict at random too, for `k` from 1 to 8.
    pub fn k_random(k: u32) -> Result<Self, PolicyError> {
        Self::random().with_k(k)
    }

    fn with_k(self, k: u32) -> Result<Self, PolicyError> {
        match u8::try_from(k) {
            Ok(small) if (1..=Self::MAX_K).contains(&k) => Ok(Self { k: small, ..self }),
            _ => Err(PolicyError::range("k", k)),
        }
    }

    /// Lets a key that qualifies enter with probability `q`, in (0, 1]. LRU order only.
    pub fn with_q(self, q: f64) -> Result<Self, PolicyError> {
        self.check("q", q, q > 0.0 && q <= 1.0)?;
        Ok(Self { q, ..self })
    }

    /// Keeps this share of the capacity, in [0, 1), as a plain LRU for keys that have not
    /// qualified. LRU order only.
    pub fn with_window(self, window: f64) -> Result<Self, PolicyError> {
        self.check("window", window, (0.0..1.0).contains(&window))?;
        Self { window: window.abs(), ..self }.of_one_kind()
    }

    /// Lets each meta-cache hold this many times the cache's entries, in (0, 16]. LRU order only.
    pub fn with_history(self, history: f64) -> Result<Self, PolicyError> {
        self.check("history", history, history > 0.0 && history <= Self::MAX_HISTORY)?;
        Ok(Self { history, ..self })
    }

    /// Makes a key stay in the window while its requests hit there: it can qualify only on a
    /// miss, so a burst alone does not carry it into the main part. LRU order only.
    pub fn with_merged_bursts(self) -> Result<Self, PolicyError> {
        self.check("merge-bursts", 0.0, true)?;
        Ok(Self { merge_bursts: true, ..self })
    }

    /// Lets a key qualify only if it came back within 3/4 of the main part's characteristic
    /// time, so that it would have hit there. A loop that does not fit then displaces nothing.
    /// While the window holds over twice its share, one key in 64 qualifies anyway. It takes effect
    /// from k = 2 on. LRU order only.
    pub fn with_timely_admission(self) -> Result<Self, PolicyError> {
        self.check("timely", 0.0, true)?;
        Self { timely: true, ..self }.of_one_kind()
    }

    /// Multiplies an entry's timer by `(cost / weight)^gamma`, for gamma in [0, 2]. The cost is that
    /// of a miss under the cache's [`Objective`]. LRU order only, and with no window.
    pub fn with_gamma(self, gamma: f64) -> Result<Self, PolicyError> {
        self.check("gamma", gamma, (0.0..=Self::MAX_GAMMA).contains(&gamma))?;
        Self { gamma: gamma.abs(), ..self }.of_one_kind()
    }

    /// Multiplies an entry's timer by `boost`, in [1, 4], for each of four stages that its key has
    /// reached. LRU order only, and with no window.
    pub fn with_boost(self, boost: f64) -> Result<Self, PolicyError> {
        self.check("boost", boost, (1.0..=Self::MAX_BOOST).contains(&boost))?;
        Self { boost, ..self }.of_one_kind()
    }

    /// Makes a key's stage a count of its requests, which one history keeps in place of a meta-cache for each
    /// stage. That takes less time and memory. Requests in quick succession count as one. It takes effect with a
    /// [boost](Self::with_boost). LRU order only.
    pub fn with_counted_stages(self) -> Result<Self, PolicyError> {
        self.check("counted", 0.0, true)?;
        Ok(Self { counted: true, ..self })
    }

    /// Keeps an entry longer the more often it was requested. Its key's second request multiplies
    /// its timer by `factor`, in [1, 64], and the third and the fourth each by the fourth root of that.
    /// A key that the history knows enters at its second, and requests in quick succession count as
    /// one. LRU order only, and with no gamma or boost.
    ///
    /// ```
    /// let setting = checache::Setting::lru().with_history(3.0)?.with_count_timers(8.0)?;
    /// assert_eq!(setting.to_string(), "lru:history=3:by-count=8");
    /// # Ok::<(), checache::PolicyError>(())
    /// ```
    pub fn with_count_timers(self, factor: f64) -> Result<Self, PolicyError> {
        self.check("by-count", factor, (1.0..=Self::MAX_COUNT_FACTOR).contains(&factor))?;
        Self { count_factor: Some(factor), ..self }.of_one_kind()
    }

    /// A window, timely admission and counts go by the characteristic time of the main part, and ranks
    /// leave it none.
    fn of_one_kind(self) -> Result<Self, PolicyError> {
        if self.is_ranked() && (self.window > 0.0 || self.timely || self.count_factor.is_some()) {
            return Err(PolicyError::mixed());
        }
        Ok(self)
    }

    fn check(&self, name: &'static str, value: f64, in_range: bool) -> Result<(), PolicyError> {
        if self.order != Order::Lru {
            Err(PolicyError::lru_only(name))
        } else if in_range {
            Ok(())
        } else {
            Err(PolicyError::range(name, value))
        }
    }

    /// The eviction order of every stage.
    pub fn order(&self) -> Order {
        self.order
    }

    /// The number of stages: the meta-caches and the real cache.
    pub fn k(&self) -> u32 {
        self.k.into()
    }

    /// The probability that a key which qualifies enters the real cache.
    pub fn q(&self) -> f64 {
        self.q
    }

    /// The share of the capacity kept for keys that have not qualified.
    pub fn window(&self) -> f64 {
        self.window
    }

    /// The size of each meta-cache, as a multiple of the cache's entries.
    pub fn history(&self) -> f64 {
        self.history
    }

    /// Whether a hit in the window leaves the key there.
    pub fn merges_bursts(&self) -> bool {
        self.merge_bursts
    }

    /// Whether a key qualifies only if it came back soon enough to have hit in the main part.
    pub fn is_timely(&self) -> bool {
        self.timely
    }

    /// The power of cost over weight in an entry's timer.
    pub fn gamma(&self) -> f64 {
        self.gamma
    }

    /// The factor in an entry's timer for each stage that its key has reached.
    pub fn boost(&self) -> f64 {
        self.boost
    }

    /// Whether a key's stage is a count that one history keeps.
    pub fn counts_stages(&self) -> bool {
        self.counted
    }

    /// The factor of [`Self::with_count_timers`], if timers go by count.
    pub fn count_factor(&self) -> Option<f64> {
        self.count_factor
    }

    /// An entry's timer after its first, second, third and any later request, in characteristic times.
    pub(crate) fn timers(&self) -> [f64; Self::COUNTS] {
        let factor = self.count_factor.unwrap_or(1.0);
        [1.0 / factor, 1.0, factor.sqrt().sqrt(), factor.sqrt()]
    }

    /// Whether timers go by stage, weight or cost.
    pub(crate) fn is_ranked(&self) -> bool {
        self.gamma > 0.0 || self.boost > 1.0
    }

    /// What it comes to in a cache with neither weights nor costs.
    pub(crate) fn among_equals(self) -> Self {
        Self { gamma: 0.0, ..self }
    }

    /// The meta-cache, from 1, that a key must be found in to qualify or to enter at its second count.
    /// It is 0 if none is asked.
    pub(crate) fn gate(&self) -> u32 {
        (self.k() - 1).max(self.count_factor.is_some().into())
    }

    /// q, of 2^64.
    pub(crate) fn chance(&self) -> u64 {
        (self.q * 2_f64.powi(64)) as u64
    }

    /// Whether a full cache stores every new key, in its window if not in its main part.
    pub(crate) fn stores_all(&self) -> bool {
        self.window > 0.0 || self.admits_all()
    }

    /// Whether every key qualifies at once, which leaves a window nothing to do.
    pub(crate) fn admits_all(&self) -> bool {
        self.k == 1 && self.q == 1.0
    }
}

impl PolicyError {
    fn range(name: &str, value: impl fmt::Debug) -> Self {
        let accepted = match name {
            "k" => format!("a whole number from 1 to {}", Setting::MAX_K),
            "q" => "a number in (0, 1]".into(),
            "window" => "a number in [0, 1)".into(),
            "gamma" => format!("a number in [0, {}]", Setting::MAX_GAMMA),
            "boost" => format!("a number in [1, {}]", Setting::MAX_BOOST),
            "by-count" => format!("a number in [1, {}]", Setting::MAX_COUNT_FACTOR),
            _ => format!("a number in (0, {}]", Setting::MAX_HISTORY),
        };
        Self(format!("{name} must be {accepted}, not {value:?}"))
    }
}

/// Which settings the tuner may choose from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Search {
    Family,
    PureK,
    PureQ,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Choice {
    Tuned(Search),
    Fixed(Setting),
}

/// How a cache chooses its [`Setting`]: once and for all, or by tuning as it runs.
///
/// ```
/// use checache::{Policy, Setting};
///
/// assert_eq!("auto".parse(), Ok(Policy::default()));
/// assert_eq!("k-lru:3".parse(), Ok(Policy::from(Setting::k_lru(3)?)));
/// assert!("q-lru:2".parse::<Policy>().is_err());
/// # Ok::<(), checache::PolicyError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy(pub(crate) Choice);

impl Policy {
    /// `auto`, the default: tunes k, window, history and timers, and stores every new key.
    pub const fn auto() -> Self {
        Self(Choice::Tuned(Search::Family))
    }

    /// `auto:k`: pure k-LRU with k tuned.
    pub const fn auto_k() -> Self {
        Self(Choice::Tuned(Search::PureK))
    }

    /// `auto:q`: pure q-LRU with q tuned.
    pub const fn auto_q() -> Self {
        Self(Choice::Tuned(Search::PureQ))
    }

    /// The setting of a fixed policy, or `None` for one that tunes.
    pub fn setting(&self) -> Option<Setting> {
        match self.0 {
            Choice::Fixed(setting) => Some(setting),
            Choice::Tuned(_) => None,
        }
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::auto()
    }
}

impl From<Setting> for Policy {
    fn from(setting: Setting) -> Self {
        Self(Choice::Fixed(setting))
    }
}

/// What a cache tries to save. It matters where entries differ in weight or in cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Objective {
    /// The number of misses. Light entries are kept longer, since more of them fit.
    #[default]
    Requests,
    /// The weight of what is missed, such as the bytes fetched from an origin.
    Bytes,
    /// The time spent in loaders, or whatever else the cache was told that a miss costs.
    LoadTime,
    /// Both the number of misses and their weight, as when a miss costs a round trip and a transfer. Missing an
    /// entry costs `1 + weight / mean weight`. It is what a cache with weights saves unless it is told otherwise.
    Balanced,
}

impl Objective {
    /// What missing an entry costs under [`Self::Balanced`], in round trips.
    #[inline]
    pub(crate) fn balanced_cost(weight: f32, mean_weight: f32) -> f32 {
        1.0 + weight / mean_weight
    }
}
