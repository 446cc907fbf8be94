//! The README's picture: a cache tunes itself while its traffic changes.
//!
//! `cargo bench --features cli --bench picture`

use std::error::Error;

use checache::model::Gaps;
use checache::trace::Request;
use checache::trace::replay::{Plan, Replay, achieved_between, predicted_between};
use checache::trace::synthetic::Pattern;
use checache::{Policy, Setting};
use plotters::prelude::*;

const CAPACITY: u64 = 2000;
/// In each phase: the points that are drawn, and the requests for each.
const POINTS: usize = 25;
const STRETCH: usize = 6000;
const FONT: (&str, u32) = ("sans-serif", 20);

fn main() -> Result<(), Box<dyn Error>> {
    let zipf = |exponent, gaps| Pattern::Zipf { exponent, catalogue: 100_000, gaps };
    let phases = [
        ("steady", zipf(0.8, Gaps::independent())),
        ("a loop", Pattern::Loop { keys: 2600 }),
        ("bursts", zipf(0.9, Gaps::hyper(10.0)?)),
        ("scans", Pattern::Scan { exponent: 1.0, catalogue: 10_000 }),
    ];
    let replay = |policy| Replay::new(Plan { capacity: CAPACITY, policy, ..Plan::default() });
    let (mut auto, mut lru) = (replay(Policy::auto())?, replay(Setting::lru().into())?);
    let mut ratios = Vec::new();
    for (phase, (_, pattern)) in (0..).zip(phases) {
        let mut requests =
            pattern.keys(phase)?.map(|key| Request { key: key << 2 | phase, size: 1 });
        for _ in 0..POINTS {
            let stretch: Vec<_> = requests.by_ref().take(STRETCH).collect();
            let before = (auto.stats(), lru.stats());
            [&mut auto, &mut lru].into_iter().for_each(|it| it.feed(&stretch));
            ratios.push([
                achieved_between(&before.0, &auto.stats()),
                predicted_between(&before.0, &auto.stats()),
                achieved_between(&before.1, &lru.stats()),
            ]);
        }
    }

    let thousands = |points: usize| (points * STRETCH / 1000) as f64;
    let page = SVGBackend::new("docs/figures/tuning.svg", (720, 340)).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .margin(10)
        .margin_right(24)
        .x_label_area_size(50)
        .y_label_area_size(74)
        .build_cartesian_2d(0.0..thousands(ratios.len()), 0.0..100.0)?;
    let whole = |it: &f64| it.to_string();
    let (mut mesh, percent) = (chart.configure_mesh(), |it: &f64| format!("{it}%"));
    mesh.max_light_lines(0).disable_x_mesh().bold_line_style(BLACK.mix(0.08)).label_style(FONT);
    mesh.x_labels(7).x_label_formatter(&whole).y_labels(6).y_label_formatter(&percent);
    mesh.x_desc("thousands of requests").y_desc("hit ratio").draw()?;
    let line = |series: usize| {
        let point = move |(at, it): (usize, &[Option<f64>; 3])| {
            Some((thousands(2 * at + 1) / 2.0, 100.0 * it[series]?))
        };
        ratios.iter().enumerate().filter_map(point)
    };
    let (blue, orange, grey) =
        (RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(120, 126, 134));
    chart.draw_series(LineSeries::new(line(2), grey.stroke_width(2)))?;
    chart.draw_series(LineSeries::new(line(0), blue.stroke_width(3)))?;
    chart.draw_series(line(1).map(|point| Circle::new(point, 2, orange.filled())))?;
    let heads =
        (0..).zip(phases).map(|(at, (name, _))| (name, thousands(at * POINTS) + 50.0, 99.0, BLACK));
    let names = [
        ("checache", 12.0, 64.0, blue),
        ("its prediction", 12.0, 54.0, orange),
        ("LRU", 12.0, 20.0, grey),
    ];
    let label = |(text, x, y, colour): (&'static str, _, _, RGBColor)| {
        Text::new(text, (x, y), FONT.into_font().color(&colour))
    };
    chart.draw_series(heads.chain(names).map(label))?;
    Ok(page.present()?)
}
