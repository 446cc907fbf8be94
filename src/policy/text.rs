//! Policies as text, in both directions.

use std::fmt::{self, Display};
use std::str::FromStr;

use super::error::PolicyError;
use super::{Choice, Objective, Order, Policy, Search, Setting};

const ACCEPTED: &str = "auto, auto:k, auto:q, lru, fifo, random, q-lru:Q, k-lru:K or k-random:K";
const OPTIONS: &str =
    "q=Q, window=W, history=H, merge-bursts, timely, by-count=F, gamma=G, boost=B or counted";

fn number<T: FromStr>(name: &str, text: Option<&str>) -> Result<T, PolicyError> {
    let text = text.unwrap_or_default().trim();
    text.parse().map_err(|_| PolicyError::range(name, text))
}

/// An option's name, and its value if it has one.
fn split_option(option: &str) -> (&str, Option<&str>) {
    option.split_once('=').map_or((option, None), |(name, value)| (name.trim(), Some(value)))
}

/// Reads a setting that is written in lower case. It allocates only for an error.
pub(crate) fn parse_setting(text: &str) -> Result<Setting, PolicyError> {
    let mut parts = text.split(':').map(str::trim);
    let family = parts.next().unwrap_or_default();
    let mut setting = match family {
        "lru" => Setting::lru(),
        "fifo" => Setting::fifo(),
        "random" => Setting::random(),
        "k-lru" => Setting::k_lru(number("k", parts.next())?)?,
        "k-random" => Setting::k_random(number("k", parts.next())?)?,
        "q-lru" => Setting::q_lru(number("q", parts.next())?)?,
        "lfu" => {
            return Err(PolicyError(format!(
                "lfu needs the true popularities, so only the model has it; a cache runs {ACCEPTED}"
            )));
        }
        _ => return Err(PolicyError(format!("unknown policy {text:?}; expected {ACCEPTED}"))),
    };
    for (earlier, option) in parts.clone().enumerate() {
        let (name, value) = split_option(option);
        let is_repeated = parts.clone().take(earlier).any(|other| split_option(other).0 == name);
        if is_repeated || (family, name) == ("q-lru", "q") {
            return Err(PolicyError(format!("{name} is given twice in {text:?}")));
        }
        setting = match name {
            "q" => setting.with_q(number(name, value)?),
            "window" => setting.with_window(number(name, value)?),
            "history" => setting.with_history(number(name, value)?),
            "merge-bursts" if value.is_none() => setting.with_merged_bursts(),
            "timely" if value.is_none() => setting.with_timely_admission(),
            "counted" if value.is_none() => setting.with_counted_stages(),
            "by-count" => setting.with_count_timers(number(name, value)?),
            "gamma" => setting.with_gamma(number(name, value)?),
            "boost" => setting.with_boost(number(name, value)?),
            _ => Err(PolicyError(format!(
                "unknown option {option:?} in {text:?}; expected {OPTIONS}"
            ))),
        }?;
    }
    Ok(setting)
}

impl FromStr for Policy {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::auto()),
            "auto:k" => Ok(Self::auto_k()),
            "auto:q" => Ok(Self::auto_q()),
            fixed => parse_setting(fixed).map(Self::from),
        }
    }
}

impl FromStr for Setting {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let policy: Policy = text.parse()?;
        policy.setting().ok_or_else(|| {
            PolicyError(format!(
                "{policy} changes as a cache runs; a fixed setting such as lru or k-lru:2 is needed"
            ))
        })
    }
}

impl Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { order, k, q, window, history, merge_bursts, timely, gamma, boost, .. } = *self;
        let mut text = match (order, k) {
            (Order::Fifo, _) => "fifo".into(),
            (Order::Random, 1) => "random".into(),
            (Order::Random, _) => format!("k-random:{k}"),
            (Order::Lru, 1) if q == 1.0 => "lru".into(),
            (Order::Lru, 1) => format!("q-lru:{q}"),
            (Order::Lru, _) if q == 1.0 => format!("k-lru:{k}"),
            (Order::Lru, _) => format!("k-lru:{k}:q={q}"),
        };
        if window != 0.0 {
            text += &format!(":window={window}");
        }
        if history != 1.0 {
            text += &format!(":history={history}");
        }
        if merge_bursts {
            text += ":merge-bursts";
        }
        if timely {
            text += ":timely";
        }
        if let Some(factor) = self.count_factor {
            text += &format!(":by-count={factor}");
        }
        if gamma != 0.0 {
            text += &format!(":gamma={gamma}");
        }
        if boost != 1.0 {
            text += &format!(":boost={boost}");
        }
        if self.counted {
            text += ":counted";
        }
        f.pad(&text)
    }
}

impl Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Choice::Tuned(Search::Family) => f.pad("auto"),
            Choice::Tuned(Search::PureK) => f.pad("auto:k"),
            Choice::Tuned(Search::PureQ) => f.pad("auto:q"),
            Choice::Fixed(setting) => setting.fmt(f),
        }
    }
}

impl FromStr for Objective {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "requests" => Ok(Self::Requests),
            "bytes" => Ok(Self::Bytes),
            "load-time" => Ok(Self::LoadTime),
            "balanced" => Ok(Self::Balanced),
            _ => Err(PolicyError(format!(
                "unknown objective {text:?}; expected balanced, requests, bytes or load-time"
            ))),
        }
    }
}

impl Display for Objective {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Requests => "requests",
            Self::Bytes => "bytes",
            Self::LoadTime => "load-time",
            Self::Balanced => "balanced",
        })
    }
}
