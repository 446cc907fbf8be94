//! Draws hit ratios against a logarithmic axis.

use plotters::prelude::*;

/// Okabe and Ito's colours, which readers with any colour vision can tell apart, and two more.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 0, 0),
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(136, 34, 85),
    RGBColor(150, 150, 150),
];
const FONT: &str = "sans-serif";

/// One line of the model, and the simulations that go with it.
#[derive(Default)]
pub struct Series {
    pub label: String,
    pub line: Vec<(f64, f64)>,
    pub points: Vec<(f64, f64)>,
}

/// The figure as an SVG document.
pub fn draw(title: &str, x_label: &str, series: &[Series]) -> anyhow::Result<String> {
    let all = || series.iter().flat_map(|series| series.line.iter().chain(&series.points));
    let (left, right) = all().fold((f64::MAX, 0.0), |(a, b), &(x, _)| (x.min(a), x.max(b)));
    let (bottom, top) = all().fold((1.0, 0.0), |(a, b), &(_, y)| (y.min(a), y.max(b)));
    let margin = 0.05 * (top - bottom);
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (800, 480)).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, legend) = page.titled(title, (FONT, 21))?.split_horizontally(620);
        let mut chart = ChartBuilder::on(&plot)
            .margin(12)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d(
                (left / 1.2..right * 1.2).log_scale(),
                (bottom - margin).max(0.0)..(top + margin).min(1.0),
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 16))
            .x_desc(x_label)
            .y_desc("hit ratio")
            .x_label_formatter(&|x| format!("{}", *x as f32))
            .y_label_formatter(&|y| format!("{:.0}%", 100.0 * y))
            .draw()?;
        let mut row = 0;
        let mut entry = |label: &str| {
            row += 24;
            legend.draw_text(label, &(FONT, 16).into(), (30, row - 6)).map(|()| row)
        };
        for (series, colour) in series.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            chart.draw_series(LineSeries::new(series.line.iter().copied(), style))?;
            chart.draw_series(series.points.iter().map(|&point| Circle::new(point, 4, style)))?;
            let row = entry(&series.label)?;
            legend.draw(&PathElement::new([(0, row), (22, row)], style))?;
        }
        if series.iter().any(|series| !series.points.is_empty()) {
            legend.draw(&Circle::new((11, entry("simulation")?), 4, BLACK.stroke_width(2)))?;
        }
        page.present()?;
    }
    Ok(svg)
}
