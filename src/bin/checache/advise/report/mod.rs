//! The page that `advise --html` writes. It loads nothing and runs no script.
//!
//! `html!` escapes all that it is given, so the trace's name stays text.

mod chart;
mod figures;
mod gaps;
mod timeline;

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use checache::{Objective, Setting};
use maud::{Markup, PreEscaped, html};

pub use gaps::Gaps;
pub use timeline::Timeline;

use crate::advise::census::Census;
use crate::advise::ratios::Ratios;
use crate::advise::sizing::Curve;
use crate::advise::usage::Usage;
use crate::advise::verdict::{Verdict, amount, figure, rounded, share};
use crate::goal::Goal;
use crate::output::{grouped, percent, percent_or_dash};
use crate::trace::Trace;

/// How every report starts, and so how an earlier one is known.
const OPENING: &str = "<!DOCTYPE html><!-- checache report -->";

/// Fails if a report could not go to `path`, or would replace anything but an earlier report.
pub fn check_destination(path: &Path) -> anyhow::Result<()> {
    let name = path.display();
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    ensure!(!path.is_dir(), "--html {name} is a folder; expected a file such as report.html");
    ensure!(folder.is_dir(), "--html {name}: there is no folder {}", folder.display());
    if path.is_file() {
        let mut start = Vec::new();
        File::open(path)
            .and_then(|file| file.take(OPENING.len() as u64).read_to_end(&mut start))
            .with_context(|| format!("--html {name}"))?;
        ensure!(
            start.is_empty() || start == OPENING.as_bytes(),
            "--html {name} would overwrite a file that is not an earlier report; give another name"
        );
    }
    Ok(())
}

pub struct Report<'a> {
    pub trace: &'a Trace,
    pub summary: &'a str,
    pub census: &'a Census,
    pub curve: &'a Curve,
    pub goal: Goal,
    pub verdicts: &'a [Verdict],
    pub usage: Usage,
    pub timeline: Timeline,
    pub gaps: Gaps,
}

impl Report<'_> {
    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        let page = self.page()?.into_string();
        fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))
    }

    fn page(&self) -> anyhow::Result<Markup> {
        Ok(html! {
            (PreEscaped(OPENING))
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta http-equiv="Content-Security-Policy"
                        content="default-src 'none'; style-src 'unsafe-inline'";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { "Cache advice for " (self.trace.files.name()) }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    h1 { "Cache advice for " (self.trace.files.name()) }
                    p { (self.summary) }
                    p { (self.trace.reading()) }
                    @for note in &self.trace.files.layout().notes { p { "Note: " (note) "." } }
                    @for verdict in self.verdicts { (advice(verdict, self.usage)) }
                    (self.by_capacity()?)
                    (self.over_time()?)
                    (self.traffic()?)
                    footer { "Made by checache " (env!("CARGO_PKG_VERSION")) "." }
                }
            }
        })
    }

    fn by_capacity(&self) -> anyhow::Result<Markup> {
        let (goal, rate) = (self.goal, self.trace.requests_per_second());
        let by_bytes = goal.objective == Objective::Bytes;
        let (name, other_name) =
            if by_bytes { ("bytes", "requests") } else { ("requests", "bytes") };
        let other = |ratios: Ratios| if by_bytes { Some(ratios.requests) } else { ratios.bytes };
        let source = match goal.ttl {
            Some(_) => {
                "The settings that the model picks, replayed with the time to live on a sample of the keys"
            }
            None => "The model's predictions",
        };
        Ok(html! {
            h2 { "Hit ratio against capacity" }
            p { (source) ", for the whole trace and from an empty cache. "
                @if goal.weighted { "Hit ratios are by " (name) " unless marked. " }
                "The advice keeps to the settings that " code { "auto" } " chooses from, so a pure "
                "policy can be ahead of it. Lines that agree hide one another." }
            (figures::by_capacity(self.curve, goal, self.verdicts).render()?)
            div.scroll { table {
                tr {
                    th { "capacity" } th { "LRU" } th { "best k-LRU" } th { "best q-LRU" }
                    th { "advised" } th { "gain" }
                    @if goal.weighted { th { "LRU, " (other_name) } th { "advised, " (other_name) } }
                    @if rate.is_some() { th { "characteristic time, s" } }
                    th { "advised setting" }
                }
                @for point in &self.curve.points {
                    tr.advised[self.verdicts.iter().any(|it| it.is_marked() && it.point.capacity == point.capacity)] {
                        td { (figure(point.capacity, goal.weighted)) }
                        @for ratio in [point.lru, point.best_k, point.best_q, point.best] {
                            td { (percent(ratio.of(goal.objective))) }
                        }
                        td { (format!("{:+.2}", point.gain())) }
                        @if goal.weighted {
                            @for ratios in [point.lru, point.best] { td { (percent_or_dash(other(ratios))) } }
                        }
                        @if let Some(rate) = rate {
                            td { (point.characteristic_time.map_or("-".into(), |it| rounded(it / rate))) }
                        }
                        td { (spelled(point.setting)) }
                    }
                }
            } }
        })
    }

    fn over_time(&self) -> anyhow::Result<Markup> {
        let (moments, end) = (self.timeline.moments(), self.timeline.now());
        let goal = self.goal;
        let [auto, lru] = self.timeline.ratios().map(|ratios| share(ratios, goal));
        Ok(html! {
            h2 { "Predicted against replayed" }
            p {
                "The real cache with " (amount(end.auto.capacity(), goal.weighted))
                " hit " b { (auto) } " under the default policy, "
                code { "auto" } ", and " b { (lru) } " under LRU. "
                "Its prediction comes from timers that it runs over a sample of the same requests, much like a "
                "small simulation. They keep their own contents, and take from a real hit only that "
                "the key has a value."
            }
            (figures::over_time(&moments).render()?)
            details {
                summary { "Switches of setting: " (grouped(end.auto.switches())) }
                div.scroll { table {
                    tr { th { "by request" } th { "setting" } }
                    @for stats in [&moments[0].auto].into_iter().chain(figures::switches(&moments)) {
                        tr { td { (grouped(stats.requests())) } td { (spelled(stats.setting())) } }
                    }
                } }
            }
        })
    }

    fn traffic(&self) -> anyhow::Result<Markup> {
        Ok(html! {
            div.pair {
                section {
                    h2 { "Popularity" }
                    (figures::popularity(self.census).render()?)
                    p {
                        "The steeper the line, the more a small cache can do."
                        @if self.census.scale() > 1.0 {
                            " One key in " (self.census.scale()) " was counted, so the first ranks are rough."
                        }
                    }
                }
                section {
                    h2 { "Gaps" }
                    (figures::gaps(&self.gaps).render()?)
                    p {
                        "How long until the same key is requested again. After "
                        (percent(1.0 - self.census.repeats())) " of requests it never is."
                    }
                }
            }
        })
    }
}

fn advice(verdict: &Verdict, usage: Usage) -> Markup {
    html! {
        section.advice {
            p { b { (verdict.on_capacity()) } " " (verdict.on_policy()) }
            @if let Some(rest) = usage.on_uncacheable(verdict) { p { (rest) } }
            @if let Some(time) = verdict.on_time() { p { (time) } }
            @if let Some(steady) = verdict.on_steady_state() { p { (steady) } }
            pre { code { (usage.line(verdict)) } }
        }
    }
}

/// A setting that may break after each of its colons.
fn spelled(setting: Setting) -> Markup {
    html! { code { @for part in setting.to_string().split_inclusive(':') { span { (part) } wbr; } } }
}
