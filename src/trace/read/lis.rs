//! ARC traces: `first_block block_count ignored request_number`.

use super::field::number;
use super::lines::Line;
use super::row::{Details, MAX_RUN, Row};
use super::text::excerpt;

pub(super) fn fields(line: &[u8]) -> Option<[u64; 4]> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let mut next = || number(words.next()?);
    let fields = [next()?, next()?, next()?, next()?];
    words.next().is_none().then_some(fields)
}

/// Whether the last column numbers the rows, or the last two are unused.
/// Four numbers a line could otherwise be any table.
pub(super) fn is_numbered(sample: &[Line]) -> bool {
    let rows: Vec<_> = sample.iter().filter_map(|line| fields(&line.bytes)).collect();
    let steps = rows.windows(2).filter(|pair| pair[0][3].checked_add(1) == Some(pair[1][3]));
    let counts_up = rows.first().is_some_and(|row| row[3] <= 1) && steps.count() * 2 >= rows.len();
    let unused = rows.iter().all(|row| row[2..] == [0, 0]);
    // A first column that counts up as well is a clock, and the keys are elsewhere.
    let clocked = rows.len() > 2
        && rows.windows(2).all(|pair| pair[0][0] <= pair[1][0])
        && rows.windows(2).any(|pair| pair[1][0] - pair[0][0] < pair[0][1]);
    (counts_up || unused) && !clocked
}

pub(super) fn parse(line: &[u8], details: &mut Details) -> Result<Row, String> {
    let Some([first, count, ..]) = fields(line) else {
        return Err(format!("{} is not the four whole numbers of a .lis row", excerpt(line)));
    };
    match count {
        0 => Ok(details.leave_out(b"")),
        1..=MAX_RUN => match first.checked_add(count - 1) {
            Some(last) => Ok(Row::Run(first..=last)),
            None => Err(format!("{count} blocks from {first} run past the largest block number")),
        },
        _ => Err(format!("the block count {count} is over the limit of {MAX_RUN}")),
    }
}
