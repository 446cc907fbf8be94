//! The sample as one delimiter cuts it, and the evidence in it for columns and for a header.

use super::split::{Cells, Split};
use crate::trace::read::error::Problem;
use crate::trace::read::field::{is_comment, is_numeric, is_url, trim};
use crate::trace::read::fields::names::{is_name, names_the_key, position};
use crate::trace::read::filler::mostly_codes;
use crate::trace::read::lines::{Line, MAX_TITLE};
use crate::trace::read::options::Options;
use crate::trace::read::text::excerpt;

/// Detection keeps no more cells of a row than this.
pub(super) const MAX_COLUMNS: usize = 16_384;

pub(super) struct Record<'a> {
    pub line: &'a Line,
    pub last_line: u64,
    pub cells: Vec<Vec<u8>>,
    /// The number of cells up to the last that is not empty.
    pub filled: usize,
}

impl Record<'_> {
    pub fn is_comment(&self) -> bool {
        is_comment(trim(&self.line.bytes))
    }

    pub fn cell(&self, index: usize) -> &[u8] {
        self.cells.get(index).map_or(&[], Vec::as_slice)
    }

    fn fits_under(&self, header: &Self) -> bool {
        self.cells.len() >= header.filled.max(2) && self.filled <= header.cells.len()
    }
}

/// The rows that have anything in them.
pub(super) struct Grid<'a> {
    pub delimiter: u8,
    pub rows: Vec<Record<'a>>,
}

impl<'a> Grid<'a> {
    pub fn new(sample: &'a [Line], delimiter: u8) -> Self {
        let mut cells = Cells::new(delimiter);
        let mut rows = Vec::new();
        let mut lines = sample.iter();
        while let Some(line) = lines.next() {
            let (mut split, mut last_line) = (cells.start(&line.bytes), line.number);
            let mut ahead = lines.clone();
            while split == Split::Open
                && let Some(next) = ahead.next()
            {
                (split, last_line) = (cells.resume(&next.bytes), next.number);
            }
            if split != Split::Whole {
                // Its delimiters still count, or a table with bad quoting would pass for keys.
                let unquoted: Vec<_> = line.bytes.iter().copied().filter(|&b| b != b'"').collect();
                cells.start(&unquoted);
                (ahead, last_line) = (lines.clone(), line.number);
            }
            lines = ahead;
            let filled = cells.filled().min(MAX_COLUMNS);
            if filled > 0 {
                // NumPy and gnuplot write the header as a comment, whose mark is no column.
                let mark = usize::from(delimiter == b' ' && filled > 1 && cells.get(0) == b"#");
                let cells = cells.iter().take(MAX_COLUMNS).skip(mark).map(<[u8]>::to_vec).collect();
                rows.push(Record { line, last_line, cells, filled: filled - mark });
            }
        }
        Self { delimiter, rows }
    }

    fn data(&self, from: usize) -> impl Iterator<Item = &Record<'a>> + Clone {
        self.rows.iter().skip(from).filter(|row| !row.is_comment())
    }

    /// The commonest number of cells, and the larger of a tie.
    pub fn width(&self) -> usize {
        let rows_of = |width| self.data(0).filter(|row| row.cells.len() == width).count();
        self.data(0).map(|row| row.cells.len()).max_by_key(|&w| (rows_of(w), w)).unwrap_or(1)
    }

    /// Whether most rows from this one on have a number in the same place.
    fn has_numbers(&self, from: usize) -> bool {
        let rows = self.data(from).filter(|row| row.cells.len() > 1);
        (0..self.width()).any(|column| most(rows.clone(), |row| is_numeric(row.cell(column))))
            || most(rows, |row| is_numeric(row.cell(row.filled - 1)))
    }

    /// Whether the delimiter looks like structure, and not like a character inside some keys.
    pub fn has_columns(&self) -> bool {
        let rows = self.data(0).count();
        let cut = self.data(0).filter(|row| row.cells.len() > 1).count();
        let width = self.width();
        let even = self.data(0).filter(|row| row.cells.len() == width).count() * 10 >= cut * 7;
        // URLs often hold commas, so among them nearly every line must be cut.
        let urls = self.data(0).all(|row| is_url(row.cell(0)));
        let common =
            if urls && self.delimiter != b'\t' { cut * 10 > rows * 9 } else { cut * 2 > rows };
        common
            && match self.delimiter {
                b'\t' => self.data(0).any(|row| row.filled > 1),
                b' ' => self.has_numbers(0),
                _ => (even && width > 1) || self.has_numbers(0),
            }
    }

    /// Whether the row names the key's column and at least looks like having others.
    pub fn names_columns(&self, index: usize, options: &Options) -> bool {
        let asked = options.key_column.as_deref();
        let by_name = asked.is_some_and(|asked| position(asked).is_none());
        self.rows.get(index).is_some_and(|row| {
            row.cells.len() > 1
                && row.cells.iter().any(|cell| names_the_key(cell, asked))
                && (by_name || !row.cells.iter().any(|cell| is_numeric(cell) || is_url(cell)))
        })
    }

    /// The first row that names the key's column and has the shape of the rows under it.
    pub fn named_header(&self, options: &Options) -> Option<usize> {
        (0..self.rows.len().min(MAX_TITLE)).find(|&index| {
            let (header, below) = (&self.rows[index], self.data(index + 1));
            let count = below.clone().count();
            let fitting = below.filter(|row| row.fits_under(header)).count();
            // Phrases are cut by spaces as well, so those need more to show.
            let convincing = self.delimiter != b' '
                || options.delimiter.is_some()
                || options.key_column.is_some()
                || (self.has_numbers(index + 1) && !names_the_key(&header.line.bytes, None));
            self.names_columns(index, options)
                && fitting * 2 >= count
                && (count > 0 || index == 0)
                && convincing
        })
    }

    /// Refuses to drop a row above the header that may be a request.
    pub fn check_title(&self, header: usize) -> Result<(), Problem> {
        let names = &self.rows[header];
        let numeric: Vec<_> = self.numeric_columns(header + 1).collect();
        let like_data = |row: &&Record| {
            !row.is_comment()
                && row.fits_under(names)
                && row.cells.iter().filter(|cell| !cell.is_empty()).count() >= names.filled.max(2)
                && numeric.iter().all(|&column| is_numeric(row.cell(column)))
        };
        let Some(row) = self.rows[..header].iter().find(like_data) else { return Ok(()) };
        Err(Problem::Unclear {
            line: row.line.number,
            cause: format!(
                "{} may be a request, yet line {} looks like a header: pass --skip-lines {} if it \
                 is one, or --no-header",
                excerpt(&row.line.bytes),
                names.line.number,
                names.line.number - 1
            ),
        })
    }

    fn numeric_columns(&self, from: usize) -> impl Iterator<Item = usize> {
        let is_numbers =
            move |&column: &usize| most(self.data(from), |row| is_numeric(row.cell(column)));
        (0..self.width()).filter(is_numbers)
    }

    pub fn most_rows(&self, test: impl Fn(&Record) -> bool) -> bool {
        most(self.data(0), |row| test(row))
    }

    /// The cells of the rows from this line on.
    pub fn cells_from(&self, line: u64) -> Vec<Vec<Vec<u8>>> {
        self.data(0).filter(|row| row.line.number >= line).map(|row| row.cells.clone()).collect()
    }

    /// Whether most of the column, from this line on, is numbers or URLs.
    pub fn holds_codes(&self, column: usize, from_line: u64) -> bool {
        let rows = self.data(0).filter(|row| row.line.number >= from_line);
        mostly_codes(rows.map(|row| row.cell(column)))
    }

    /// The first row that is no comment and no one-cell title.
    pub fn first_row(&self) -> Option<usize> {
        let is_row = |row: &Record| !row.is_comment() && row.filled > 1;
        self.rows.iter().take(MAX_TITLE).position(is_row).or((!self.rows.is_empty()).then_some(0))
    }

    /// Whether a row with no known name in it is a header, if the rows under it tell.
    pub fn is_header(&self, index: usize) -> Option<bool> {
        let row = &self.rows[index];
        let numeric: Vec<_> = self.numeric_columns(index + 1).map(|at| row.cell(at)).collect();
        let name_over_numbers = numeric.iter().any(|cell| is_name(cell));
        let like_the_rest = row.cells.iter().enumerate().any(|(column, cell)| {
            !cell.is_empty()
                && (is_numeric(cell)
                    || is_url(cell)
                    || self
                        .data(index + 1)
                        .any(|other| other.cell(column) == cell && other.cells != row.cells))
        });
        (name_over_numbers != like_the_rest).then_some(name_over_numbers)
    }
}

fn most<T>(items: impl Iterator<Item = T> + Clone, test: impl FnMut(&T) -> bool) -> bool {
    items.clone().filter(test).count() * 2 > items.count()
}
