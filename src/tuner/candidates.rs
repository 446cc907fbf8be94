//! The *candidates*, the settings that the estimator simulates, and which of them each tuned policy
//! may choose.
//!
//! A cache's candidates are all of `EVEN`, followed by as many of `RANKED` as can be of use to it.
//! A candidate's *lane* is its index in the estimator. Lanes follow the order of the list, starting
//! from `LRU`.

use std::sync::LazyLock;

use crate::estimator::{LRU, Task};
use crate::policy::text::parse_setting;
use crate::policy::{Objective, Search, Setting};

/// The candidates that ignore weight and cost. Of two that predict the same, the earlier is
/// preferred.
///
/// This list fills all the lanes: its 27 settings and the five lanes that follow the current
/// setting make 32. So a new candidate here must replace one.
const EVEN: &[&str] = &[
    "lru",
    // A short window, and longer timers for keys that come again.
    "k-lru:2:window=0.08:history=3:timely:by-count=8",
    "k-lru:2:window=0.1:history=2:merge-bursts:timely:by-count=16",
    "k-lru:2:window=0.2:history=4:merge-bursts:timely:by-count=16",
    // Any return is a good sign, however late.
    "k-lru:2:window=0.15:history=4:by-count=16",
    "k-lru:3:window=0.1:history=4:by-count=8",
    // Nearly every key that returns does so soon, so new keys need most of the room.
    "lru:history=3:by-count=5",
    "lru:history=3:by-count=16",
    "lru:history=3:by-count=2.5",
    // Keys that come exactly twice need a window as long as their gap.
    "k-lru:2:window=0.45:history=3:merge-bursts:timely:by-count=8",
    "k-lru:2:window=0.67:history=3:merge-bursts:timely",
    // Loops and scans.
    "k-lru:2:window=0.02:history=2:merge-bursts:timely",
    "k-lru:2:window=0.02:history=4:merge-bursts:timely",
    // Steady traffic.
    "k-lru:4:window=0.005:history=2:merge-bursts:timely",
    "k-lru:6:window=0.005:merge-bursts:timely",
    // The pure settings, which refuse keys.
    "k-lru:2",
    "k-lru:3",
    "k-lru:4",
    "k-lru:5",
    "k-lru:6",
    "k-lru:8",
    "q-lru:0.5",
    "q-lru:0.25",
    "q-lru:0.1",
    "q-lru:0.05",
    "q-lru:0.02",
    "q-lru:0.01",
];

/// The candidates for entries that differ in weight or cost. A gamma above 1 makes up for timers
/// that a hit renews: a key's chance of a hit grows more slowly than its timer.
const RANKED: &[&str] = &[
    "lru:history=2.5:gamma=1.85:boost=4:counted",
    // On steady traffic a long history lets rare keys reach the highest count, given time. Under a
    // short one, only keys that come back soon do.
    "lru:history=1:gamma=1.85:boost=4:counted",
    "lru:history=2.5:gamma=1:boost=4:counted",
    // The rest refuse keys, and are tracked only if writes cost.
    "k-lru:2:history=3:gamma=1.5:boost=2:counted",
    "k-lru:3:history=3:gamma=1.5:boost=2:counted",
    "k-lru:4:history=3:gamma=1.5:boost=2:counted",
];
/// How many candidates at the start of [`RANKED`] store every new key.
const RANKED_THAT_STORE_ALL: usize = 3;

/// A candidate, and the one that replaces it if writes cost. The estimator has no lane to spare,
/// and a store that pays for writes has little use for the widest window.
const WHERE_WRITES_COST: (&str, &str) =
    ("k-lru:2:window=0.67:history=3:merge-bursts:timely", "k-lru:2:history=2:timely");

/// The first ranked candidate, and the one that replaces it if misses cost their load time. Such
/// costs make entries differ even if they weigh the same, and on public traces a longer history
/// with gentler timers then saves 3% more time.
const WHERE_LOADS_COST: (&str, &str) = (RANKED[0], "lru:history=8:gamma=1.5:boost=2.5:counted");

type List = [Setting; EVEN.len() + RANKED.len()];

/// The parsed candidates, indexed by whether writes cost and then by whether the objective is load
/// time. They are arrays, so that the first cache does not pay for them on the heap.
static ALL: LazyLock<[[List; 2]; 2]> = LazyLock::new(|| {
    let usual: List =
        std::array::from_fn(|at| parse(EVEN.get(at).unwrap_or_else(|| &RANKED[at - EVEN.len()])));
    [usual, replacing(usual, WHERE_WRITES_COST)]
        .map(|list| [list, replacing(list, WHERE_LOADS_COST)])
});

fn parse(text: &str) -> Setting {
    parse_setting(text).expect("the candidates are valid")
}

/// The list, with the candidate `new` in the place of `old`.
fn replacing(list: List, (old, new): (&str, &str)) -> List {
    let old = parse(old);
    list.map(|candidate| if candidate == old { parse(new) } else { candidate })
}

/// The candidates for a cache. Ranked ones are left out where they can gain nothing: if each byte
/// counts the same, or if entries differ in neither weight nor cost.
pub(super) fn candidates(
    weighted: bool,
    objective: Objective,
    write_cost: f64,
) -> &'static [Setting] {
    let ranked = match objective {
        Objective::Bytes => 0,
        Objective::Requests | Objective::Balanced if !weighted => 0,
        _ if write_cost > 0.0 => RANKED.len(),
        _ => RANKED_THAT_STORE_ALL,
    };
    let loads_cost = objective == Objective::LoadTime;
    &ALL[usize::from(write_cost > 0.0)][usize::from(loads_cost)][..EVEN.len() + ranked]
}

/// Each candidate, with its lane.
pub(super) fn lanes(task: &Task) -> impl Iterator<Item = (usize, Setting)> + use<> {
    (LRU..).zip(task.candidates.iter().copied())
}

/// A setting's lane, if it is a candidate.
pub(super) fn lane_of(task: &Task, setting: Setting) -> Option<usize> {
    lanes(task).find(|&(_, candidate)| candidate == setting).map(|(lane, _)| lane)
}

impl Search {
    /// The setting to run until the model has something to say. `auto:k` and `auto:q` start as LRU.
    ///
    /// `auto` takes the first candidate after LRU that can refuse keys if writes cost, and
    /// otherwise the first that stores them all. It takes a ranked one if there are any, unless the
    /// entries `are_alike` in cost over weight.
    pub(super) fn start(self, task: &Task, are_alike: bool) -> Setting {
        let is_ranked = !are_alike && task.has_ranked_candidates();
        let suits = |it: &&Setting| {
            it.is_ranked() == is_ranked && it.stores_all() == (task.write_cost == 0.0)
        };
        let first = task.candidates[1..].iter().find(suits).filter(|_| self == Self::Family);
        first.copied().unwrap_or(Setting::lru())
    }

    /// The candidates that this search may choose, each with its lane.
    pub(super) fn among(self, task: &Task) -> impl Iterator<Item = (usize, Setting)> {
        lanes(task).filter(move |(_, setting)| self.allows(task, setting))
    }

    /// Whether the search may choose a candidate. `auto` stores every new key unless writes cost.
    pub(super) fn allows(self, task: &Task, candidate: &Setting) -> bool {
        match self {
            Self::Family => candidate.stores_all() || task.write_cost > 0.0,
            Self::PureK => Setting::k_lru(candidate.k()).as_ref() == Ok(candidate),
            Self::PureQ => Setting::q_lru(candidate.q()).as_ref() == Ok(candidate),
        }
    }
}
