//! Che's equation, contents equal to size, solved for every stage at the end of each *epoch*.

use std::array::from_fn;

use super::Times;
use super::lanes::{self, Holders, KINDS, LANES, Lanes, MAIN, Sums, WINDOW};
use super::layout::{self, FOLLOWER, LRU, Layout};
use super::records::LAST_PHASE;
use super::sample::Sample;
use super::stages::Stages;
use crate::policy::Setting;

/// Epochs per turnover: each characteristic time is right to within one.
const EPOCHS: f64 = 28.0;
/// Closing an epoch costs about this many moves. A small sample has down to half as many epochs, so
/// that none is shorter.
const SHORT_EPOCH: f64 = 32.0;
/// Requests within one stretch of this many epochs count as one, much as they do in a shard.
const BURST: u32 = 8;
/// A lane that lacks this part of its size has room, whatever rounding did to its total.
const HAS_ROOM: u32 = 32;

/// What has happened since the last trim.
#[derive(Default)]
struct Epoch {
    moves: u32,
    entries: u32,
    units: u64,
}

#[derive(Default)]
pub(super) struct Limits {
    /// Of each meta-cache, each window and, in the first of its words, each lane.
    sizes: [[u32; LANES]; MAIN + 1],
    capacity: f64,
    /// The units of a sampled key if all weigh the same, or else 1.
    grain: u32,
    epoch: Epoch,
    epoch_length: u32,
    /// When the last one closed, and by lane how long before that a key was last timely.
    closed: f64,
    timely: [f32; LANES],
    /// How long the last epoch lasted.
    duration: f64,
    /// By lane, the units that its window held when the epoch began, and those that it has room for.
    window_start: [u32; LANES],
    window_room: [u32; LANES],
    /// By lane, the units of all events in the open epoch whose key stayed in its window or entered it.
    window_uses: [u32; LANES],
    /// By lane, the units that its main part lacks only because it is trimmed by whole epochs. A real cache would hold
    /// them, so they are no room for the window.
    overcut: [u32; LANES],
    /// The epochs so far, and when the present [`BURST`] began.
    epochs: u32,
    pub(super) burst: f64,
    /// The lanes whose main part is filling for the first time, and takes any key.
    pub(super) filling: Lanes,
    /// The lanes whose main part leaves room.
    roomy: Lanes,
    /// The timely lanes whose window holds far more than its share.
    pub(super) too_wide: Lanes,
    /// The stages that have evicted.
    trimmed: Holders,
}

/// By lane, the units in its main part.
fn mains(totals: &Sums) -> [u32; LANES] {
    from_fn(|lane| totals[MAIN..].iter().fold(0, |sum, count| count[lane].wrapping_add(sum)))
}

/// By count, the age of a lane's oldest key over the length of its timer.
fn ages(stages: &Stages, (lane, setting): (usize, &Setting), time: f64) -> [f64; Setting::COUNTS] {
    let timers = setting.timers();
    from_fn(|count| (time - stages.oldest(MAIN + count, lane)).max(0.0) / timers[count])
}

/// The characteristic time of a main part.
fn main_time(stages: &Stages, lane: (usize, &Setting), time: f64) -> f64 {
    ages(stages, lane, time).into_iter().fold(0.0, f64::max)
}

impl Limits {
    pub(super) fn new() -> Self {
        let (filling, roomy) = (Lanes::MAX, Lanes::MAX);
        Self { timely: [f32::MAX; LANES], filling, roomy, ..Self::default() }
    }

    /// Sizes every stage as the shards size theirs. A full cache has this `length`, which meta-caches
    /// go by, and `grain` is the weight of a sampled key if all weigh the same.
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

    /// The lanes that an entry of this weight fits, and those whose window takes it.
    pub(super) fn takers(&self, layout: &Layout, weight: f32) -> (Lanes, Lanes) {
        let part = f64::from(weight) / self.capacity;
        if part <= Setting::LIGHT_ENTRY * layout::scale(0) || weight == 1.0 {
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

    /// How far the open epoch has come, where one as long as the last ends at half of [`LAST_PHASE`].
    fn progress(&self, time: f64) -> f64 {
        (time - self.closed) / self.duration.max(1.0) * f64::from(LAST_PHASE / 2)
    }

    pub(super) fn phase(&self, time: f64) -> u8 {
        (self.progress(time) as u8).min(LAST_PHASE)
    }

    /// The lanes whose window has turned over since this phase of the open epoch.
    ///
    /// Stages are only trimmed when an epoch ends, so one that is shorter than an epoch would seem as long as that.
    /// A window has turned over once more different keys than it holds have used it. Over a short stretch nearly every
    /// use is by another key, and over the whole epoch their number is known. In between, a hyperbola joins the two.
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

    /// Those of these lanes that have unused room, which any key may take as part of the window. A key that a lane
    /// would otherwise refuse pushes no other out.
    pub(super) fn with_room(&self, stages: &Stages, among: Lanes) -> Lanes {
        match among & self.roomy {
            0 => 0,
            roomy => {
                let windows = stages.windows();
                roomy & lanes::those(|lane| windows[lane] < self.window_room[lane])
            }
        }
    }

    /// Whether a key that was last requested at this time was so in the open epoch.
    pub(super) fn is_in_open_epoch(&self, time: f64) -> bool {
        time >= self.closed
    }

    /// Counts an event: whether its key moved, whether it entered a stage, and the units that it
    /// added. Returns whether the epoch is over.
    pub(super) fn count(&mut self, moves: bool, enters: bool, units: u32) -> bool {
        let (epoch, length) = (&mut self.epoch, self.epoch_length);
        epoch.moves = length.min(epoch.moves + u32::from(moves));
        // Pure hits evict nothing, so they need no finer time: half of the moves must be entries.
        epoch.entries = length.min(epoch.entries + 2 * u32::from(enters));
        epoch.units += u64::from(units);
        // A few heavy entries can turn a cache over.
        let is_heavy = epoch.units as f64 * EPOCHS > 2.0 * f64::from(self.sizes[MAIN][LRU]);
        epoch.moves.min(epoch.entries) == length || is_heavy
    }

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
            (Epoch::default(), time, (self.epochs + 1) % BURST);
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

    /// What each stage may keep.
    fn limits(&self, stages: &Stages, layout: &Layout, sample: &Sample, time: f64) -> Sums {
        // A stage grows through each epoch, so it starts below its limit and averages it.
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
        // Either part may use room that the other leaves.
        let mut room: [u32; LANES] = from_fn(|at| sizes[at] - windows[at].min(window[at]));
        // What is left in the window of a follower that has switched to admitting all keys leaves in its turn, by age.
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

    /// Takes an excess from a lane's counts, a part at a time from the one that is then most overdue.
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

    /// Those of the current setting.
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
