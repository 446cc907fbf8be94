//! One key a line, which is also what a CSV file of one column is.

use super::error::Problem;
use super::field::{self, is_comment, is_numeric, is_separator_hint, is_url, trim, unquote};
use super::fields::names;
use super::filler;
use super::lines::{Line, MAX_TITLE};
use super::options::Options;
use super::row::{Details, Row};
use super::text::excerpt;
use crate::trace::Request;

/// Fewer keys than this prove little about what keys in a file look like.
const ENOUGH_KEYS: usize = 10;

/// The line as it stands: what `--format keys` asks for.
#[inline]
pub(super) fn parse_literal(line: &[u8], details: &mut Details) -> Result<Row, String> {
    Ok(Row::Request(Request { key: details.key(line)?, size: 1 }))
}

/// What a header says of the lines under it.
pub(super) struct Column {
    header: Vec<u8>,
    holds_codes: bool,
}

impl Column {
    pub fn new(header: &Line, sample: &[Line]) -> Self {
        let below = sample.iter().filter(|line| line.number > header.number);
        let holds_codes = filler::mostly_codes(below.map(cell));
        Self { header: trim(&header.bytes).to_vec(), holds_codes }
    }
}

/// The line as a cell: it may be quoted, a comment, or the header over again.
#[inline]
pub(super) fn parse(
    line: &[u8],
    column: Option<&Column>,
    details: &mut Details,
) -> Result<Row, String> {
    if is_comment(line) || column.is_some_and(|column| column.header == line) {
        return Ok(Row::Comment);
    }
    Ok(match trim(&unquote(line)) {
        [] => Row::Blank,
        cell => {
            if column.is_some_and(|column| column.holds_codes) {
                filler::check_key(cell)?;
            }
            field::check_unrounded(cell)?;
            Row::Request(Request { key: details.key(cell)?, size: 1 })
        }
    })
}

/// A line of the sample, unquoted and trimmed.
pub(super) fn cell(line: &Line) -> Vec<u8> {
    trim(&unquote(trim(&line.bytes))).to_vec()
}

/// The line that is the key's name and nothing else, with at most a title above it.
pub(super) fn named_header<'a>(sample: &'a [Line], options: &Options) -> Option<&'a Line> {
    let asked = options.key_column.as_deref();
    let is_header = |line: &Line| names::names_the_key(&cell(line), asked);
    let at = sample.iter().take(MAX_TITLE).position(is_header)?;
    let is_prose = |line: &Line| {
        let line = trim(&line.bytes);
        line.starts_with(b"#") || (line.contains(&b' ') && !is_url(line))
    };
    // Where the keys are phrases too, nothing marks the ones above as a title.
    let prose_below = sample[at + 1..].iter().filter(|line| is_prose(line)).count();
    let is_title =
        |line: &Line| is_prose(line) || cell(line).is_empty() || is_separator_hint(&line.bytes);
    let titled = sample[..at].iter().all(is_title) && prose_below * 2 < sample.len() - at;
    let over_codes = sample.len() > 2 * at
        && !sample[..at].iter().any(|line| filler::is_code(&cell(line)))
        && filler::mostly_codes(sample[at + 1..].iter().map(cell));
    (at == 0 || titled || over_codes).then(|| &sample[at])
}

/// The header of a single column. `spreadsheet` says that the file's name promises a table.
pub(super) fn header<'a>(
    sample: &'a [Line],
    options: &Options,
    spreadsheet: bool,
) -> Result<Option<&'a Line>, Problem> {
    let rows: Vec<_> = sample.iter().filter(|line| !is_comment(trim(&line.bytes))).collect();
    let cells: Vec<_> = rows.iter().copied().map(cell).collect();
    let named = named_header(sample, options);
    let (Some(&first), Some(name)) = (rows.first(), cells.first()) else { return Ok(None) };
    match options.header {
        Some(false) => return Ok(None),
        Some(true) => return Ok(named.or(Some(first))),
        None => {}
    }
    // A column that is asked for by name has a header.
    if options.key_column.as_deref().is_some_and(|asked| names::position(asked).is_none()) {
        return Ok(named.or(Some(first)));
    }
    let unclear = |line: &Line, remedy: &str| Problem::Unclear {
        line: line.number,
        cause: format!(
            "{} may be a heading or a key: pass {remedy} if it is a heading, or --no-header",
            excerpt(trim(&line.bytes))
        ),
    };
    if let Some(named) = named {
        // Files that were joined repeat their header, but so does a list of words.
        let repeats = rows.iter().filter(|line| line.bytes == named.bytes).count();
        let words = cells.iter().filter(|cell| names::is_name(cell)).count();
        if repeats > 1 && words > repeats {
            return Err(unclear(named, "--header"));
        }
        return Ok(Some(named));
    }
    if cells[1..].contains(name) {
        return Ok(None);
    }
    match odd_lines_on_top(&cells) {
        0 => Ok(None),
        1 if spreadsheet && names::is_name(name) => Ok(Some(first)),
        1 => Err(unclear(first, "--header")),
        odd => Err(unclear(first, &format!("--skip-lines {}", rows[odd - 1].number))),
    }
}

/// How many lines of words stand above keys that all have another look.
fn odd_lines_on_top(cells: &[Vec<u8>]) -> usize {
    let above = |is_key: fn(&[u8]) -> bool, enough: usize| {
        let (top, keys) = cells.split_at(cells.iter().take_while(|cell| !is_key(cell)).count());
        let odd = (1..=MAX_TITLE).contains(&top.len())
            && keys.len() >= enough.max(top.len())
            && keys.iter().all(|cell| is_key(cell))
            && top
                .iter()
                .all(|cell| names::is_name(cell) || (cell.contains(&b' ') && !is_url(cell)));
        odd.then_some(top.len())
    };
    let has_digits = |cell: &[u8]| cell.iter().any(u8::is_ascii_digit) && !cell.contains(&b' ');
    let is_label = |cell: &Vec<u8>| {
        let cell = cell.to_ascii_lowercase();
        let last = cell.rsplit(|byte| b"_ ".contains(byte)).next().unwrap_or_default();
        names::is_name(&cell) && matches!(last, b"id" | b"key" | b"name" | b"query" | b"item")
    };
    (above(is_numeric, 2).or_else(|| above(is_url, 2)).or_else(|| above(has_digits, ENOUGH_KEYS)))
        .unwrap_or(usize::from(cells.first().is_some_and(is_label)))
}
