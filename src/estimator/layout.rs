//! Gives each setting a *lane*, one bit of a word, so that a few operations step them all.
//!
//! A longer word holds chains of meta-caches. No stage depends on a later one, so candidates with
//! the same history share a chain.

use super::lanes::{Holders, LANES, Lanes};
use crate::policy::{Order, Setting};

/// The capacities at which the current setting is followed, as multiples of the cache's.
pub(crate) const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The lane of the current setting at the cache's own capacity.
pub(crate) const FOLLOWER: usize = 2;
/// The lane of the first candidate, which is plain LRU.
pub(crate) const LRU: usize = SCALES.len();
/// The largest follower sees half the sampled keys, so that it needs no more records.
pub(super) const HALVED: usize = SCALES.len() - 1;
/// The longest chain.
const CHAIN: usize = Setting::MAX_K as usize - 1;

/// A lane's capacity, as a multiple of the cache's.
pub(super) fn scale(lane: usize) -> f64 {
    SCALES.get(lane).copied().unwrap_or(1.0)
}

/// The size that a lane is given, as a multiple of the cache's.
pub(super) fn size(lane: usize) -> f64 {
    scale(lane) / if lane == HALVED { 2.0 } else { 1.0 }
}

/// Whether the timers can run a setting. Any other needs a miniature.
pub(super) fn has_lane(setting: &Setting) -> bool {
    setting.order() == Order::Lru && !setting.is_ranked()
}

pub(super) struct Layout {
    pub(super) current: Setting,
    candidates: &'static [Setting],
    /// By lane, the first stage of its chain.
    chains: [u8; LANES],
    /// By the half of the keys: the stages that see it.
    pub(super) seen: [Holders; 2],
    /// The first stage of each chain.
    first: u64,
    /// Each meta-cache that is the gate of some lanes, with those.
    gates: Vec<(u64, Lanes)>,
    /// Each q below 1, of 2^64, with its lanes.
    coins: Vec<(u64, Lanes)>,
    /// The lanes where a key qualifies with no meta-cache.
    pub(super) ungated: Lanes,
    pub(super) merging: Lanes,
    pub(super) windowed: Lanes,
    pub(super) timely: Lanes,
    pub(super) counting: Lanes,
}

/// Adds a lane to the group with this key.
fn join(groups: &mut Vec<(u64, Lanes)>, key: u64, lane: usize) {
    match groups.iter_mut().find(|group| group.0 == key) {
        Some(group) => group.1 |= 1 << lane,
        None => groups.push((key, 1 << lane)),
    }
}

impl Layout {
    /// The first lanes follow `current` at each of [`SCALES`]. The candidates come after them.
    /// A ranked `current` runs here as if it had no ranks.
    pub(super) fn new(current: Setting, candidates: &'static [Setting]) -> Self {
        let mut layout = Self {
            current,
            candidates,
            chains: [0; LANES],
            seen: [Holders::default(); 2],
            first: 0,
            gates: Vec::new(),
            coins: Vec::new(),
            ungated: 0,
            merging: 0,
            windowed: 0,
            timely: 0,
            counting: 0,
        };
        if current.order() == Order::Lru {
            (0..SCALES.len()).for_each(|lane| layout.add(lane, &current, lane * CHAIN));
        }
        let mut next = SCALES.len() * CHAIN;
        for (at, setting) in candidates.iter().enumerate().filter(|(_, it)| has_lane(it)) {
            let alike = |other: &&Setting| has_lane(other) && other.history() == setting.history();
            let start = match candidates[..at].iter().position(|other| alike(&other)) {
                Some(earlier) => layout.chains[LRU + earlier].into(),
                None => {
                    let gates = candidates.iter().filter(alike).map(Setting::gate);
                    let length = gates.fold(1, u32::max) as usize;
                    next += length;
                    next - length
                }
            };
            layout.add(LRU + at, setting, start);
        }
        layout.gates.shrink_to_fit();
        layout
    }

    fn add(&mut self, lane: usize, setting: &Setting, start: usize) {
        let (flag, gate) = (|is: bool| Lanes::from(is) << lane, setting.gate() as usize);
        for seen in &mut self.seen[..if lane == HALVED { 1 } else { 2 }] {
            let (metas, lanes) =
                (seen.metas() | ((1 << gate) - 1) << start, seen.window() | 1 << lane);
            *seen = Holders::new(metas, lanes, [lanes; Setting::COUNTS]);
        }
        self.chains[lane] = start as u8;
        self.first |= 1 << start;
        if gate > 0 {
            join(&mut self.gates, (start + gate - 1) as u64, lane);
        }
        if setting.q() < 1.0 {
            join(&mut self.coins, setting.chance(), lane);
        }
        let windowed = setting.window() > 0.0 && !setting.admits_all();
        self.windowed |= flag(windowed);
        self.merging |= flag(windowed && setting.merges_bursts());
        self.timely |= flag(setting.is_timely() && setting.gate() > 0);
        self.ungated |= flag(setting.k() == 1);
        self.counting |= flag(setting.count_factor().is_some());
    }

    pub(super) fn setting(&self, lane: usize) -> &Setting {
        lane.checked_sub(LRU).map_or(&self.current, |at| &self.candidates[at])
    }

    pub(super) fn used(&self) -> Lanes {
        self.seen[0].window()
    }

    /// Each lane that is used, with its setting.
    pub(super) fn lanes(&self) -> impl Iterator<Item = (usize, &Setting)> {
        super::lanes::each(self.used()).map(|lane| (lane, self.setting(lane)))
    }

    /// The meta-caches of a lane.
    pub(super) fn stages(&self, lane: usize, setting: &Setting) -> std::ops::Range<usize> {
        let start = usize::from(self.chains[lane]);
        start..start + setting.gate() as usize
    }

    /// Of the stages that see it, the ones that hold a key that a request can take no further.
    pub(super) fn settled(&self, seen: Holders) -> Holders {
        seen.within(Holders::new(u64::MAX, 0, [0, !self.counting, 0, self.counting]))
    }

    /// The meta-caches that hold a key after a request that found it in `found`.
    pub(super) fn advanced(&self, found: u64) -> u64 {
        found | found << 1 | self.first
    }

    /// The lanes whose gate is among these meta-caches.
    pub(super) fn at_gate(&self, found: u64) -> Lanes {
        if found == 0 {
            return 0;
        }
        let open = |&(stage, lanes): &(u64, Lanes)| lanes * Lanes::from(found >> stage & 1 == 1);
        self.gates.iter().map(open).fold(0, |all, lanes| all | lanes)
    }

    /// The lanes whose coin comes up. One draw serves all, so that luck does not separate them.
    pub(super) fn lucky(&self, draw: u64) -> Lanes {
        let lost = |&(chance, lanes): &(u64, Lanes)| lanes * Lanes::from(draw >= chance);
        !self.coins.iter().map(lost).fold(0, |all, lanes| all | lanes)
    }
}
