//! What the commands print: a table for people or JSON lines, and a progress bar.

use std::io::{self, IsTerminal, Write};

use comfy_table::{CellAlignment, ContentArrangement, Table, presets};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// One result: an object under `--json`, and otherwise a row of a table.
pub trait Row: Serialize {
    /// The row's cells, each with its column's heading. Every row of a table gives the same
    /// headings. The first column is aligned left and the others right.
    fn cells(&self) -> Vec<(&'static str, String)>;
}

/// The `--json` flag, to flatten into a command's arguments.
#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print one JSON object a line instead of a table
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints the rows to standard output.
    pub fn print<R: Row>(self, rows: &[R]) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if self.json {
            // Through a string, so that a closed pipe comes back as a plain `io::Error`.
            rows.iter().try_for_each(|row| writeln!(out, "{}", serde_json::to_string(row)?))
        } else {
            writeln!(out, "{}", table(rows.iter().map(Row::cells)))
        }
    }
}

/// The table of these rows, each as [`Row::cells`] gives it.
pub fn table(rows: impl Iterator<Item = Vec<(&'static str, String)>>) -> String {
    let mut rows = rows.peekable();
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_content_arrangement(ContentArrangement::Disabled);
    if let Some(first) = rows.peek() {
        table.set_header(first.iter().map(|(heading, _)| heading));
    }
    table.add_rows(rows.map(|row| row.into_iter().map(|(_, text)| text)));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
        if column.index > 0 {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A fraction as a table shows it: 0.2317 is `23.17%`.
pub fn percent(fraction: f64) -> String {
    format!("{:.2}%", 100.0 * fraction)
}

/// A ratio that may be unknown, as a table shows it.
pub fn percent_or_dash(ratio: Option<f64>) -> String {
    ratio.map_or_else(|| "-".into(), percent)
}

/// A bar on standard error, or a spinner when the `total` is unknown. It is hidden unless
/// standard error is a terminal, and clears itself when dropped.
pub fn progress(label: &'static str, total: Option<u64>) -> ProgressBar {
    if !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{msg} {wide_bar} {percent}%, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {msg} {human_pos}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_message(label).with_finish(ProgressFinish::AndClear)
}

/// The items, which move the bar now and then.
pub fn tracked<T>(bar: ProgressBar, items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    (0..).zip(items).map(move |(done, item)| {
        if done % (1 << 16) == 0 {
            bar.set_position(done);
        }
        item
    })
}

/// A characteristic time as a table shows it.
pub fn time(requests: f64) -> String {
    match requests {
        f64::INFINITY => "never full".into(),
        1e9.. => format!("{requests:.2e}"),
        _ => format!("{requests:.0}"),
    }
}

/// With commas between thousands.
pub fn grouped(number: u64) -> String {
    HumanCount(number).to_string()
}

/// A number with its noun.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}
