//! A line chart as inline SVG, with its legend.

use std::ops::Range;

use maud::{Markup, PreEscaped, html};
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

/// Told apart under the common kinds of colour blindness too.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
pub const ORANGE: RGBColor = RGBColor(213, 94, 0);
pub const GREEN: RGBColor = RGBColor(0, 158, 115);
pub const GREY: RGBColor = RGBColor(120, 126, 134);
const GRID: RGBColor = RGBColor(232, 234, 237);
const INK: RGBColor = RGBColor(70, 76, 84);
const MARK: RGBColor = RGBColor(204, 121, 167);

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    /// From 0.
    Count,
    Log,
    /// For fractions. It starts at the last tenth below the values.
    Percent,
}

pub struct Series {
    pub name: &'static str,
    pub color: RGBColor,
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    pub size: (u32, u32),
    pub x: (&'static str, Scale),
    pub y: (&'static str, Scale),
    /// The first is drawn on top.
    pub series: Vec<Series>,
    /// Upright lines: their name and where they stand.
    pub marks: (&'static str, Vec<f64>),
    /// Whether each point gets a dot.
    pub dots: bool,
}

/// A range of values on a scale, with round ticks.
struct Axis {
    scale: Scale,
    range: Range<f64>,
}

impl Axis {
    fn new(scale: Scale, values: impl Iterator<Item = f64> + Clone) -> Self {
        let (least, most) = (values.clone().fold(f64::MAX, f64::min), values.fold(0.0, f64::max));
        let range = match scale {
            Scale::Count => 0.0..most.max(10.0),
            Scale::Percent => {
                let start = (least.min(most) * 10.0).floor().min(9.0) / 10.0;
                start..(start + (1.05 * (most - start)).max(0.05)).min(1.0)
            }
            Scale::Log => {
                let least = least.min(most).max(1.0);
                least / 1.15..most.max(10.0 * least) * 1.15
            }
        };
        Self { scale, range }
    }

    fn placed(&self, value: f64) -> f64 {
        if self.scale == Scale::Log { value.max(self.range.start).log10() } else { value }
    }

    fn line(&self) -> RangedCoordf64 {
        (self.placed(self.range.start)..self.placed(self.range.end)).into()
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        self.line().map(&self.placed(*value), pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if self.scale != Scale::Log {
            return self.line().key_points(hint);
        }
        let ticks = |steps: &[f64]| -> Vec<f64> {
            let all = (0..20).flat_map(|power| steps.iter().map(move |it| it * 10f64.powi(power)));
            all.filter(|tick| self.range.contains(tick)).collect()
        };
        let fine = ticks(&[1.0, 2.0, 5.0]);
        if fine.len() <= hint.max_num_points() { fine } else { ticks(&[1.0]) }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, &value: &f64) -> String {
        let units = [(1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
        let (unit, suffix) = match self.scale {
            Scale::Percent => (0.01, "%"),
            _ => units.into_iter().find(|&(unit, _)| value >= unit).unwrap_or((1.0, "")),
        };
        format!("{}{suffix}", (value / unit * 100.0).round() / 100.0 + 0.0)
    }
}

impl Chart {
    pub fn render(&self) -> anyhow::Result<Markup> {
        let swatch = |RGBColor(r, g, b)| format!("background:rgb({r},{g},{b})");
        Ok(html! {
            figure role="img" aria-label={ (self.y.0) " against " (self.x.0) } {
                (PreEscaped(self.svg()?))
            }
            @if self.series.len() > 1 {
                ul.legend {
                    @for series in &self.series {
                        li { i style=(swatch(series.color)) {} (series.name) }
                    }
                    @if !self.marks.1.is_empty() { li { i.mark style=(swatch(MARK)) {} (self.marks.0) } }
                }
            }
        })
    }

    /// Its only text is numbers and the static names, so it needs no escaping.
    fn svg(&self) -> anyhow::Result<String> {
        let points = self.series.iter().flat_map(|series| &series.points);
        let x = Axis::new(self.x.1, points.clone().map(|it| it.0).chain(self.marks.1.clone()));
        let y = Axis::new(self.y.1, points.map(|it| it.1));
        let height = y.range();
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, self.size).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin_top(12)
                .margin_right(20)
                .x_label_area_size(44)
                .y_label_area_size(62)
                .build_cartesian_2d(x, y)?;
            chart
                .configure_mesh()
                .x_labels(self.size.0 as usize / 60)
                .y_labels(7)
                .max_light_lines(0)
                .light_line_style(TRANSPARENT)
                .bold_line_style(GRID)
                .axis_style(GREY)
                .label_style(("sans-serif", 16).into_font().color(&INK))
                .x_desc(self.x.0)
                .y_desc(self.y.0)
                .draw()?;
            let mark = |&x| PathElement::new([(x, height.start), (x, height.end)], MARK);
            chart.draw_series(self.marks.1.iter().map(mark))?;
            for Series { color, points, .. } in self.series.iter().rev() {
                let line = LineSeries::new(points.iter().copied(), color.filled().stroke_width(2));
                let dots = self.dots || points.len() == 1;
                chart.draw_series(line.point_size(if dots { 3 } else { 0 }))?;
            }
            area.present()?;
        }
        Ok(svg)
    }
}
