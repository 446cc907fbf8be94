//! `checache advise`: the policy and the capacity that a trace calls for.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use checache::Policy;
use checache::trace::read::Reader;
use serde::Serialize;

use crate::census::Census;
use crate::forecast::{Forecast, Head};
use crate::input::{self, Input, read_in_batches, warn_of_skipped_rows};
use crate::output::{Format, Row, percent};
use crate::report::{self, Gaps, Report, Timeline};
use crate::sizing::{self, Curve, Point};
use crate::verdict::{Reason, Verdict, grouped};

const EXAMPLES: &str = "\
Examples:
  checache advise access.log.gz
  checache advise keys.txt --target-hit-ratio 0.8 --html report.html
  checache advise requests.csv --weighted --capacity 500000000 --json
  zcat access.log.*.gz | checache advise -";

/// Recommend a policy and a capacity for a trace
///
/// The model predicts every candidate setting at many capacities in one pass, for a cache that
/// starts empty. With no flags the advice is for the knee of the curve.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trace: a file, plain or compressed, or `-` for standard input
    trace: PathBuf,
    /// Capacities to advise on, in entries or, with --weighted, in total size
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    #[arg(allow_negative_numbers = true, value_parser = input::capacity)]
    capacity: Vec<u64>,
    /// Find the least capacity that reaches this hit ratio, between 0 and 1
    #[arg(long, value_name = "H", allow_negative_numbers = true, value_parser = hit_ratio)]
    target_hit_ratio: Option<f64>,
    /// Also write a report with charts, as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    input: Input,
}

fn hit_ratio(text: &str) -> Result<f64, &'static str> {
    let ratio = text.trim().parse().ok().filter(|&ratio| ratio > 0.0 && ratio < 1.0);
    ratio.ok_or("expected a fraction above 0 and below 1, such as 0.8 for 80%")
}

#[derive(Serialize)]
struct Line {
    policy: String,
    capacity: u64,
    hit_ratio: f64,
    lru_hit_ratio: f64,
    recommended: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_hit_ratio: Option<f64>,
}

impl Line {
    fn new(point: &Point, reason: Option<Reason>) -> Self {
        Self {
            policy: point.setting.to_string(),
            capacity: point.capacity,
            hit_ratio: point.best,
            lru_hit_ratio: point.lru,
            recommended: reason.is_some(),
            target_hit_ratio: reason.and_then(Reason::target),
        }
    }
}

impl Row for Line {
    fn cells(&self) -> Vec<(&'static str, String)> {
        vec![
            ("best policy", self.policy.clone()),
            ("capacity", grouped(self.capacity)),
            ("hit ratio", percent(self.hit_ratio)),
            ("LRU", percent(self.lru_hit_ratio)),
            ("gain", format!("{:+.2}", 100.0 * (self.hit_ratio - self.lru_hit_ratio))),
        ]
    }
}

impl Args {
    /// Where to predict, in rising order.
    fn capacities(&self, head: &Head) -> Vec<u64> {
        let target = self.target_hit_ratio;
        let mut capacities = self.capacity.clone();
        if capacities.is_empty() || target.is_some() || !self.format.json || self.html.is_some() {
            capacities.extend(sizing::ladder(head, target));
        }
        capacities.sort_unstable();
        capacities.dedup();
        capacities
    }

    /// One for each capacity asked for and for the target, or else one for the knee.
    fn verdicts(&self, curve: &Curve, census: &Census) -> Vec<Verdict> {
        let verdict = |point, reason| Verdict { point, reason, weighted: self.input.weighted };
        let asked = curve.0.iter().filter(|point| self.capacity.contains(&point.capacity));
        let mut verdicts: Vec<_> = asked.map(|&point| verdict(point, Reason::Asked)).collect();
        let reach = |target| Some(verdict(curve.reach(target, census)?, Reason::Target(target)));
        verdicts.extend(self.target_hit_ratio.and_then(reach));
        if verdicts.is_empty() {
            verdicts.push(verdict(curve.knee(census), Reason::Knee));
        }
        verdicts
    }

    /// The report's replay, if it has to share the only pass. It is then for the capacity that
    /// the head of the trace calls for.
    fn early_timeline(
        &self,
        reader: &Reader,
        head: &Head,
        capacities: &[u64],
        forecast: &mut Forecast,
    ) -> anyhow::Result<Option<Timeline>> {
        let can_wait = reader.bytes_total().is_some() && !head.is_whole_trace();
        if self.html.is_none() || (can_wait && self.capacity.is_empty()) {
            return Ok(None);
        }
        let curve = Curve::predict(forecast, capacities, &self.capacity)?;
        let capacity = self.verdicts(&curve, &forecast.census)[0].point.capacity;
        let mut timeline = Timeline::new(capacity, self.input.weighted)?;
        timeline.feed(&head.requests);
        Ok(Some(timeline))
    }

    /// The report's replay, in a second pass.
    fn late_timeline(&self, capacity: u64) -> anyhow::Result<Timeline> {
        let mut timeline = Timeline::new(capacity, self.input.weighted)?;
        read_in_batches(&mut self.input.open(&self.trace)?, |batch| timeline.feed(batch))?;
        Ok(timeline)
    }

    fn print(&self, summary: &str, curve: &Curve, verdicts: &[Verdict]) -> io::Result<()> {
        let reason = |point: &Point| {
            let mut on_curve = verdicts.iter().filter(|verdict| verdict.reason.target().is_none());
            on_curve.find(|verdict| verdict.point.capacity == point.capacity).map(|it| it.reason)
        };
        let mut lines: Vec<_> = curve.0.iter().map(|it| Line::new(it, reason(it))).collect();
        if self.format.json {
            lines.retain(|line| line.recommended || self.capacity.is_empty());
            let reached = verdicts.iter().filter(|verdict| verdict.reason.target().is_some());
            lines.extend(reached.map(|it| Line::new(&it.point, Some(it.reason))));
            return self.format.print(&lines);
        }
        let mut out = io::stdout();
        writeln!(out, "{}\n", summary.replace(char::is_control, " "))?;
        self.format.print(&lines)?;
        for verdict in verdicts {
            let (capacity, policy) = (verdict.on_capacity(), verdict.on_policy());
            writeln!(out, "\n{capacity}\n{policy}\n\n    {}", verdict.builder_line())?;
        }
        writeln!(out, "\nWithout .policy(..) the cache uses auto, which tunes itself as it runs.")
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    args.html.as_deref().map(report::check_destination).transpose()?;
    let mut reader = args.input.open(&args.trace)?;
    let head = Head::read(&mut reader)?;
    let capacities = args.capacities(&head);
    let mut forecast = Forecast::new(&head, &capacities, &[Policy::auto()]);
    let mut timeline = args.early_timeline(&reader, &head, &capacities, &mut forecast)?;
    let mut gaps = args.html.as_ref().map(|_| Gaps::new());
    gaps.iter_mut().for_each(|gaps| gaps.feed(&head.requests));
    drop(head);
    read_in_batches(&mut reader, |batch| {
        forecast.feed(batch);
        gaps.iter_mut().for_each(|gaps| gaps.feed(batch));
        timeline.iter_mut().for_each(|timeline| timeline.feed(batch));
    })?;
    warn_of_skipped_rows(&reader);

    let curve = Curve::predict(&mut forecast, &capacities, &args.capacity)?;
    let census = forecast.census;
    let verdicts = args.verdicts(&curve, &census);
    let summary = crate::verdict::on_trace(&census, args.input.weighted);
    // The page comes first, since a closed pipe ends the printing.
    let written = args.html.as_ref().zip(gaps).map(|(path, gaps)| {
        let late = || args.late_timeline(verdicts[0].point.capacity);
        let timeline = timeline.map_or_else(late, Ok)?;
        let (name, census, curve, verdicts) = (reader.name(), &census, &curve, &verdicts[..]);
        Report { name, summary: &summary, census, curve, verdicts, timeline, gaps }.write(path)
    });
    let printed = args.print(&format!("{}: {summary}", reader.name()), &curve, &verdicts);
    written.transpose()?;
    printed?;

    let most = curve.0.iter().map(|point| point.best).fold(0.0, f64::max);
    ensure!(
        args.target_hit_ratio.is_none_or(|target| target <= most),
        "no capacity up to {} reaches the target: --target-hit-ratio can be at most {:.4} here",
        grouped(curve.0[curve.0.len() - 1].capacity),
        (most * 1e4).floor() / 1e4,
    );
    Ok(())
}
