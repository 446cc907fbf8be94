//! A dot plot: one row for each case, and one colour for each cache.

use std::error::Error;

use plotters::prelude::*;

const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(90, 90, 90),
];

/// Draws to the file after `--plot`, if there is one. Each row has a value, or NaN, for each name.
pub fn draw(axis: &str, names: &[&str], rows: &[(String, Vec<f64>)]) -> Result<(), Box<dyn Error>> {
    let Some(path) = super::option("--plot") else { return Ok(()) };
    let values = rows.iter().flat_map(|(_, values)| values.iter().copied());
    let (low, high) = values.fold((0.0_f64, 0.0_f64), |(low, high), x| (low.min(x), high.max(x)));
    let margin = (high - low) / 25.0;
    let page = SVGBackend::new(&path, (760, 100 + 24 * rows.len() as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    let last = rows.len() as i32 - 1;
    let mut chart = ChartBuilder::on(&page)
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(190)
        .build_cartesian_2d(low - margin..high + 10.0 * margin, -1..last + 1)?;
    let label = |y: &i32| rows.get((last - y) as usize).map_or(String::new(), |row| row.0.clone());
    chart
        .configure_mesh()
        .max_light_lines(0)
        .y_labels(rows.len() + 2)
        .y_label_formatter(&label)
        .label_style(("sans-serif", 15))
        .x_desc(axis)
        .draw()?;
    for (at, (name, colour)) in names.iter().zip(COLOURS).enumerate().rev() {
        let dot =
            |(row, y): (&(String, Vec<f64>), i32)| Circle::new((row.1[at], y), 5, colour.filled());
        chart
            .draw_series(
                rows.iter().zip((0..=last).rev()).filter(|it| !it.0.1[at].is_nan()).map(dot),
            )?
            .label(*name)
            .legend(move |(x, y)| Circle::new((x + 10, y), 5, colour.filled()));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .border_style(BLACK.mix(0.3))
        .draw()?;
    Ok(page.present()?)
}
