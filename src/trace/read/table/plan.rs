//! Decides whether text is a table, and finds its delimiter, header and columns.

use std::ops::RangeInclusive;

use super::grid::{Grid, Record};
use crate::trace::read::error::Problem;
use crate::trace::read::field::{is_numeric, number};
use crate::trace::read::fields::names::position;
use crate::trace::read::fields::{Role, Rule, Sample};
use crate::trace::read::layout::Layout;
use crate::trace::read::lines::Line;
use crate::trace::read::options::{Format, Options};
use crate::trace::read::text::{excerpt, text};
use crate::trace::read::{keys, lis};

/// In order of how rarely they are anything else.
const DELIMITERS: [u8; 5] = *b"\t,;| ";

/// The columns of the MSR Cambridge traces, which have no header.
const MSR: [&str; 7] =
    ["timestamp", "hostname", "disk_number", "op", "offset", "size", "response_time"];

/// Those of the traces of AdaptSize, LRB and webcachesim.
const TRIPLE: [&str; 3] = ["time", "key", "size"];

/// How to read the rows of a table.
pub(in crate::trace::read) struct Plan {
    pub delimiter: u8,
    pub(super) header: Vec<Vec<u8>>,
    /// A row has at least the first number of cells, and nothing beyond the second.
    pub(super) width: RangeInclusive<usize>,
    pub(super) key: usize,
    pub(super) rule: Rule,
    /// The first column holds numbers or URLs, so a word there may label a row of totals.
    pub(super) starts_with_code: bool,
    /// So does the key's column, so a word there may stand for a missing key.
    pub(super) key_is_code: bool,
}

impl Plan {
    /// The plan, or nothing if the text is one key a line.
    pub fn detect(
        sample: &[Line],
        options: &Options,
        spreadsheet: bool,
        layout: &mut Layout,
    ) -> Result<Option<Self>, Problem> {
        let given = options.delimiter.or((options.format == Some(Format::Tsv)).then_some(b'\t'));
        let delimiters = given.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
        let grids: Vec<_> = delimiters.iter().map(|&byte| Grid::new(sample, byte)).collect();
        let may_have_header = options.header != Some(false);

        let named = grids.iter().filter_map(|grid| Some((grid, grid.named_header(options)?)));
        if may_have_header && let Some((grid, header)) = named.into_iter().next() {
            grid.check_title(header)?;
            return Self::new(grid, grid.rows.get(header), options, layout).map(Some);
        }
        let one_column = may_have_header && keys::named_header(sample, options).is_some();
        if one_column && given.is_none() && options.format.is_none() {
            return Ok(None);
        }
        let numbered = options.key_column.as_deref().and_then(position);
        let asked = given.is_some() || options.format.is_some() || numbered.is_some();
        let grid = match cut_into_columns(&grids, numbered.is_some())? {
            Some(grid) => grid,
            // A header over rows that do not fit it is a table of bad rows.
            None => match grids.iter().find(|grid| {
                may_have_header && grid.delimiter != b' ' && grid.names_columns(0, options)
            }) {
                Some(grid) => return Self::new(grid, grid.rows.first(), options, layout).map(Some),
                None if !asked => return Ok(None),
                None => {
                    let wide = |grid: &&Grid| grid.width() as u64 >= numbered.unwrap_or(0).max(2);
                    let spaced = |grid: &&Grid| grid.delimiter != b' ' || numbered > Some(1);
                    let comma = grids.iter().find(|grid| grid.delimiter == b',');
                    grids.iter().filter(spaced).find(wide).or(comma).unwrap_or(&grids[0])
                }
            },
        };
        let header = if grid.width() == 1 {
            let line = keys::header(sample, options, spreadsheet)?;
            grid.rows.iter().find(|row| line.is_some_and(|line| line.number == row.line.number))
        } else {
            unnamed_header(grid, options)?
        };
        Self::new(grid, header, options, layout).map(Some)
    }

    fn new(
        grid: &Grid,
        header: Option<&Record>,
        options: &Options,
        layout: &mut Layout,
    ) -> Result<Self, Problem> {
        let Some(top) = header.or(grid.first_row().and_then(|index| grid.rows.get(index))) else {
            return Err(Problem::NotATrace("it has only empty cells".into()));
        };
        let cells = header.map_or(Vec::new(), |header| header.cells.clone());
        let width = match header {
            Some(header) => header.filled..=cells.len(),
            None => grid.width()..=grid.width(),
        };
        layout.delimiter = Some(grid.delimiter.into());
        layout.columns = cells.iter().map(|cell| text(cell).into_owned()).collect();
        if let Some(header) = header {
            layout.header_line = Some(header.line.number);
            layout.first_line = header.last_line + 1;
        }
        if header.is_none() && grid.most_rows(is_msr) {
            layout.columns = MSR.map(String::from).into();
        }
        if header.is_none() && options.key_column.is_none() && is_timed_triple(grid) {
            layout.columns = TRIPLE.map(String::from).into();
            let note = "three numbers a line were taken for time, key and size; --key-column and \
                        --size-column pick others";
            layout.notes.push(note.into());
        }
        let mut names = layout.columns.clone();
        names.resize(*width.end(), String::new());
        if names.len() == 1 && options.key_column.is_none() && !options.weighted {
            names[0].clear();
        }
        let rows = grid.cells_from(layout.first_line.max(top.line.number));
        let sample = Sample::new(top.line.number, names, rows);
        let mut rule = Rule::choose(&sample, options, layout)
            .map_err(|problem| with_other_readings(problem, grid, top, header, options))?;
        rule.decimal_comma = grid.delimiter == b';';
        let key = rule.column(Role::Key).unwrap_or(0);
        if let [name] = &layout.columns[..] {
            (layout.key, layout.key_column) = (Some(name.clone()), Some(name.clone()));
        }
        // Logs end in free text. Like awk, ask only that the wanted words are there.
        let ragged = header.is_none() && grid.delimiter == b' ';
        let width = if ragged {
            rule.column(Role::Size).unwrap_or(0).max(key) + 1..=usize::MAX
        } else {
            width
        };
        Ok(Self {
            delimiter: grid.delimiter,
            header: cells,
            width,
            key,
            rule,
            starts_with_code: grid.holds_codes(0, layout.first_line),
            key_is_code: grid.holds_codes(key, layout.first_line),
        })
    }
}

/// The grid whose delimiter is structure. A choice between two matters only once a key is picked.
fn cut_into_columns<'a>(
    grids: &'a [Grid<'a>],
    key_is_picked: bool,
) -> Result<Option<&'a Grid<'a>>, Problem> {
    let mut cut = grids.iter().filter(|grid| grid.has_columns());
    match (cut.next(), cut.next()) {
        (Some(one), Some(other))
            if key_is_picked && one.delimiter != b'\t' && other.delimiter != b' ' =>
        {
            let [a, b] = [one, other].map(|grid| char::from(grid.delimiter));
            Err(Problem::Unclear {
                line: one.rows.first().map_or(1, |row| row.line.number),
                cause: format!("both {a:?} and {b:?} cut the rows into columns: pass --delimiter"),
            })
        }
        (first, _) => Ok(first),
    }
}

fn unnamed_header<'a>(
    grid: &'a Grid<'a>,
    options: &Options,
) -> Result<Option<&'a Record<'a>>, Problem> {
    let Some(first) = grid.first_row() else { return Ok(None) };
    let row = &grid.rows[first];
    let numbered = options.key_column.as_deref().and_then(position).is_some();
    match options.header.or_else(|| grid.is_header(first)) {
        Some(is_header) => Ok(is_header.then_some(row)),
        None if numbered => Err(Problem::Unclear {
            line: row.line.number,
            cause: format!(
                "{} may be a header or a request: pass --header or --no-header",
                excerpt(&row.line.bytes)
            ),
        }),
        // Either way the key's column is unknown, and that is the thing to say.
        None => Ok(None),
    }
}

/// Whether the rows are three numbers, of which the first hardly ever falls.
fn is_timed_triple(grid: &Grid) -> bool {
    let times =
        grid.rows.iter().filter_map(|row| text(row.cell(0)).parse().ok()).collect::<Vec<f64>>();
    grid.most_rows(|row| {
        row.filled == TRIPLE.len()
            && is_numeric(row.cell(0))
            && [1, 2].iter().all(|&at| number(row.cell(at)).is_some())
    }) && times.windows(2).filter(|pair| pair[1] < pair[0]).count() * 20 < times.len()
}

fn is_msr(row: &Record) -> bool {
    row.filled == MSR.len()
        && [&b"read"[..], b"write"].iter().any(|op| row.cell(3).eq_ignore_ascii_case(op))
        && [0, 2, 4, 5, 6].iter().all(|&column| is_numeric(row.cell(column)))
}

/// Adds to a question about a table with no header that it may be no table.
fn with_other_readings(
    problem: Problem,
    grid: &Grid,
    top: &Record,
    header: Option<&Record>,
    options: &Options,
) -> Problem {
    let (Problem::Unclear { line, cause }, None) = (&problem, header) else { return problem };
    let mut cause = format!("{cause} (split at {:?}; see --delimiter)", char::from(grid.delimiter));
    if options.key_column.is_none() {
        cause += ". For a server's log, --log-format takes its format string. Only if each whole \
                  line is a key, pass --format keys";
        if lis::fields(&top.line.bytes).is_some() {
            cause += ", and for an ARC trace --format lis";
        }
    }
    Problem::Unclear { line: *line, cause }
}
