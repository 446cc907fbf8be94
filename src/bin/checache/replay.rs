//! `checache replay`: a trace through the real cache.

use std::path::PathBuf;
use std::time::Duration;

use checache::Policy;
use checache::trace::replay::{Plan, Replay};
use serde::Serialize;

use crate::goal::{self, ObjectiveArg};
use crate::input::Input;
use crate::output::{Format, Row, percent_or_dash};

const EXAMPLES: &str = "\
Examples:
  checache replay keys.txt.zst --capacity 10000
  checache replay access.log --capacity 1000,10000 --policy auto,lru,k-lru:2 --json
  checache replay requests.csv --weighted --capacity 500MB --objective bytes
  checache generate --zipf 0.8 --catalogue 100000 --requests 1000000 | checache replay - --capacity 1000";

/// Run a trace through the real cache
///
/// Each request is a get, and an insert on a miss, from an empty cache. The hit ratio covers all
/// requests. Predicted and achieved cover those that came while a prediction was in force.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trace: files, plain or compressed, or `-` for standard input
    #[arg(required = true)]
    trace: Vec<PathBuf>,
    /// Capacities, in entries or, with --weighted, in total size
    #[arg(long, value_name = "N,..", value_delimiter = ',', required = true)]
    #[arg(allow_negative_numbers = true, value_parser = crate::input::capacity)]
    capacity: Vec<u64>,
    /// Policies: auto, auto:k, auto:q, lru, fifo, random, q-lru:Q, k-lru:K, k-random:K, or any
    /// setting such as k-lru:2:window=0.15:history=3
    #[arg(long, value_name = "P,..", value_delimiter = ',', default_value = "auto")]
    policy: Vec<Policy>,
    /// A time to live, by the trace's times: seconds, or such as 90s, 5m, 2h or 1d
    #[arg(long, value_name = "TIME", allow_negative_numbers = true, value_parser = goal::ttl)]
    ttl: Option<Duration>,
    /// Number of shards [default: the cache's choice, by capacity and cores]
    #[arg(long, value_name = "N")]
    shards: Option<usize>,
    /// Seed of the hasher and of every random choice
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    objective: ObjectiveArg,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    input: Input,
}

#[derive(Serialize)]
struct Outcome {
    policy: String,
    capacity: u64,
    requests: u64,
    hits: u64,
    hit_ratio: Option<f64>,
    /// Absent without `--weighted`, and null if every size is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    byte_hit_ratio: Option<Option<f64>>,
    setting: String,
    switches: u64,
    predicted_requests: u64,
    predicted_hit_ratio: Option<f64>,
    achieved_hit_ratio: Option<f64>,
}

impl Outcome {
    fn of(replay: &Replay, weighted: bool) -> Self {
        let stats = replay.stats();
        let predicted_requests = stats.predicted_requests();
        let ratio = |hits: f64| (predicted_requests > 0).then(|| hits / predicted_requests as f64);
        Self {
            policy: stats.policy().to_string(),
            capacity: stats.capacity(),
            requests: stats.requests(),
            hits: stats.hits(),
            hit_ratio: stats.hit_ratio(),
            byte_hit_ratio: weighted.then(|| replay.byte_hit_ratio()),
            setting: stats.setting().to_string(),
            switches: stats.switches(),
            predicted_requests,
            predicted_hit_ratio: ratio(stats.predicted_hits()),
            achieved_hit_ratio: ratio(stats.achieved_hits() as f64),
        }
    }
}

impl Row for Outcome {
    fn cells(&self) -> Vec<(&'static str, String)> {
        let mut cells = vec![
            ("policy", self.policy.clone()),
            ("capacity", self.capacity.to_string()),
            ("requests", self.requests.to_string()),
            ("hit ratio", percent_or_dash(self.hit_ratio)),
        ];
        cells.extend(self.byte_hit_ratio.map(|ratio| ("byte hit ratio", percent_or_dash(ratio))));
        cells.extend([
            ("predicted", percent_or_dash(self.predicted_hit_ratio)),
            ("achieved", percent_or_dash(self.achieved_hit_ratio)),
            ("switches", self.switches.to_string()),
            ("last setting", self.setting.clone()),
        ]);
        cells
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { shards, seed, input: Input { weighted, .. }, .. } = args;
    let goal = args.objective.goal(weighted, args.ttl)?;
    let mut replays = Vec::new();
    for &policy in &args.policy {
        for &capacity in &args.capacity {
            replays.push(Replay::new(Plan { policy, shards, seed, ..goal.plan(capacity) })?);
        }
    }
    let mut trace = args.input.open(&args.trace, goal.ttl)?;
    trace.read(|batch| replays.iter_mut().for_each(|replay| replay.feed_timed(batch.timed())))?;
    trace.warn();
    let outcomes: Vec<_> = replays.iter().map(|replay| Outcome::of(replay, weighted)).collect();
    Ok(args.format.print(&outcomes)?)
}
