//! `checache advise`: the policy and the capacity that a trace calls for.
//!
//! A file imports only from those in the groups above its own.

mod ratios;

mod census;

mod expiry;

mod forecast;

mod sizing;

mod verdict;

mod usage;

mod report;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use checache::Policy;
use checache::trace::read::Times;
use serde::Serialize;

use crate::goal::{self, Goal, ObjectiveArg};
use crate::input::{self, Input};
use crate::output::{Format, Row, percent, percent_or_dash};
use crate::trace::Trace;
pub use forecast::{Forecast, Head};
use report::{Gaps, Report, Timeline};
use sizing::{Curve, Point};
use usage::Usage;
use verdict::{Reason, Verdict, figure};

const EXAMPLES: &str = "\
Examples:
  checache advise access.log.gz
  checache advise keys.txt --target-hit-ratio 0.8 --html report.html
  checache advise requests.csv --weighted --capacity 500MB --json
  checache advise /var/log/nginx/access.log* --ttl 5m";

/// Recommend a policy and a capacity for a trace
///
/// The model predicts every candidate setting at many capacities in one pass, for a cache that
/// starts empty. With no flags the advice is for the knee of the curve.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trace: files, plain or compressed, or `-` for standard input
    #[arg(required = true)]
    trace: Vec<PathBuf>,
    /// Capacities to advise on, in entries or, with --weighted, in total size
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    #[arg(allow_negative_numbers = true, value_parser = input::capacity)]
    capacity: Vec<u64>,
    /// Find the least capacity that reaches this hit ratio, between 0 and 1, of the objective
    #[arg(long, value_name = "H", allow_negative_numbers = true, value_parser = hit_ratio)]
    target_hit_ratio: Option<f64>,
    /// Answer for a time to live, by the trace's times: seconds, or such as 90s, 5m, 2h or 1d
    #[arg(long, value_name = "TIME", allow_negative_numbers = true, value_parser = goal::ttl)]
    ttl: Option<Duration>,
    /// Also write a report with charts, as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    objective: ObjectiveArg,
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
    /// With the requests that could not be cached, if the log marks any.
    #[serde(skip_serializing_if = "Option::is_none")]
    overall_hit_ratio: Option<f64>,
    /// Absent without `--weighted`, and null if every size is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    byte_hit_ratio: Option<Option<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lru_byte_hit_ratio: Option<Option<f64>>,
    #[serde(skip)]
    gain: f64,
    recommended: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_hit_ratio: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    requests_per_second: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    characteristic_seconds: Option<f64>,
}

impl Line {
    fn new(point: &Point, reason: Option<Reason>, like: &Verdict, usage: Usage) -> Self {
        let Verdict { goal, requests_per_second, .. } = *like;
        Self {
            policy: point.setting.to_string(),
            capacity: point.capacity,
            hit_ratio: point.best.requests,
            lru_hit_ratio: point.lru.requests,
            overall_hit_ratio: usage.overall(point.best.requests),
            byte_hit_ratio: goal.weighted.then_some(point.best.bytes),
            lru_byte_hit_ratio: goal.weighted.then_some(point.lru.bytes),
            gain: point.gain(),
            recommended: reason.is_some(),
            target_hit_ratio: reason.and_then(Reason::target),
            requests_per_second,
            characteristic_seconds: point
                .characteristic_time
                .zip(requests_per_second)
                .map(|(time, rate)| time / rate),
        }
    }
}

impl Row for Line {
    fn cells(&self) -> Vec<(&'static str, String)> {
        let mut cells = vec![
            ("best policy", self.policy.clone()),
            ("capacity", figure(self.capacity, self.byte_hit_ratio.is_some())),
            ("hit ratio", percent(self.hit_ratio)),
            ("LRU", percent(self.lru_hit_ratio)),
        ];
        cells.extend(self.byte_hit_ratio.map(|ratio| ("byte hit ratio", percent_or_dash(ratio))));
        cells.extend(self.lru_byte_hit_ratio.map(|ratio| ("LRU, bytes", percent_or_dash(ratio))));
        cells.extend(self.overall_hit_ratio.map(|ratio| ("of all requests", percent(ratio))));
        cells.push(("gain", format!("{:+.2}", self.gain)));
        cells
    }
}

impl Args {
    /// The proxy's capacity is in bytes, so its log is read with sizes. That takes a second opening,
    /// and must not change the unit of a capacity that is given or that a program reads.
    fn open(&mut self) -> anyhow::Result<(Trace, Goal)> {
        let goal = self.objective.goal(self.input.weighted, self.ttl)?;
        let trace = self
            .input
            .open_with(&self.trace, goal.ttl, |it| it.times = it.times.max(Times::IfAny))?;
        let may_weigh =
            self.capacity.is_empty() && !self.format.json && trace.files.bytes_total().is_some();
        if trace.files.layout().is_proxy_log && !goal.weighted && may_weigh {
            self.input.weighted = true;
            drop(trace);
            return self.open();
        }
        Ok((trace, goal))
    }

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
    fn verdicts(&self, curve: &Curve, trace: &Trace, goal: Goal) -> Vec<Verdict> {
        let requests_per_second = trace.requests_per_second();
        let verdict =
            |point, reason| Verdict { point, reason, goal, requests_per_second, steady: None };
        let asked = curve.points.iter().filter(|point| self.capacity.contains(&point.capacity));
        let mut verdicts: Vec<_> = asked.map(|&point| verdict(point, Reason::Asked)).collect();
        let reach = |target| Some(verdict(curve.reach(target)?, Reason::Target(target)));
        verdicts.extend(self.target_hit_ratio.and_then(reach));
        if verdicts.is_empty() {
            let (point, shape) = curve.bend();
            verdicts.push(verdict(point, Reason::Shape(shape)));
        }
        verdicts
    }

    /// The report's replay, if it has to share the only pass. It is then for the capacity that
    /// the head of the trace calls for.
    fn early_timeline(
        &self,
        trace: &Trace,
        head: &Head,
        capacities: &[u64],
        forecast: &mut Forecast,
    ) -> anyhow::Result<Option<Timeline>> {
        let can_wait = trace.files.bytes_total().is_some() && !head.is_whole_trace();
        if self.html.is_none() || (can_wait && self.capacity.is_empty()) {
            return Ok(None);
        }
        let curve = Curve::predict(forecast, capacities, &self.capacity)?;
        let capacity = self.verdicts(&curve, trace, head.goal)[0].point.capacity;
        let mut timeline = Timeline::new(head.goal.plan(capacity))?;
        timeline.feed(head.batch());
        Ok(Some(timeline))
    }

    /// The report's replay, in a second pass.
    fn late_timeline(&self, verdict: &Verdict) -> anyhow::Result<Timeline> {
        let mut timeline = Timeline::new(verdict.goal.plan(verdict.point.capacity))?;
        self.input.open(&self.trace, self.ttl)?.read(|batch| timeline.feed(batch))?;
        Ok(timeline)
    }

    fn lines(&self, curve: &Curve, verdicts: &[Verdict], usage: Usage) -> Vec<Line> {
        let line = |point, reason| Line::new(point, reason, &verdicts[0], usage);
        let reason = |point: &Point| {
            let mut on_curve = verdicts.iter().filter(|verdict| verdict.reason.target().is_none());
            on_curve.find(|verdict| verdict.point.capacity == point.capacity).map(|it| it.reason)
        };
        let mut lines: Vec<_> = curve.points.iter().map(|it| line(it, reason(it))).collect();
        if self.format.json {
            lines.retain(|line| line.recommended || self.capacity.is_empty());
            let reached = verdicts.iter().filter(|verdict| verdict.reason.target().is_some());
            lines.extend(reached.map(|it| line(&it.point, Some(it.reason))));
        }
        lines
    }

    fn print(
        &self,
        trace: &Trace,
        summary: &str,
        lines: &[Line],
        verdicts: &[Verdict],
        usage: Usage,
    ) -> io::Result<()> {
        if self.format.json {
            return self.format.print(lines);
        }
        let (mut out, name) = (io::stdout(), trace.files.name().replace(char::is_control, " "));
        writeln!(out, "{name}: {summary}\n{}\n", trace.reading())?;
        self.format.print(lines)?;
        for verdict in verdicts {
            writeln!(out, "\n{}\n{}", verdict.on_capacity(), verdict.on_policy())?;
            let remarks =
                [usage.on_uncacheable(verdict), verdict.on_time(), verdict.on_steady_state()];
            for remark in remarks.into_iter().flatten() {
                writeln!(out, "{remark}")?;
            }
            writeln!(out, "\n    {}", usage.line(verdict))?;
        }
        Ok(())
    }
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    args.html.as_deref().map(report::check_destination).transpose()?;
    let (mut trace, goal) = args.open()?;
    let head = Head::read(&mut trace, goal)?;
    let capacities = args.capacities(&head);
    let mut forecast = Forecast::new(&head, &capacities, &[Policy::auto()])?;
    let mut timeline = args.early_timeline(&trace, &head, &capacities, &mut forecast)?;
    let mut gaps = args.html.as_ref().map(|_| Gaps::new());
    gaps.iter_mut().for_each(|gaps| gaps.feed(head.batch().requests));
    drop(head);
    trace.read(|batch| {
        forecast.feed(batch);
        gaps.iter_mut().for_each(|gaps| gaps.feed(batch.requests));
        timeline.iter_mut().for_each(|timeline| timeline.feed(batch));
    })?;
    trace.warn();

    let curve = Curve::predict(&mut forecast, &capacities, &args.capacity)?;
    let mut verdicts = args.verdicts(&curve, &trace, goal);
    verdicts.iter_mut().for_each(|it| it.steady = forecast.steady_state(it.point.capacity));
    let census = forecast.census;
    let usage = Usage::of(&trace, census.requests());
    let doubt = verdict::doubt(&census, &verdicts[0]);
    let summary = verdict::on_trace(&trace, &census, goal, doubt.clone());
    doubt.iter().filter(|_| args.format.json).for_each(|warning| trace.warn_of(warning));
    let advised = if doubt.is_some() { &[] } else { &verdicts[..] };
    // The page comes first, since a closed pipe ends the printing.
    let written = args.html.as_ref().zip(gaps).map(|(path, gaps)| {
        let timeline = timeline.map_or_else(|| args.late_timeline(&verdicts[0]), Ok)?;
        let (trace, census, curve, verdicts) = (&trace, &census, &curve, advised);
        Report { trace, summary: &summary, census, curve, goal, verdicts, usage, timeline, gaps }
            .write(path)
    });
    let mut lines = args.lines(&curve, &verdicts, usage);
    lines
        .iter_mut()
        .for_each(|line| line.recommended &= !verdict::is_too_short(&census, &verdicts[0]));
    let printed = args.print(&trace, &summary, &lines, advised, usage);
    written.transpose()?;
    printed?;

    let most = curve.points.iter().map(Point::score).fold(0.0, f64::max);
    ensure!(
        args.target_hit_ratio.is_none_or(|target| target <= most),
        "no capacity up to {} reaches the target: --target-hit-ratio can be at most {:.4} here",
        figure(curve.points[curve.points.len() - 1].capacity, goal.weighted),
        (most * 1e4).floor() / 1e4,
    );
    Ok(())
}
