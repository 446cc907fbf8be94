//! Solves Che's equation for every stage: a stage keeps the youngest keys that just fill it.
//!
//! A *stage* is a meta-cache, a window or a main part of a simulated cache, and each such cache is
//! a *lane*. Evicting in every lane at every event would be slow. So time is cut into *epochs*,
//! stages only grow during an epoch, and `Limits::close_epoch` trims them all at its end. This file
//! decides when an epoch ends and how much each stage may keep.
//!
//! It also keeps what the rules of admission need to know between trims: which lanes are still
//! filling or have unused room, how recent a request must be to be timely, and whether a small
//! window has turned over.
//!
//! Windows and main parts are measured in the sample's *units* of weight, and meta-caches in
//! *halves* of a key, since a sampled key may stand for 1.5 keys (see `Mass`). Times are the
//! estimator's, in requests.

use std::array::from_fn;

use super::lanes::{self, Holders, KINDS, LANES, Lanes, MAIN, Sums, WINDOW};
use super::layout::{self, FOLLOWER, LRU, Layout};
use super::records::LAST_PHASE;
use super::sample::Sample;
use super::stages::Stages;
use super::times::Times;
use crate::policy::Setting;

/// The epochs in a turnover. Each characteristic time is right to within one epoch.
const EPOCHS: f64 = 28.0;
/// Closing an epoch costs about as much as this many *moves*. A move is a key's first event in an
/// epoch, which takes its record from an older epoch to the open one. A small sample's epochs are
/// lengthened towards this many moves, but to no more than twice their usual length.
const SHORT_EPOCH: f64 = 32.0;
/// A key's requests within one stretch of this many epochs raise its count only once, much as they
/// do in a shard.
const BURST: u32 = 8;
/// Of the room that a main part leaves empty in its lane, the first `1 / HAS_ROOM` of the lane's
/// size does not count as unused. So small a gap may come from the rounding of the part's total.
const HAS_ROOM: u32 = 32;

/// What has happened in the open epoch.
#[derive(Default)]
struct EpochCounts {
    /// The events that moved a key into this epoch, capped at the epoch's length.
    moves: u32,
    /// Twice the events in which a key entered a stage, capped at the epoch's length.
    arrivals: u32,
    /// The units of the values that were stored or grew heavier.
    units: u64,
}

/// The stages' sizes, and what is known of each lane as of the last trim.
#[derive(Default)]
pub(super) struct Limits {
    /// The sizes, by kind of stage: of each meta-cache in halves, and of each window in units. The
    /// row at [`MAIN`] has the size of each whole lane, its window included.
    sizes: [[u32; LANES]; MAIN + 1],
    /// The real cache's capacity, in the weigher's unit.
    capacity: f64,
    /// The units of one sampled key if all keys weigh 1, or else 1.
    grain: u32,
    epoch: EpochCounts,
    /// The moves that an epoch lasts.
    epoch_length: u32,
    /// When the last epoch closed.
    closed: f64,
    /// By lane, how long before `closed` a key's last request may have been for its return to be
    /// timely.
    timely: [f32; LANES],
    /// How long the last epoch lasted.
    duration: f64,
    /// By lane, the units that its window held when the open epoch began.
    window_start: [u32; LANES],
    /// By lane, the units that its window may hold: its own size, or the room that the main part
    /// leaves if that is more.
    window_room: [u32; LANES],
    /// By lane, the units of all events in the open epoch whose key stayed in its window or entered
    /// it.
    window_uses: [u32; LANES],
    /// By lane, the units that its main part lacks only because it is trimmed by whole epochs. A
    /// real cache would hold them, so the window may not use them as room.
    overcut: [u32; LANES],
    /// The epochs that have closed in the present stretch of [`BURST`] epochs.
    epochs: u32,
    /// When the present stretch of [`BURST`] epochs began.
    pub(super) burst: f64,
    /// The lanes whose main part is filling for the first time, and takes any key.
    pub(super) filling: Lanes,
    /// The lanes whose main part leaves room that the window may use.
    roomy: Lanes,
    /// The timely lanes whose window holds over twice its share.
    pub(super) too_wide: Lanes,
    /// The stages that have ever evicted.
    trimmed: Holders,
}

/// By lane, the units in its main part.
fn mains(totals: &Sums) -> [u32; LANES] {
    from_fn(|lane| totals[MAIN..].iter().fold(0, |sum, count| count[lane].wrapping_add(sum)))
}

/// For each count of a lane's main part, the characteristic time that its oldest key implies: the
/// key's age, divided by the count's timer in characteristic times.
fn ages(stages: &Stages, (lane, setting): (usize, &Setting), time: f64) -> [f64; Setting::COUNTS] {
    let timers = setting.timers();
    from_fn(|count| (time - stages.oldest(MAIN + count, lane)).max(0.0) / timers[count])
}

/// The characteristic time of a lane's main part: the longest that any of its counts implies.
fn main_time(stages: &Stages, lane: (usize, &Setting), time: f64) -> f64 {
    ages(stages, lane, time).into_iter().fold(0.0, f64::max)
}

impl Limits {
    pub(super) fn new() -> Self {
        let (filling, roomy) = (Lanes::MAX, Lanes::MAX);
        Self { timely: [f32::MAX; LANES], filling, roomy, ..Self::default() }
    }

    /// Sizes every stage as the shards size theirs.
    ///
    /// `length` is the number of entries in the full cache, which sizes the meta-caches, and
    /// `sampled_entries` is how many of those are sampled, which sets the length of an epoch. If
    /// all keys weigh 1, `grain` is the weight that a sampled key stands for, and sizes are rounded
    /// down to whole sampled keys.
    pub(super) fn resize(
        &mut self,
        (layout, sample): (&Layout, &Sample),
        (capacity, length, sampled_entries): (f64, f64, f64),
        grain: Option<f64>,
    ) {
        let whole = |weight: f64, least: f64| match grain {
            Some(grain) => {
                (sample.units(grain) as f64 * (weight / grain).floor().max(least)) as u32
            }
            None => sample.units(weight),
        };
        self.sizes = [[0; LANES]; MAIN + 1];
        for (lane, setting) in layout.lanes() {
            let pointers = (setting.history() * length * layout::size(lane)).round().max(1.0);
            self.sizes.as_flattened_mut()[layout.stages(lane, setting)]
                .fill((2.0 * pointers) as u32);
            let size = layout::size(lane) * capacity;
            self.sizes[MAIN][lane] = whole(size, 0.0);
            if layout.windowed >> lane & 1 == 1 {
                let window = whole(setting.window() * size, 1.0);
                self.sizes[WINDOW][lane] = window.min(self.sizes[MAIN][lane]);
            }
        }
        (self.capacity, self.grain) = (capacity, grain.map_or(0, |it| sample.units(it)).max(1));
        let worthwhile = SHORT_EPOCH.min(2.0 * sampled_entries / EPOCHS);
        self.epoch_length = (sampled_entries / EPOCHS).max(worthwhile).max(1.0) as u32;
    }

    /// Returns the lanes that an entry of this weight fits in, and the lanes whose window takes it.
    pub(super) fn takers(&self, layout: &Layout, weight: f32) -> (Lanes, Lanes) {
        let part = if weight == 1.0 { 0.0 } else { f64::from(weight) / self.capacity };
        if part <= Setting::LIGHT_ENTRY * layout::scale(0) {
            return (Lanes::MAX, layout.windowed);
        }
        let takes = |(lane, setting): (usize, &Setting)| {
            let most = layout::scale(lane) * setting.window().max(Setting::LIGHT_ENTRY);
            Lanes::from(part <= most) << lane
        };
        let windows = layout.lanes().map(takes).fold(0, |all, lane| all | lane);
        (lanes::those(|lane| part <= layout::scale(lane)), windows & layout.windowed)
    }

    /// The lanes in which a key that was last requested at this time is timely.
    pub(super) fn timely(&self, time: f64) -> Lanes {
        let age = (self.closed - time) as f32;
        lanes::those(|lane| age <= self.timely[lane])
    }

    /// How far the open epoch has come, scaled so that an epoch as long as the last one ends at
    /// half of [`LAST_PHASE`].
    fn progress(&self, time: f64) -> f64 {
        (time - self.closed) / self.duration.max(1.0) * f64::from(LAST_PHASE / 2)
    }

    /// The progress of the open epoch as a record stores it. [`LAST_PHASE`] stands for any later
    /// time too.
    pub(super) fn phase(&self, time: f64) -> u8 {
        (self.progress(time) as u8).min(LAST_PHASE)
    }

    /// The lanes whose window has turned over since this phase of the open epoch.
    ///
    /// Stages are trimmed only when an epoch ends, so a window that turns over faster would seem to
    /// keep its keys for a whole epoch. A window has turned over once more different keys have used
    /// it than it holds. Over a short stretch nearly every use is by another key, and over the
    /// epoch so far the different keys are known from the window's growth. A hyperbola joins the
    /// two, with `since` as the fraction of the epoch so far that has passed since `phase`:
    ///
    /// ```text
    /// different keys = since * uses * keys / (keys + since * (uses - keys))
    /// ```
    pub(super) fn turned_windows(&self, stages: &Stages, phase: u8, time: f64) -> Lanes {
        if phase == LAST_PHASE {
            return 0;
        }
        let since = (1.0 - (f64::from(phase) + 0.5) / self.progress(time).max(1.0)).max(0.0) as f32;
        let windows = stages.windows();
        lanes::those(|lane| {
            let [keys, uses, room] = [
                windows[lane].wrapping_sub(self.window_start[lane]),
                self.window_uses[lane],
                self.window_room[lane],
            ]
            .map(|units| units as i32 as f32);
            since * uses * keys > room * (keys + since * (uses - keys)).max(0.0) && keys > room
        })
    }

    /// Counts an event whose key, of this many units, is then in the windows of these lanes.
    pub(super) fn count_window_use(&mut self, lanes: Lanes, units: u32) {
        lanes::select(lanes, units, |first, by| {
            let uses = &mut self.window_uses[first..first + 4];
            uses.iter_mut().zip(by).for_each(|(uses, by)| *uses = uses.wrapping_add(by));
        });
    }

    /// The lanes in `among` that have unused room, which any key may take as part of the window. A
    /// key that a lane would otherwise refuse may only take such room, and pushes no other key out.
    pub(super) fn with_room(&self, stages: &Stages, among: Lanes) -> Lanes {
        match among & self.roomy {
            0 => 0,
            roomy => {
                let windows = stages.windows();
                roomy & lanes::those(|lane| windows[lane] < self.window_room[lane])
            }
        }
    }

    /// Whether this time falls in the open epoch.
    pub(super) fn is_in_open_epoch(&self, time: f64) -> bool {
        time >= self.closed
    }

    /// Counts an event: whether its key moved, whether it entered a stage, and the units that it
    /// added. Returns whether the epoch is over.
    pub(super) fn count(&mut self, moves: bool, enters: bool, units: u32) -> bool {
        let (epoch, length) = (&mut self.epoch, self.epoch_length);
        epoch.moves = length.min(epoch.moves + u32::from(moves));
        // Hits alone evict nothing, so they need no finer time. An epoch therefore also waits until
        // half as many keys as its length have entered a stage.
        epoch.arrivals = length.min(epoch.arrivals + 2 * u32::from(enters));
        epoch.units += u64::from(units);
        // A few heavy entries can turn a cache over, so an epoch also ends once it has added twice
        // its share of the capacity.
        let is_heavy = epoch.units as f64 * EPOCHS > 2.0 * f64::from(self.sizes[MAIN][LRU]);
        epoch.moves.min(epoch.arrivals) == length || is_heavy
    }

    /// Trims every stage to its limit, opens the next epoch, and notes the state of each lane for
    /// the rules of admission.
    #[inline(never)]
    pub(super) fn close_epoch(
        &mut self,
        stages: &mut Stages,
        layout: &Layout,
        sample: &Sample,
        time: f64,
    ) {
        let trimmed = stages.trim(sample, &self.limits(stages, layout, sample, time), time);
        self.trimmed = Holders(from_fn(|kind| self.trimmed.0[kind] | trimmed.0[kind]));
        self.duration = time - self.closed;
        (self.epoch, self.closed, self.epochs) =
            (EpochCounts::default(), time, (self.epochs + 1) % BURST);
        self.burst = if self.epochs == 0 { time } else { self.burst };

        let (totals, [.., windows, sizes]) = (stages.totals(), &self.sizes);
        let main = mains(&totals);
        self.filling &= !trimmed.main() & lanes::those(|at| main[at] < sizes[at] - windows[at]);
        self.overcut = from_fn(|at| {
            let lacking = (sizes[at] - windows[at]).saturating_sub(main[at]);
            if trimmed.main() >> at & 1 == 1 { lacking } else { lacking.min(self.overcut[at]) }
        });
        let room: [u32; LANES] = from_fn(|at| {
            (sizes[at] - sizes[at] / HAS_ROOM).saturating_sub(main[at] + self.overcut[at])
        });
        self.roomy = lanes::those(|at| room[at] > 0);
        (self.window_start, self.window_uses) = (totals[WINDOW], [0; LANES]);
        self.window_room = from_fn(|at| windows[at].max(room[at]));
        self.too_wide = layout.timely & lanes::those(|at| totals[WINDOW][at] / 2 > windows[at]);
        for lane in lanes::each(layout.timely & !self.filling) {
            let longest = main_time(stages, (lane, layout.setting(lane)), time);
            self.timely[lane] = (Setting::TIMELY * longest) as f32;
        }
    }

    /// What each stage may keep when the open epoch closes.
    fn limits(&self, stages: &Stages, layout: &Layout, sample: &Sample, time: f64) -> Sums {
        // A stage grows through each epoch. So it is trimmed to below its size, by up to half of an
        // epoch's growth, and holds its size on average.
        let growth = 0.5 - 0.5 / f64::from(self.epoch_length);
        let units = (growth * self.epoch.units as f64) as u32;
        let halves =
            (growth * f64::from(self.epoch_length) * f64::from(sample.level.halves())) as u32;
        let below = |limit: u32, total: u32, growth: u32| {
            limit.saturating_sub(total.saturating_sub(limit).min(growth))
        };
        let (totals, [.., windows, sizes]) = (stages.totals(), &self.sizes);
        let (mut limits, main, window) = (Sums::default(), mains(&totals), &totals[WINDOW]);
        for kind in 0..WINDOW {
            limits[kind] = from_fn(|at| below(self.sizes[kind][at], totals[kind][at], halves));
        }
        // The room for each main part. The window and the main part may each use room that the
        // other leaves.
        let mut room: [u32; LANES] = from_fn(|at| sizes[at] - windows[at].min(window[at]));
        // The lanes before `LRU` follow the cache's setting. After a switch to a setting that
        // admits all keys, their windows have size 0. The keys left in such a window keep their
        // room until they are as old as the timer of the first count.
        if layout.current.admits_all() {
            for lane in (0..LRU).filter(|&lane| window[lane] > 0) {
                if time - stages.oldest(WINDOW, lane)
                    < main_time(stages, (lane, &layout.current), time) * layout.current.timers()[0]
                {
                    room[lane] = sizes[lane].saturating_sub(window[lane]);
                }
            }
        }
        limits[WINDOW] = from_fn(|at| {
            below(
                sizes[at] - room[at].min(main[at].saturating_add(self.overcut[at])),
                window[at],
                units,
            )
        });
        // Most lanes keep the whole main part at the second count. In a lane that has keys at other
        // counts, the loop below divides this limit among the counts.
        limits[MAIN + 1] = from_fn(|at| below(room[at], main[at], units));
        let counted = lanes::those(|at| main[at] != totals[MAIN + 1][at]) & layout.used();
        for lane in lanes::each(counted) {
            let totals = from_fn(|count| totals[MAIN + count][lane]);
            let excess = main[lane].saturating_sub(limits[MAIN + 1][lane]);
            let ages = ages(stages, (lane, layout.setting(lane)), time);
            for (kind, limit) in (MAIN..KINDS).zip(self.cut(totals, ages, excess)) {
                limits[kind][lane] = limit;
            }
        }
        limits
    }

    /// Takes `excess` units from a lane's counts, and returns what each count keeps.
    ///
    /// About a quarter of the excess is taken at a time, from the count whose oldest key is then
    /// the oldest for its timer. That age is assumed to fall in proportion to the units that are
    /// left.
    fn cut(&self, totals: [u32; 4], ages: [f64; 4], mut excess: u32) -> [u32; 4] {
        let (mut kept, part) = (totals, (excess / 4 / self.grain + 1) * self.grain);
        let per_unit: [f64; 4] = from_fn(|at| (ages[at] + 1.0) / f64::from(totals[at].max(1)));
        while excess > 0 {
            let age = |count: usize| per_unit[count] * f64::from(kept[count]);
            let oldest = (1..4).fold(0, |most, it| if age(it) > age(most) { it } else { most });
            let cut = part.min(excess).min(kept[oldest]);
            (kept[oldest], excess) = (kept[oldest] - cut, if cut == 0 { 0 } else { excess - cut });
        }
        kept
    }

    /// The characteristic times of the current setting at the cache's own capacity.
    pub(super) fn characteristic_times(&self, stages: &Stages, layout: &Layout, now: f64) -> Times {
        let time = |kind: usize, lane: usize| {
            let has_evicted = self.trimmed.0[kind] >> lane & 1 == 1;
            has_evicted.then(|| (now - stages.oldest(kind, lane)).max(0.0))
        };
        let setting = layout.setting(FOLLOWER);
        let metas = layout.stages(FOLLOWER, setting).take(setting.k() as usize - 1);
        let main = (self.trimmed.main() >> FOLLOWER & 1 == 1)
            .then(|| main_time(stages, (FOLLOWER, setting), now));
        Times {
            stages: metas.map(|at| time(at / LANES, at % LANES)).chain([main]).collect(),
            window: time(WINDOW, FOLLOWER).filter(|_| layout.windowed >> FOLLOWER & 1 == 1),
        }
    }
}

/// The units that a lane holds.
pub(super) fn contents(stages: &Stages, lane: usize) -> u32 {
    stages.totals()[WINDOW..].iter().fold(0, |sum, kind| kind[lane].saturating_add(sum))
}
