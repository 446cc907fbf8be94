//! The report's four charts.

use checache::trace::replay::{achieved_between, predicted_between};
use checache::{Objective, Stats};

use super::Gaps;
use super::chart::{BLUE, Chart, GREEN, GREY, ORANGE, Scale, Series};
use super::timeline::Moment;
use crate::advise::census::Census;
use crate::advise::ratios::Ratios;
use crate::advise::sizing::{Curve, Point};
use crate::advise::verdict::Verdict;
use crate::goal::Goal;

const WIDE: (u32, u32) = (920, 340);
const HALF: (u32, u32) = (450, 300);
/// Hit ratios over time are averaged over about this many stretches.
const STRETCHES: usize = 100;
/// Each rank that is drawn is this many times the one before.
const RANK_STEP: f64 = 1.05;

pub fn by_capacity(curve: &Curve, goal: Goal, verdicts: &[Verdict]) -> Chart {
    let marked = verdicts.iter().filter(|it| it.is_marked());
    let series = |name, color, ratios: fn(&Point) -> Ratios| {
        let place = |point: &Point| (point.capacity as f64, ratios(point).of(goal.objective));
        let points = curve.points.iter().map(place).collect();
        Series { name, color, points }
    };
    Chart {
        size: WIDE,
        x: (if goal.weighted { "capacity, in bytes" } else { "capacity, in entries" }, Scale::Log),
        y: (
            if goal.objective == Objective::Bytes { "byte hit ratio" } else { "hit ratio" },
            Scale::Percent,
        ),
        series: vec![
            series("advised setting", BLUE, |point| point.best),
            series("LRU", GREY, |point| point.lru),
            series("best pure k-LRU", GREEN, |point| point.best_k),
            series("best pure q-LRU", ORANGE, |point| point.best_q),
        ],
        marks: ("advised capacity", marked.map(|it| it.point.capacity as f64).collect()),
        dots: true,
    }
}

/// The counters of `auto` just after its setting changed.
pub fn switches(moments: &[Moment]) -> impl Iterator<Item = &Stats> {
    let pairs = moments.windows(2).filter(|pair| pair[0].auto.switches() < pair[1].auto.switches());
    pairs.map(|pair| &pair[1].auto)
}

pub fn over_time(moments: &[Moment]) -> Chart {
    let stretches = STRETCHES.min(moments.len() - 1);
    let edge = |at: usize| &moments[at * (moments.len() - 1) / stretches];
    let series = |name, color, ratio: fn(&Moment, &Moment) -> Option<f64>| {
        let point = |at| Some((edge(at).auto.requests() as f64, ratio(edge(at - 1), edge(at))?));
        Series { name, color, points: (1..=stretches).filter_map(point).collect() }
    };
    Chart {
        size: WIDE,
        x: ("requests", Scale::Count),
        y: ("hit ratio", Scale::Percent),
        series: vec![
            series("auto, replayed", BLUE, |from, to| achieved_between(&from.auto, &to.auto)),
            series("auto, predicted", ORANGE, |from, to| predicted_between(&from.auto, &to.auto)),
            series("LRU, replayed", GREY, |from, to| achieved_between(&from.lru, &to.lru)),
        ],
        marks: ("switch of setting", switches(moments).map(|it| it.requests() as f64).collect()),
        dots: false,
    }
}

pub fn popularity(census: &Census) -> Chart {
    let counts = census.popularity();
    let next = |&rank: &usize| {
        (rank < counts.len()).then(|| ((rank as f64 * RANK_STEP).ceil() as usize).min(counts.len()))
    };
    let point = |rank: usize| Some((rank as f64 * census.scale(), *counts.get(rank - 1)? as f64));
    let points = std::iter::successors(Some(1), next).filter_map(point).collect();
    Chart {
        size: HALF,
        x: ("rank of the key", Scale::Log),
        y: ("requests", Scale::Log),
        series: vec![Series { name: "keys", color: BLUE, points }],
        marks: ("", Vec::new()),
        dots: false,
    }
}

pub fn gaps(gaps: &Gaps) -> Chart {
    let step = |(bin, share)| [bin, bin + 1].map(|power| (2f64.powi(power), share));
    let points = (0..).zip(gaps.shares()).flat_map(step).collect();
    Chart {
        size: HALF,
        x: ("gap, in requests", Scale::Log),
        y: ("share of requests", Scale::Percent),
        series: vec![Series { name: "gaps", color: BLUE, points }],
        marks: ("", Vec::new()),
        dots: false,
    }
}
