//! Sends a cache back to LRU as soon as it has clearly fallen behind LRU.
//!
//! The `evidence` is slow by design, and it compares candidates: simulated settings, each with
//! contents of its own. So it cannot see that the cache's real contents have gone stale, and it is
//! late when the traffic turns.
//!
//! The safeguard watches the cache itself, by Page's cumulative sum. It adds up how much more the
//! cache loses than a rival does, and resets the sum whenever it falls to 0. The sum is therefore
//! the loss since the cache last kept up. Each rival is a *lane*, one of the estimator's
//! simulations:
//!
//! | The cache runs | Rival | What a large sum means |
//! |---|---|---|
//! | Any setting but LRU | LRU | The traffic has turned against the setting |
//! | Any candidate but LRU | That candidate | The cache's contents are stale |
//! | LRU | LRU with a single shard | The shards cost hits |
//!
//! Sums are in misses for each entry of the cache. The *loss* of a lane is in the objective's unit,
//! and is converted by the mean loss of a miss. The *model* is the lane that follows the cache's
//! own setting, through all of its switches.

use super::forecast::Period;
use crate::estimator::{FOLLOWER, LRU, Measure};

/// What a cache may lose to LRU since it last kept up, in misses for each entry.
const LIMIT: f64 = 0.4;
/// Beyond [`LIMIT`], a cache may lose this share of its lead over LRU. Traffic that has rewarded a
/// setting often turns against it only briefly, and a return to LRU gives up the contents that
/// earned the lead.
const PART_OF_LEAD: f64 = 0.25;
/// The most that a lead adds to [`LIMIT`], in misses for each entry.
const MOST_OF_LEAD: f64 = 0.6;
/// A cache keeps up as long as its loss exceeds its rival's by at most this share. The noise of the
/// sample is about that large.
const TOLERANCE: f64 = 0.01;
/// Two bounds in misses for each entry. The contents are stale once the cache has lost the first
/// amount to the lane of its own setting, while gaining at most the second on LRU. A cache that has
/// just switched trails its lane too, but stays well ahead of LRU.
const STALE: (f64, f64) = (1.0, 0.1);
/// The model's error under LRU, and the mean loss of a miss, are averaged over this many turnovers.
/// A turnover is as many misses as the cache has entries.
const ERROR_TURNOVERS: f64 = 4.0;

/// Under LRU, the shards are taken to cost hits once the cache's excess misses over the model add
/// up to this many for each entry.
const SHARDS_LIMIT: f64 = 0.1;
/// Real misses count towards [`SHARDS_LIMIT`] only where they exceed the model's by more than this
/// share.
const SHARDS_TOLERANCE: f64 = 0.02;

/// Why a cache should run LRU for a while.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FallbackReason {
    /// LRU does better, so the traffic has turned against the setting.
    BehindLru,
    /// The setting would do well with other contents, but the cache's present contents do no better
    /// than LRU's.
    StaleContents,
}

/// The sums since the cache last kept up with a rival, in misses for each entry.
#[derive(Clone, Copy, Default)]
struct Stretch {
    /// How much more the cache has lost than the rival.
    lost: f64,
    /// The variance of `lost`.
    variance: f64,
    /// What the cache has gained over LRU in the same time.
    over_lru: f64,
}

impl Stretch {
    /// Adds one period's amounts, and resets the sums if the cache has caught up.
    fn add(&mut self, lost: f64, variance: f64, over_lru: f64) {
        let (lost, variance) = (self.lost + lost, self.variance + variance);
        *self = if lost > 0.0 {
            Self { lost, variance, over_lru: self.over_lru + over_lru }
        } else {
            Self::default()
        };
    }

    /// Whether the loss is above `limit` by more than one standard deviation.
    fn exceeds(&self, limit: f64) -> bool {
        self.lost > limit + self.variance.sqrt()
    }
}

#[derive(Default)]
pub(super) struct Safeguard {
    /// How far the cache trails the lane of LRU.
    behind_lru: Stretch,
    /// How far the lane that follows the cache through its switches trails the lane that has run
    /// the current setting all along.
    behind_own_lane: Stretch,
    /// How far a cache that runs LRU trails the model. The model has one eviction order, where the
    /// cache has one for each shard.
    behind_model: Stretch,
    /// What the cache has gained over LRU, in misses for each entry, or negative if it is behind.
    /// It is capped at `MOST_OF_LEAD / PART_OF_LEAD`, beyond which it would not raise the limit.
    lead: f64,
    /// Fading sums of the real misses and of the model's misses, over the periods in which the
    /// cache ran LRU. Their ratio measures what the model gets wrong whatever the setting, for
    /// example because it knows nothing of pins. Under other settings, the real misses are
    /// corrected by that ratio.
    under_lru: (f64, f64),
    /// Fading sums of the model's loss and of its misses. Their ratio is the mean loss of a miss.
    typical: (f64, f64),
}

impl Safeguard {
    /// Adds a period in which a cache of `entries` entries really had `misses` misses. If that is
    /// `None`, the model's count is used. `own_lane` is the lane of the cache's setting, if the
    /// setting is a candidate.
    pub(super) fn add(
        &mut self,
        period: &Period,
        entries: f64,
        misses: Option<f64>,
        own_lane: Option<usize>,
    ) {
        let (tally, loss) = (period.tally, |lane| period.tally.get(Measure::Loss, lane));
        let modelled = tally.get(Measure::Misses, FOLLOWER);
        let misses = misses.unwrap_or(modelled);
        let keep = (-modelled / entries / ERROR_TURNOVERS).exp();
        self.typical = (self.typical.0 * keep + loss(FOLLOWER), self.typical.1 * keep + modelled);
        if own_lane == Some(LRU) {
            self.under_lru = (self.under_lru.0 * keep + misses, self.under_lru.1 * keep + modelled);
            (self.behind_lru, self.behind_own_lane) = Default::default();
            let lost = misses - (1.0 + SHARDS_TOLERANCE) * modelled;
            self.behind_model.add(lost / entries, 0.0, 0.0);
            return;
        }
        let per_miss = self.typical.0 / self.typical.1;
        if !per_miss.is_normal() {
            return;
        }
        // `error` scales real misses to the model's. Half a turnover is added to both sums, so that
        // the model is taken to be right until LRU has run for a while.
        let error = (self.under_lru.1 + entries / 2.0) / (self.under_lru.0 + entries / 2.0);
        let real = loss(FOLLOWER) + (misses * error - modelled) * per_miss;
        let unit = per_miss * entries;
        let (over_lru, variance) = ((loss(LRU) - real) / unit, tally.variance / (unit * unit));
        self.behind_lru.add(-over_lru - TOLERANCE * loss(LRU) / unit, variance, over_lru);
        if let Some(lane) = own_lane {
            let lost = loss(FOLLOWER) - (1.0 + TOLERANCE) * loss(lane);
            self.behind_own_lane.add(lost / unit, variance, over_lru);
        }
        let most = MOST_OF_LEAD / PART_OF_LEAD;
        self.lead = (self.lead + over_lru).min(most);
    }

    /// What the cache may lose to LRU before it falls back, in misses for each entry.
    fn limit(&self) -> f64 {
        LIMIT + PART_OF_LEAD * self.lead.max(0.0)
    }

    /// How far the cache is behind LRU in all, in misses for each entry.
    pub(super) fn debt(&self) -> f64 {
        (-self.lead).max(0.0)
    }

    /// Whether a period should end early, because within it the model has the cache `lost` misses
    /// for each entry behind LRU.
    pub(super) fn is_urgent(lost: f64) -> bool {
        lost > LIMIT / 2.0
    }

    /// Why the cache should go back to LRU now, if it should.
    pub(super) fn fallback_reason(&self) -> Option<FallbackReason> {
        if self.behind_lru.exceeds(self.limit()) {
            return Some(FallbackReason::BehindLru);
        }
        let stale = &self.behind_own_lane;
        (stale.exceeds(STALE.0) && stale.over_lru <= STALE.1)
            .then_some(FallbackReason::StaleContents)
    }

    /// Resets the sums that belong to one setting, since the cache has taken another.
    pub(super) fn note_switch(&mut self) {
        (self.behind_own_lane, self.behind_model) = Default::default();
    }

    /// Whether a cache that runs LRU has missed clearly more than it would with a single shard. If
    /// so, the sum is reset.
    pub(super) fn take_loss_to_shards(&mut self) -> bool {
        let has_lost = self.behind_model.exceeds(SHARDS_LIMIT);
        if has_lost {
            self.behind_model = Stretch::default();
        }
        has_lost
    }
}
