//! Gives each setting a *lane*, one bit of a word, so that a few operations step them all.
//!
//! A *setting* is a policy with its parameters. The first five lanes are the *followers*, which run
//! the current setting at five capacities. The *candidates*, the settings that it is compared with,
//! come after them. `Layout` has a mask of lanes for each option of a setting.
//!
//! The meta-caches have a 64-bit word of their own. Those of one lane are a *chain* of neighbouring
//! bits, so a shift moves a key one stage on in every chain. A lane's *gate* is the meta-cache in
//! which a key must be found to qualify, or to enter at its second count. No stage depends on a
//! later one, so candidates with the same history share a chain.
//!
//! ```text
//! lanes        | 0 to 4: followers        | 5: LRU | 6 to 31: other candidates       |
//! meta-caches  | 0 to 34: 7 for each one  | from 35: a chain for each history length |
//! ```

use super::lanes::{self, Holders, LANES, Lanes};
use crate::policy::{Order, Setting};

/// The capacities at which the current setting is followed, as multiples of the cache's.
pub(crate) const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The lane of the current setting at the cache's own capacity.
pub(crate) const FOLLOWER: usize = 2;
/// The lane of the first candidate, which is plain LRU.
pub(crate) const LRU: usize = SCALES.len();
/// The largest follower sees half the sampled keys, so that it needs no more records.
pub(super) const HALVED: usize = SCALES.len() - 1;
/// The meta-caches in the longest chain.
const CHAIN: usize = Setting::MAX_K as usize - 1;

/// A lane's capacity, as a multiple of the cache's.
pub(super) fn scale(lane: usize) -> f64 {
    SCALES.get(lane).copied().unwrap_or(1.0)
}

/// The size that a lane is given, as a multiple of the cache's. It is the lane's [`scale`], but
/// half of that for the lane that sees half the keys.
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
    /// By lane, the bit of the first meta-cache of its chain.
    chains: [u8; LANES],
    /// The stages that see a key, for each value of its tag's `half`. The two differ only in the
    /// stages of the [`HALVED`] lane.
    pub(super) seen: [Holders; 2],
    /// The first meta-cache of each chain.
    first: u64,
    /// By lane, the bit of its gate in the lower and in the upper half of the meta-caches' word.
    /// Both are 0 for a lane with no gate.
    gates: [[u32; LANES]; 2],
    /// Each probability q below 1, as a fraction of 2^64, with the lanes that use it.
    chances: Vec<(u64, Lanes)>,
    /// The lanes where a key qualifies with no meta-cache.
    pub(super) ungated: Lanes,
    /// The lanes with a window and `merge-bursts`, where a hit in the window does not qualify a
    /// key.
    pub(super) merging: Lanes,
    /// The lanes that have a window for keys that have not qualified.
    pub(super) windowed: Lanes,
    /// The lanes where a key passes the gate only if it has come back soon enough.
    pub(super) timely: Lanes,
    /// The lanes with `by-count`, where a key's timer depends on how often it was requested.
    pub(super) counting: Lanes,
}

impl Layout {
    /// Lays out the followers of `current` and the candidates that the timers can run. A ranked
    /// `current` runs here as if it had no ranks, and FIFO or RANDOM leaves the followers' lanes
    /// unused.
    pub(super) fn new(current: Setting, candidates: &'static [Setting]) -> Self {
        let mut layout = Self {
            current,
            candidates,
            chains: [0; LANES],
            seen: [Holders::default(); 2],
            first: 0,
            gates: [[0; LANES]; 2],
            chances: Vec::new(),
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
        layout
    }

    /// Enters a setting in the masks, with its chain beginning at bit `start`.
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
            let bit = start + gate - 1;
            self.gates[bit / LANES][lane] = 1 << (bit % LANES);
        }
        if setting.q() < 1.0 {
            match self.chances.iter_mut().find(|(chance, _)| *chance == setting.chance()) {
                Some((_, lanes)) => *lanes |= 1 << lane,
                None => self.chances.push((setting.chance(), 1 << lane)),
            }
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

    /// The lanes that the timers run.
    pub(super) fn used(&self) -> Lanes {
        self.seen[0].window()
    }

    /// Each lane that is used, with its setting.
    pub(super) fn lanes(&self) -> impl Iterator<Item = (usize, &Setting)> {
        lanes::each(self.used()).map(|lane| (lane, self.setting(lane)))
    }

    /// The bit numbers of a lane's meta-caches.
    pub(super) fn stages(&self, lane: usize, setting: &Setting) -> std::ops::Range<usize> {
        let start = usize::from(self.chains[lane]);
        start..start + setting.gate() as usize
    }

    /// The stages among `seen` that hold a key once requests can take it no further: every
    /// meta-cache, and each main part at the highest count that it uses.
    pub(super) fn settled(&self, seen: Holders) -> Holders {
        seen.within(Holders::new(u64::MAX, 0, [0, !self.counting, 0, self.counting]))
    }

    /// The meta-caches that hold a key after a request that found it in `found`. The caller must
    /// mask the result with the meta-caches that see the key.
    pub(super) fn advanced(&self, found: u64) -> u64 {
        found | found << 1 | self.first
    }

    /// The lanes whose gate is among these meta-caches.
    pub(super) fn at_gate(&self, found: u64) -> Lanes {
        if found == 0 {
            return 0;
        }
        let ([lower, upper], halves) = (&self.gates, [found as u32, (found >> LANES) as u32]);
        !lanes::those(|lane| lower[lane] & halves[0] | upper[lane] & halves[1] == 0)
    }

    /// The lanes whose probability q admits a key, given a uniform random `draw`. One draw serves
    /// all lanes, so that luck does not separate them.
    pub(super) fn lucky(&self, draw: u64) -> Lanes {
        let lost = |&(chance, lanes): &(u64, Lanes)| lanes * Lanes::from(draw >= chance);
        !self.chances.iter().map(lost).fold(0, |all, lanes| all | lanes)
    }
}
