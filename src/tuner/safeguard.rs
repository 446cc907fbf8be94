//! Sends a cache back to LRU as soon as it has clearly fallen behind it.
//!
//! The `evidence` is slow by design, and it compares candidates, each with contents of its own. So it cannot see
//! that what the cache really holds has gone stale, and it is late when the traffic turns. The safeguard watches the
//! cache itself, by Page's cumulative sum: it adds up how much more the cache loses than LRU does, and forgets the sum
//! whenever that falls to 0. The sum is therefore the loss since the cache last kept up.

use super::forecast::Period;
use crate::estimator::{FOLLOWER, LRU, Measure};

/// What a cache may lose to LRU in one stretch, in misses for each entry.
const LIMIT: f64 = 0.4;
/// It may also lose this part of its lead over LRU, up to this many misses for each entry. Traffic that has rewarded
/// a setting often turns against it only briefly, and a return to LRU gives up the contents that earned the lead.
const PART_OF_LEAD: f64 = 0.25;
const MOST_OF_LEAD: f64 = 0.6;
/// A cache keeps up as long as it loses at most this part more than its rival. The sample's luck is about that large.
const TOLERANCE: f64 = 0.01;
/// The contents are stale once they have lost this many misses for each entry to their own setting's lane, and gained
/// at most the second number on LRU. A cache that has just switched trails its lane too, but stays well ahead of LRU.
const STALE: (f64, f64) = (1.0, 0.1);
/// The model's error is averaged over this many turnovers under LRU.
const ERROR_TURNOVERS: f64 = 4.0;

/// Under LRU, the shards are taken to cost hits once the cache has missed this many times for each entry more than the
/// model, beyond this part of the model's misses.
const SHARDS_LIMIT: f64 = 0.1;
const SHARDS_TOLERANCE: f64 = 0.02;

/// Why a cache should run LRU for a while.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Alarm {
    /// LRU does better, so the traffic has turned against the setting.
    BehindLru,
    /// The setting would do well with other contents, and those that it has do no better than LRU's.
    StaleContents,
}

/// A stretch in which the cache has trailed a rival. Amounts are in misses for each entry.
#[derive(Clone, Copy, Default)]
struct Stretch {
    lost: f64,
    /// The variance of that sum.
    variance: f64,
    /// What the cache has gained over LRU in the same time.
    over_lru: f64,
}

impl Stretch {
    fn add(&mut self, lost: f64, variance: f64, over_lru: f64) {
        let (lost, variance) = (self.lost + lost, self.variance + variance);
        *self = if lost > 0.0 {
            Self { lost, variance, over_lru: self.over_lru + over_lru }
        } else {
            Self::default()
        };
    }

    fn exceeds(&self, limit: f64) -> bool {
        self.lost > limit + self.variance.sqrt()
    }
}

#[derive(Default)]
pub(super) struct Safeguard {
    behind_lru: Stretch,
    /// Against the lane of the cache's own setting, which has run that setting all along.
    behind_own_lane: Stretch,
    /// Under LRU, against the model, which has one order where the cache has one for each shard.
    behind_model: Stretch,
    /// What the cache has gained over LRU, in misses for each entry, as far as [`MOST_OF_LEAD`] has a use for it.
    lead: f64,
    /// The real misses, and the model's, of the times when the cache ran LRU. Their ratio is the error that any
    /// setting would have, such as that of pinned entries.
    under_lru: (f64, f64),
    /// The loss of a typical miss, and the misses that it rests on.
    typical: (f64, f64),
}

impl Safeguard {
    /// Adds a period, in which a cache of this many entries really had this many misses. With `None` the model's
    /// count stands for them. `own_lane` is the lane of its setting, if that is a candidate.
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
        // Until LRU has run for a while, the model is taken to be right about it.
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

    fn limit(&self) -> f64 {
        LIMIT + PART_OF_LEAD * self.lead.max(0.0)
    }

    /// How far the cache is behind LRU in all, in misses for each entry.
    pub(super) fn debt(&self) -> f64 {
        (-self.lead).max(0.0)
    }

    /// Whether a period in which the model has the cache this many misses for each entry behind LRU should end now.
    pub(super) fn is_urgent(lost: f64) -> bool {
        lost > LIMIT / 2.0
    }

    pub(super) fn alarm(&self) -> Option<Alarm> {
        if self.behind_lru.exceeds(self.limit()) {
            return Some(Alarm::BehindLru);
        }
        let stale = &self.behind_own_lane;
        (stale.exceeds(STALE.0) && stale.over_lru <= STALE.1).then_some(Alarm::StaleContents)
    }

    /// The cache has taken another setting, whose lane it has yet to fall behind.
    pub(super) fn note_switch(&mut self) {
        (self.behind_own_lane, self.behind_model) = Default::default();
    }

    /// Whether a cache that runs LRU has missed clearly more than one with a single shard would. It then starts to count anew.
    pub(super) fn take_loss_to_shards(&mut self) -> bool {
        let has_lost = self.behind_model.exceeds(SHARDS_LIMIT);
        if has_lost {
            self.behind_model = Stretch::default();
        }
        has_lost
    }
}
