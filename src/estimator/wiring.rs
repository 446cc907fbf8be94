//! Settings as bit masks, so that one request moves all of them in a few instructions.
//!
//! A *lane* is one setting at one capacity: bit i of a record's `main` and `window` words. The
//! third word holds chains of meta-caches. No stage depends on a later one, so candidates with
//! the same history share a chain.

use std::hint::select_unpredictable;

use crate::policy::{Order, Setting};

pub(crate) const LANES: usize = 64;
/// The capacities at which the current setting is followed, as multiples of the cache's.
pub(crate) const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The lane of the current setting at the cache's own capacity.
pub(crate) const FOLLOWER: usize = 2;
/// The longest chain.
pub(super) const CHAIN: usize = Setting::MAX_K as usize - 1;

/// A lane sees one in this many sampled keys, so that a larger cache needs no more records.
pub(super) fn thinning(lane: usize) -> u64 {
    SCALES.get(lane).map_or(1, |&scale| scale.max(1.0) as u64)
}

/// The size of a lane's cache, as a part of the sample's.
pub(super) fn size(lane: usize) -> f64 {
    SCALES.get(lane).map_or(1.0, |&scale| scale.min(1.0))
}

/// A key's class among those that [`thinning`] tells apart.
pub(super) const CLASSES: usize = 4;

pub(super) fn sees(lane: usize, class: usize) -> bool {
    (class as u64).is_multiple_of(thinning(lane))
}

/// A factor in fixed point: every epoch applies some 200 of them.
#[derive(Clone, Copy)]
pub(super) struct Share(u64);

impl Share {
    const NONE: Self = Self(0);
    const BITS: u32 = 24;

    pub(super) fn new(factor: f64) -> Self {
        Self((factor * f64::from(1 << Self::BITS)) as u64)
    }

    /// This share of `whole`, rounded.
    pub(super) fn of(self, whole: Self) -> u32 {
        let halves = (u128::from(self.0) * u128::from(whole.0)) >> (2 * Self::BITS - 1);
        (halves as u32).div_ceil(2)
    }
}

pub(super) struct Wiring {
    pub(super) settings: Vec<Setting>,
    /// By key class: the meta-caches and the lanes that see it.
    pub(super) seen: [(u64, u64); CLASSES],
    /// The first stage of each chain.
    first: u64,
    /// By meta-cache: its size, as a multiple of the sample's entries.
    pub(super) stage_sizes: [Share; LANES],
    /// By lane: its size and its window's, as parts of the sample's capacity.
    pub(super) lane_sizes: [(Share, Share); LANES],
    /// By four meta-caches and by which of them hold a key: the lanes whose last stage is one.
    gates: [[u64; 16]; LANES / 4],
    /// The lanes with no meta-cache.
    pub(super) ungated: u64,
    pub(super) merging: u64,
    pub(super) windowed: u64,
    /// Each q below 1, of 2^64, with its lanes.
    coins: Vec<(u64, u64)>,
}

impl Wiring {
    /// `settings` has the followers, then the candidates.
    pub(super) fn new(settings: Vec<Setting>) -> Self {
        let mut wiring = Self {
            settings: Vec::new(),
            seen: [(0, 0); CLASSES],
            first: 0,
            stage_sizes: [Share::NONE; LANES],
            lane_sizes: [(Share::NONE, Share::NONE); LANES],
            gates: [[0; 16]; LANES / 4],
            ungated: 0,
            merging: 0,
            windowed: 0,
            coins: Vec::new(),
        };
        let mut histories: Vec<f64> = Vec::new();
        for (lane, setting) in settings.iter().enumerate() {
            let mut chain = lane;
            if lane >= SCALES.len() {
                let known = histories.iter().position(|&history| history == setting.history());
                chain = SCALES.len() + known.unwrap_or(histories.len());
                histories.extend(known.is_none().then(|| setting.history()));
            }
            if setting.order() == Order::Lru {
                wiring.add(lane, setting, chain * CHAIN);
            }
        }
        Self { settings, ..wiring }
    }

    fn add(&mut self, lane: usize, setting: &Setting, start: usize) {
        let (bit, stages) = (1 << lane, setting.k() as usize - 1);
        for (_, seen) in self.seen.iter_mut().enumerate().filter(|&(class, _)| sees(lane, class)) {
            seen.0 |= ((1 << stages) - 1) << start;
            seen.1 |= bit;
        }
        self.first |= 1 << start;
        self.stage_sizes[start..start + stages].fill(Share::new(setting.history() * size(lane)));
        self.lane_sizes[lane].0 = Share::new(size(lane));
        if stages == 0 {
            self.ungated |= bit;
        } else {
            let last = start + stages - 1;
            for (found, lanes) in self.gates[last / 4].iter_mut().enumerate() {
                *lanes |= bit * (found as u64 >> (last % 4) & 1);
            }
        }
        if setting.window() > 0.0 && !setting.admits_all() {
            self.windowed |= bit;
            self.lane_sizes[lane].1 = Share::new(setting.window() * size(lane));
            self.merging |= if setting.merges_bursts() { bit } else { 0 };
        }
        if setting.q() < 1.0 {
            let chance = setting.chance();
            match self.coins.iter_mut().find(|coin| coin.0 == chance) {
                Some(coin) => coin.1 |= bit,
                None => self.coins.push((chance, bit)),
            }
        }
    }

    /// The meta-caches that hold a key after a request that found it in `found`.
    pub(super) fn advanced(&self, found: u64) -> u64 {
        found | found << 1 | self.first
    }

    /// The lanes for which a key found in these meta-caches qualifies.
    pub(super) fn qualified(&self, found: u64) -> u64 {
        let gate = |at: usize| self.gates[at][(found >> (4 * at)) as usize % 16];
        (0..self.gates.len()).map(gate).fold(self.ungated, |all, lanes| all | lanes)
    }

    /// The lanes whose coin comes up. One draw serves all, so that luck does not separate them.
    pub(super) fn lucky(&self, draw: u64) -> u64 {
        let unlucky = |&(chance, lanes): &(u64, u64)| select_unpredictable(draw < chance, 0, lanes);
        !self.coins.iter().map(unlucky).fold(0, |all, lanes| all | lanes)
    }
}
