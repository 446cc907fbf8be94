//! The policies that the model can predict.

use std::fmt::{self, Display};
use std::str::FromStr;

use super::error::{ModelError, require};
use crate::policy::{Order, PolicyError, Setting};

const RECURSION: &str = "k-lru-recursion";
const MAX_STAGES: u32 = 256;

/// A policy to predict: any [`Setting`], LFU, or k-LRU with many stages or by the paper's recursion.
///
/// As text it is a setting's spelling, `lfu`, `k-lru:K` or `k-lru-recursion:K`.
///
/// ```
/// use checache::Setting;
/// use checache::model::Policy;
///
/// assert_eq!("lfu".parse(), Ok(Policy::lfu()));
/// assert_eq!("fifo".parse(), Ok(Policy::from(Setting::fifo())));
/// assert_eq!(Policy::k_lru_recursion(20)?.to_string(), "k-lru-recursion:20");
/// # Ok::<(), checache::model::ModelError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy(pub(crate) Kind);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Lfu,
    /// k-LRU with more stages than a cache can run.
    Deep(u32),
    Recursion(u32),
    Setting(Setting),
}

impl Policy {
    /// Holds for good the keys with the most requests per unit of size.
    pub const fn lfu() -> Self {
        Self(Kind::Lfu)
    }

    /// k-LRU, for `k` from 1 to 256: more stages than a [`Setting`] allows.
    pub fn k_lru(k: u32) -> Result<Self, ModelError> {
        Ok(Setting::k_lru(stages(k)?).map_or(Self(Kind::Deep(k)), Self::from))
    }

    /// k-LRU, for `k` from 1 to 256, as if each stage were independent of the one before.
    ///
    /// This is close under independent requests and too optimistic under bursts.
    /// [`Self::k_lru`] is predicted without that assumption.
    pub fn k_lru_recursion(k: u32) -> Result<Self, ModelError> {
        stages(k).map(|k| Self(Kind::Recursion(k)))
    }

    /// The number of stages with a characteristic time.
    pub(crate) fn stages(self) -> usize {
        match self.0 {
            Kind::Lfu => 0,
            Kind::Deep(k) | Kind::Recursion(k) => k as usize,
            Kind::Setting(setting) => setting.k() as usize,
        }
    }

    /// The setting that gives each stage's rules.
    pub(crate) fn rules(self) -> Setting {
        match self.0 {
            // Where every key qualifies at once, none is left for a window.
            Kind::Setting(s) if s.k() > 1 || s.q() < 1.0 || s.order() != Order::Lru => s,
            Kind::Setting(s) if s.count_factor().is_some() => s.with_window(0.0).unwrap_or(s),
            _ => Setting::lru(),
        }
    }
}

fn stages(k: u32) -> Result<u32, ModelError> {
    require((1..=MAX_STAGES).contains(&k), "k", &format!("from 1 to {MAX_STAGES}"), k).map(|()| k)
}

impl From<Setting> for Policy {
    fn from(setting: Setting) -> Self {
        Self(Kind::Setting(setting))
    }
}

impl From<PolicyError> for ModelError {
    fn from(error: PolicyError) -> Self {
        Self(error.to_string())
    }
}

impl FromStr for Policy {
    type Err = ModelError;

    fn from_str(text: &str) -> Result<Self, ModelError> {
        let lower = text.trim().to_ascii_lowercase();
        let (name, rest) = lower.split_once(':').unwrap_or((&lower, ""));
        let k = || {
            rest.trim()
                .parse()
                .map_err(|_| ModelError(format!("k must be a whole number, not {rest:?}")))
        };
        match name.trim() {
            "lfu" if rest.is_empty() => Ok(Self::lfu()),
            RECURSION => Self::k_lru_recursion(k()?),
            "k-lru" if !rest.contains(':') => Self::k_lru(k()?),
            "lru" | "fifo" | "random" | "q-lru" | "k-lru" | "k-random" => {
                Ok(lower.parse::<Setting>()?.into())
            }
            _ => Err(ModelError(format!(
                "the model has no policy {text:?}; it predicts fixed ones: lfu, lru, fifo, random, \
                 q-lru:Q, k-lru:K, k-random:K or {RECURSION}:K"
            ))),
        }
    }
}

impl Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Kind::Lfu => f.pad("lfu"),
            Kind::Deep(k) => f.pad(&format!("k-lru:{k}")),
            Kind::Recursion(k) => f.pad(&format!("{RECURSION}:{k}")),
            Kind::Setting(setting) => setting.fmt(f),
        }
    }
}
