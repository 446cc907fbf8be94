//! CSV, TSV and their relatives.

mod grid;
mod plan;
mod split;

pub(super) use plan::Plan;
pub(super) use split::{Cells, Split};

use super::error::Problem;
use super::field::{self, is_comment, trim};
use super::fields::names;
use super::filler;
use super::lines::{Lines, MAX_LINE};
use super::row::{Details, Row, Rows};
use super::scan::has;
use super::text::excerpt;

/// A quote that is still open after this many lines is taken for a stray one.
const MAX_ROW_LINES: u64 = 1000;

pub(super) struct Table<'a> {
    lines: Lines<'a>,
    plan: Plan,
    cells: Cells,
}

impl<'a> Table<'a> {
    pub fn new(lines: Lines<'a>, plan: Plan) -> Self {
        Self { lines, cells: Cells::new(plan.delimiter), plan }
    }

    /// Reads on to the closing quote. If that fails, only the row's first line is used up.
    fn finish_row(&mut self, details: &mut Details) -> Result<Split, Problem> {
        let (last, mut split) = (self.lines.number() + MAX_ROW_LINES, Split::Open);
        self.lines.mark();
        while split == Split::Open
            && self.lines.number() < last
            && self.lines.bytes_since_mark() < MAX_LINE
            && self.lines.advance().inspect_err(|_| self.lines.unmark())?
        {
            split = self.cells.resume(self.lines.current());
        }
        if split == Split::Whole && self.row(details).is_ok() {
            self.lines.unmark();
            return Ok(Split::Whole);
        }
        self.lines.rewind();
        Ok(Split::Open)
    }

    fn fits(&self) -> bool {
        let width = &self.plan.width;
        self.cells.len() >= *width.start() && self.cells.filled() <= *width.end()
    }

    fn is_header_again(&self) -> bool {
        let Plan { header, key, .. } = &self.plan;
        header.get(*key).is_some_and(|name| name == self.cells.get(*key))
            && self.cells.iter().eq(header.iter().map(Vec::as_slice))
    }

    fn row(&mut self, details: &mut Details) -> Result<Row, String> {
        let (cells, plan) = (&self.cells, &self.plan);
        if cells.filled() == 0 {
            return Ok(Row::Blank);
        }
        if self.is_header_again() {
            return Ok(Row::Comment);
        }
        if !self.fits() {
            return Err(format!(
                "{} has {} where the table has {} (split at {:?})",
                excerpt(self.lines.current()),
                columns(cells.len()),
                plan.width.start(),
                char::from(plan.delimiter),
            ));
        }
        let key = cells.get(plan.key);
        if plan.starts_with_code {
            filler::check_label(cells.get(0))?;
        }
        let filled = if plan.key_is_code { filler::check_key(key) } else { Ok(()) };
        let row = self.plan.rule.apply(|column| cells.get(column), details);
        // An operation that is left out may well have no key.
        if !matches!(row, Ok(Row::LeftOut)) {
            filled?;
            field::check_unrounded(key)?;
        }
        if has(key, b'\n') {
            return Err("the key runs over several lines".into());
        }
        row
    }

    /// A row may start with `# ` and still be data, if it has the table's columns.
    fn is_comment(&self, split: Split) -> bool {
        is_comment(trim(self.lines.current()))
            && (split != Split::Whole
                || !self.fits()
                || self.plan.delimiter == b' '
                || *self.plan.width.end() == 1
                || (self.plan.header.is_empty() && self.cells.iter().all(names::is_name)))
    }
}

fn columns(count: usize) -> String {
    format!("{count} column{}", if count == 1 { "" } else { "s" })
}

impl Rows for Table<'_> {
    fn next_row(&mut self, details: &mut Details) -> Result<Option<Row>, Problem> {
        if !self.lines.advance()? {
            return Ok(None);
        }
        let line = self.lines.number();
        let mut split = self.cells.start(self.lines.current());
        if self.is_comment(split) {
            return Ok(Some(Row::Comment));
        }
        if split == Split::Open {
            split = self.finish_row(details)?;
        }
        let row = match split {
            Split::Whole => self.row(details),
            Split::Open => Err("a quote opens here, and no sound row ends where it closes".into()),
            Split::Broken => Err(format!(
                "{} has text after a closing quote; a quote inside quotes is written twice",
                excerpt(self.lines.current())
            )),
        };
        row.map(Some).map_err(|cause| Problem::BadRow { line, cause })
    }
}
