//! What exports leave in a column that is no key: missing values, errors and totals.
//!
//! Among words, `null` and `total` are keys like any other. Among numbers or URLs they are not,
//! and every missing value would count as a request for the same hot key.

use super::field::{is_numeric, is_url};
use super::text::excerpt;

const MISSING: [&str; 11] =
    ["-", "na", "n/a", "nan", "inf", "null", "none", "\\N", "#n/a", "#name?", "```"];
const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

/// Whether the cell is a number or a URL.
pub(super) fn is_code(cell: &[u8]) -> bool {
    is_numeric(cell) || is_url(cell)
}

/// Whether over half of a column is numbers or URLs.
pub(super) fn mostly_codes(cells: impl Iterator<Item = impl AsRef<[u8]>>) -> bool {
    cells.map(|cell| if is_code(cell.as_ref()) { 1 } else { -1 }).sum::<i32>() > 0
}

fn is_among(words: &[&str], cell: &[u8]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
}

/// Checks the first cell of a row, in a column of numbers or URLs.
pub(super) fn check_label(cell: &[u8]) -> Result<(), String> {
    if is_among(&TOTALS, cell.strip_suffix(b":").unwrap_or(cell)) {
        return Err(format!("{} starts a row of totals, not a request", excerpt(cell)));
    }
    Ok(())
}

/// Checks a key in a column of numbers or URLs.
pub(super) fn check_key(cell: &[u8]) -> Result<(), String> {
    if is_among(&MISSING, cell) || matches!(cell, [b'#', b'A'..=b'Z', .., b'!']) {
        return Err(format!("{} stands where a key is missing", excerpt(cell)));
    }
    check_label(cell)
}
