//! The kind of cache that a command answers for.

use std::time::Duration;

use anyhow::ensure;
use checache::Objective;
use checache::trace::replay::Plan;
use jiff::fmt::friendly::{SpanParser, SpanPrinter};

/// The `--objective` flag, to flatten into a command's arguments.
#[derive(clap::Args, Clone, Copy)]
pub struct ObjectiveArg {
    /// With --weighted, what to hit the most of: requests, bytes, or both
    #[arg(long, value_name = "balanced|requests|bytes", default_value = "balanced", value_parser = objective)]
    objective: Objective,
}

impl ObjectiveArg {
    pub fn goal(self, weighted: bool, ttl: Option<Duration>) -> anyhow::Result<Goal> {
        ensure!(
            weighted || self.objective != Objective::Bytes,
            "--objective bytes needs the sizes of a trace: add --weighted, under which capacities \
             count sizes too"
        );
        let objective = if weighted { self.objective } else { Objective::Requests };
        Ok(Goal { weighted, objective, ttl })
    }
}

fn objective(text: &str) -> Result<Objective, &'static str> {
    let known = text
        .parse()
        .ok()
        .filter(|it| matches!(it, Objective::Balanced | Objective::Requests | Objective::Bytes));
    known.ok_or("expected balanced, requests or bytes")
}

#[derive(Clone, Copy)]
pub struct Goal {
    pub weighted: bool,
    pub objective: Objective,
    pub ttl: Option<Duration>,
}

impl Goal {
    /// A replay under the default policy.
    pub fn plan(self, capacity: u64) -> Plan {
        let Self { weighted, objective, ttl } = self;
        Plan { capacity, weighted, objective, time_to_live: ttl, ..Plan::default() }
    }
}

/// Parses a time to live.
pub fn ttl(text: &str) -> Result<Duration, &'static str> {
    let written = || {
        let span = SpanParser::new().parse_span(text.trim()).ok()?;
        span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
    };
    let seconds = text.trim().parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    let ttl = seconds.or_else(written).filter(|ttl| *ttl >= Duration::from_millis(1));
    ttl.ok_or("expected seconds, or a time such as 500ms, 90s, 5m, 2h or 1d, of at least 1ms")
}

/// A length of time in words, to the millisecond and from a minute on to the second.
pub fn in_words(time: Duration) -> String {
    let rounded = match time.as_secs() {
        60.. => Duration::from_secs(time.as_secs()),
        _ => Duration::from_millis(time.as_millis() as u64),
    };
    SpanPrinter::new().unsigned_duration_to_string(&rounded)
}
