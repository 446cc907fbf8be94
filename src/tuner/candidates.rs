//! The settings that are predicted, and which of them each tuned policy may choose.

use std::sync::LazyLock;

use crate::policy::{Search, Setting};

/// Small, middling and large: frequency, a mix, and recency.
const WINDOWS: [f64; 3] = [0.02, 0.1, 0.4];
/// The shorter keeps out loops and scans that cannot fit. The longer finds slow repeats.
const HISTORIES: [f64; 2] = [1.5, 3.0];
/// Only the most popular keys get through this. With the pure settings' 1, the lanes have room
/// for no further history.
const STRICT_HISTORY: f64 = 0.5;
const PURE_K: [u32; 6] = [2, 3, 4, 5, 6, 8];
const PURE_Q: [f64; 6] = [0.5, 0.25, 0.1, 0.05, 0.02, 0.01];

fn setting(k: u32, q: f64, window: f64, history: f64, merge_bursts: bool) -> Setting {
    let setting = Setting::k_lru(k)
        .and_then(|setting| setting.with_q(q)?.with_window(window)?.with_history(history));
    let setting =
        if merge_bursts { setting.and_then(Setting::with_merged_bursts) } else { setting };
    setting.expect("the candidates are valid")
}

/// Of two that predict the same, the earlier is preferred.
pub(super) static CANDIDATES: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    let mut all = vec![Setting::lru()];
    for (k, merge_bursts) in [(2, true), (2, false), (3, true), (3, false)] {
        for window in WINDOWS {
            all.extend(HISTORIES.map(|history| setting(k, 1.0, window, history, merge_bursts)));
        }
    }
    // Reluctant settings, for steady traffic and for loops, which gain from little churn.
    for window in [WINDOWS[0], WINDOWS[1]] {
        for (k, q) in [(4, 1.0), (2, 0.25)] {
            all.extend(HISTORIES.map(|history| setting(k, q, window, history, true)));
        }
        all.extend([0.25, 0.02].map(|q| setting(1, q, window, 1.0, true)));
    }
    for (k, history) in [(2, 1.0), (3, 1.0), (4, 1.0), (2, STRICT_HISTORY), (3, STRICT_HISTORY)] {
        all.push(setting(k, 1.0, WINDOWS[0], history, true));
    }
    all.push(setting(2, 0.05, WINDOWS[0], HISTORIES[1], true));
    all.extend(PURE_K.map(|k| setting(k, 1.0, 0.0, 1.0, false)));
    all.extend(PURE_Q.map(|q| setting(1, q, 0.0, 1.0, false)));
    all
});

impl Search {
    /// The setting until the model has something to say.
    pub(crate) fn start(self) -> Setting {
        match self {
            Self::Family => setting(2, 1.0, WINDOWS[1], HISTORIES[1], true),
            Self::PureK | Self::PureQ => Setting::lru(),
        }
    }

    /// Whether the search may choose a candidate. `auto` must store every new key.
    pub(super) fn allows(self, candidate: &Setting) -> bool {
        match self {
            Self::Family => candidate.window() > 0.0 || candidate.admits_all(),
            Self::PureK => candidate.window() == 0.0 && candidate.q() == 1.0,
            Self::PureQ => candidate.window() == 0.0 && candidate.k() == 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::CANDIDATES;
    use crate::Setting;
    use crate::estimator::{LANES, SCALES};

    #[test]
    fn the_candidates_fit_the_lanes() {
        let mut histories: Vec<f64> = CANDIDATES.iter().map(|setting| setting.history()).collect();
        histories.sort_by(f64::total_cmp);
        histories.dedup();
        assert!(SCALES.len() + CANDIDATES.len() <= LANES);
        assert!((SCALES.len() + histories.len()) * (Setting::MAX_K as usize - 1) <= LANES);
    }
}
