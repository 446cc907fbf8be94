//! Advice in words, for the terminal and the report alike.

use checache::Setting;
use indicatif::HumanCount;

use crate::census::Census;
use crate::output::percent;
use crate::sizing::Point;

/// Why a capacity is advised on.
#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    Asked,
    Target(f64),
    Knee,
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
    pub weighted: bool,
}

/// With commas between thousands.
pub fn grouped(number: u64) -> String {
    HumanCount(number).to_string()
}

/// A capacity with its unit.
pub fn amount(capacity: u64, weighted: bool) -> String {
    match (weighted, capacity) {
        (true, _) => format!("a total size of {}", grouped(capacity)),
        (false, 1) => "1 entry".into(),
        (false, _) => format!("{} entries", grouped(capacity)),
    }
}

/// What the trace holds, and what that leaves a cache.
pub fn on_trace(census: &Census, weighted: bool) -> String {
    let about = if census.scale() > 1.0 { "about " } else { "" };
    let count =
        |number, noun| format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" });
    let mut text = format!(
        "{} for {about}{}",
        count(census.requests(), "request"),
        count(census.keys(), "key")
    );
    if weighted {
        text += &format!(" of total size {}", grouped(census.footprint()));
    }
    if census.keys() == census.requests() {
        text + ". Keys hardly ever repeat, so no cache can help."
    } else {
        format!("{text}. A cache with room for all would hit {}.", percent(census.ceiling()))
    }
}

impl Verdict {
    pub fn on_capacity(&self) -> String {
        let amount = amount(self.point.capacity, self.weighted);
        match self.reason {
            Reason::Asked => format!("With {amount}:"),
            Reason::Target(target) if self.point.best > target => {
                format!("The least capacity tried, {amount}, passes the target:")
            }
            Reason::Target(_) => format!("The target is reached near {amount}:"),
            Reason::Knee => format!("The knee of the curve is at {amount}:"),
        }
    }

    pub fn on_policy(&self) -> String {
        let (setting, ratio) = (self.point.setting, percent(self.point.best));
        if setting == Setting::lru() {
            format!("use lru, which hits {ratio}. No other setting does clearly better.")
        } else {
            let gain = self.point.gain();
            format!("use {setting}, which hits {ratio}, {gain:.2} points more than LRU.")
        }
    }

    /// A statement for a function that can return any error. The weigher suits values that have
    /// a length, such as `Vec<u8>`.
    pub fn builder_line(&self) -> String {
        let capacity = grouped(self.point.capacity).replace(',', "_");
        let weigher = match self.weighted {
            true => ".weigher(|_key, value: &Vec<u8>| value.len() as u64)",
            false => "",
        };
        let policy = format!(".policy(\"{}\".parse()?)", self.point.setting);
        format!(
            "let cache = checache::Cache::builder().capacity({capacity}){weigher}{policy}.build()?;"
        )
    }
}
