//! Advice in words, for the terminal and the report alike.

use bytesize::ByteSize;
use checache::{Objective, Prediction, Setting, SteadyState};

use super::census::Census;
use super::ratios::Ratios;
use super::sizing::{Point, Shape};
use crate::goal::{Goal, in_words};
use crate::output::{counted, grouped, percent};
use crate::trace::Trace;

/// Real traffic repeats more than this share of its requests, unless the key has a time or an
/// identifier of the request in it.
const FEWEST_REPEATS: f64 = 0.005;

/// With fewer requests than this, a curve is mostly chance.
const FEWEST_REQUESTS: u64 = 200;

/// Why a capacity is advised on.
#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    Asked,
    Target(f64),
    Shape(Shape),
}

impl Reason {
    pub fn target(self) -> Option<f64> {
        if let Self::Target(target) = self { Some(target) } else { None }
    }
}

/// The advice for one capacity.
pub struct Verdict {
    pub point: Point,
    pub reason: Reason,
    pub goal: Goal,
    /// In the trace, if it has times.
    pub requests_per_second: Option<f64>,
    pub steady: Option<SteadyState>,
}

/// To three digits, or whole.
pub fn rounded(number: f64) -> String {
    match number {
        100.0.. => grouped(number.round() as u64),
        _ => format!("{number:.*}", (2.0 - number.log10().floor()).min(9.0) as usize),
    }
}

/// What a cache hits: both ratios if it is weighted.
pub fn share(ratios: Ratios, goal: Goal) -> String {
    match (percent(ratios.requests), ratios.bytes.filter(|_| goal.weighted).map(percent)) {
        (requests, None) => requests,
        (requests, Some(bytes)) if goal.objective == Objective::Bytes => {
            format!("{bytes} of the bytes ({requests} of the requests)")
        }
        (requests, Some(bytes)) => format!("{requests} of the requests ({bytes} of the bytes)"),
    }
}

/// A capacity as a table shows it: a number of entries, or a size with its unit.
pub fn figure(capacity: u64, weighted: bool) -> String {
    if weighted { ByteSize(capacity).display().si().to_string() } else { grouped(capacity) }
}

/// A capacity in a sentence.
pub fn amount(capacity: u64, weighted: bool) -> String {
    match (weighted, capacity) {
        (true, _) => figure(capacity, true),
        (false, 1) => "1 entry".into(),
        (false, _) => format!("{} entries", grouped(capacity)),
    }
}

/// Whether a capacity would be chosen from too few requests.
pub fn is_too_short(census: &Census, verdict: &Verdict) -> bool {
    census.requests() < FEWEST_REQUESTS && matches!(verdict.reason, Reason::Shape(_))
}

/// Why the trace allows no advice, if it does not.
pub fn doubt(census: &Census, verdict: &Verdict) -> Option<String> {
    if is_too_short(census, verdict) {
        return Some(format!(
            "The log is too short to choose a capacity from: that takes {FEWEST_REQUESTS} requests, and \
             better many thousands."
        ));
    }
    let how_many = match census.repeats() {
        0.0 => "No key repeats",
        ..FEWEST_REPEATS => "Hardly any key repeats",
        _ => return None,
    };
    Some(format!(
        "{how_many}, so the key was probably misread: `checache keys --print` shows the keys, and \
         --key-column or --log-format picks others."
    ))
}

/// What the trace holds, and what that leaves a cache.
pub fn on_trace(trace: &Trace, census: &Census, goal: Goal, doubt: Option<String>) -> String {
    let about = if census.scale() > 1.0 { "about " } else { "" };
    let (requests, keys) = (counted(census.requests(), "request"), counted(census.keys(), "key"));
    let mut text = format!("{requests} for {about}{keys}");
    if goal.weighted {
        text += &format!(" of total size {}", figure(census.footprint(), true));
    }
    if let Some((duration, rate)) = trace.duration().zip(trace.requests_per_second()) {
        text += &format!(" in {}, {} requests a second", in_words(duration), rounded(rate));
    }
    let ttl =
        goal.ttl.map_or(String::new(), |it| format!(" and a time to live of {}", in_words(it)));
    let ceiling =
        || format!("A cache with room for all{ttl} would hit {}.", share(census.ceiling(), goal));
    format!("{text}. {}", doubt.unwrap_or_else(ceiling))
}

impl Verdict {
    pub fn on_capacity(&self) -> String {
        let amount = amount(self.point.capacity, self.goal.weighted);
        match self.reason {
            Reason::Asked => format!("With {amount}:"),
            Reason::Target(target) if self.point.score() > target => {
                format!("The least capacity tried, {amount}, passes the target:")
            }
            Reason::Target(_) => format!("The target is reached near {amount}:"),
            Reason::Shape(Shape::Knee) => format!("The knee of the curve is at {amount}:"),
            Reason::Shape(Shape::Flat) => {
                format!("Room beyond {amount}, the least tried, buys little:")
            }
            Reason::Shape(Shape::BentEarly(rise)) => format!(
                "Beyond {amount}, the least tried, hits rise more slowly, by up to {:.2} points. \
                 With {amount}:",
                100.0 * rise
            ),
            Reason::Shape(Shape::Straight) => {
                format!("Hits keep rising with room, so take what you can spare. With {amount}:")
            }
        }
    }

    pub fn on_policy(&self) -> String {
        let (setting, ratio) = (self.point.setting, share(self.point.best, self.goal));
        if setting == Setting::lru() {
            format!("lru hits {ratio}, and no other setting does clearly better.")
        } else {
            let gain = self.point.gain();
            format!(
                "{setting} hits {ratio}, {gain:.2} points more than LRU. The default policy, auto, \
                 finds such a setting by itself."
            )
        }
    }

    /// Whether a chart should point to its capacity.
    pub fn is_marked(&self) -> bool {
        !matches!(self.reason, Reason::Shape(Shape::Flat | Shape::BentEarly(_) | Shape::Straight))
    }

    /// The characteristic time in seconds, if the trace has times and the cache fills.
    pub fn on_time(&self) -> Option<String> {
        let seconds = self.point.characteristic_time? / self.requests_per_second?;
        let expiry = if self.goal.ttl.is_some() { " or expires" } else { "" };
        Some(format!(
            "The characteristic time is {} seconds: LRU keeps an entry that long, unless it is \
             requested again{expiry}.",
            rounded(seconds)
        ))
    }

    pub fn on_steady_state(&self) -> Option<String> {
        let steady = self.steady?;
        let [lru, k, q] =
            [steady.current()?, steady.best_k(), steady.best_q()].map(|it: Prediction| {
                let ratios = Ratios { requests: it.hit_ratio(), bytes: it.byte_hit_ratio() };
                format!("{} with {}", percent(ratios.of(self.goal.objective)), it.setting())
            });
        Some(format!(
            "If each key kept the rate that it has here, the closed formulas expect {lru}. \
             Their best k gives {k}, and their best q {q}."
        ))
    }

    /// A statement for a function that can return any error. The weigher suits values that have
    /// a length, such as `Vec<u8>`.
    pub fn builder_line(&self) -> String {
        let capacity = grouped(self.point.capacity).replace(',', "_");
        let weigher = match self.goal.weighted {
            true => ".weigher(|_key, value: &Vec<u8>| value.len() as u64)",
            false => "",
        };
        let objective = match self.goal.objective {
            Objective::Bytes => ".objective(checache::Objective::Bytes)",
            Objective::Requests if self.goal.weighted => {
                ".objective(checache::Objective::Requests)"
            }
            _ => "",
        };
        let ttl = self.goal.ttl.map_or(String::new(), |ttl| match ttl.subsec_nanos() {
            0 => format!(".time_to_live(std::time::Duration::from_secs({}))", ttl.as_secs()),
            _ => format!(".time_to_live(std::time::Duration::from_millis({}))", ttl.as_millis()),
        });
        format!(
            "let cache = checache::Cache::builder().capacity({capacity}){weigher}{objective}{ttl}.build()?;"
        )
    }
}
