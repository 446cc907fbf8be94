//! Lines of named values: logfmt's `name=value` between spaces, and LTSV's `name:value` between
//! tabs.

use std::collections::BTreeSet;

use super::words::{Kind, Words, pair};
use crate::trace::read::error::Problem;
use crate::trace::read::fields::{Rule, Sample};
use crate::trace::read::layout::Layout;
use crate::trace::read::lines::{Line, records};
use crate::trace::read::options::{Format, Options};
use crate::trace::read::row::{Details, Parse, Row};
use crate::trace::read::scan::find;
use crate::trace::read::text::{excerpt, text};

/// A key may well have one or two pairs in it.
const FEWEST_PAIRS: usize = 3;
/// More names than this are data, not fields.
const MAX_FIELDS: usize = 256;
/// logfmt's lines often start with a time that has no name.
const LEAD: &[u8] = b"(first word)";

#[inline]
fn each_pair<'a>(format: Format, line: &'a [u8], mut visit: impl FnMut(&'a [u8], &'a [u8])) {
    if format == Format::Ltsv {
        let mut start = 0;
        while start < line.len() {
            let end = find(line, start, [b'\t']);
            pair(&line[start..end], b':').into_iter().for_each(|(name, value)| visit(name, value));
            start = end + 1;
        }
        return;
    }
    for (at, word) in Words::new(line).take(MAX_FIELDS).enumerate() {
        match pair(word.of(line), b'=').filter(|_| word.kind == Kind::Bare) {
            Some((name, value)) => visit(name, value),
            None if at == 0 => visit(LEAD, word.of(line)),
            None => {}
        }
    }
}

pub(in crate::trace::read) fn is_entry(format: Format, line: &[u8]) -> bool {
    let mut count = 0;
    each_pair(format, line, |name, _| count += usize::from(name[0].is_ascii_alphabetic()));
    let words = match format {
        Format::Ltsv => line.split(|&byte| byte == b'\t').count(),
        _ => Words::new(line).take(MAX_FIELDS).count(),
    };
    count >= FEWEST_PAIRS && count * 2 > words
}

pub(in crate::trace::read) fn parser(
    format: Format,
    sample: &[Line],
    options: &Options,
    layout: &mut Layout,
) -> Result<impl Parse + use<>, Problem> {
    let (mut names, mut seen) = (Vec::new(), BTreeSet::new());
    for line in records(sample) {
        each_pair(format, line, |name, _| {
            if names.len() < MAX_FIELDS && seen.insert(name) {
                names.push(name);
            }
        });
    }
    let row = |line| {
        let mut row = vec![Vec::new(); names.len()];
        each_pair(format, line, |name, value| {
            names
                .iter()
                .position(|&it| it == name)
                .into_iter()
                .for_each(|at| row[at] = value.to_vec());
        });
        row
    };
    let label = |&name: &&[u8]| if name == LEAD { String::new() } else { text(name).into_owned() };
    layout.columns = names.iter().map(label).collect();
    let rows =
        Sample::new(sample[0].number, layout.columns.clone(), records(sample).map(row).collect());
    let mut rule = Rule::choose(&rows, options, layout)?;
    rule.escaped = true;
    let wanted: Vec<_> = rule.renumber().into_iter().map(|column| names[column].to_vec()).collect();
    Ok(move |line: &[u8], details: &mut Details| -> Result<Row, String> {
        let (mut values, mut any) = ([&[][..]; Rule::MAX_FIELDS], false);
        each_pair(format, line, |name, value| {
            any |= name != LEAD;
            wanted.iter().position(|it| it == name).into_iter().for_each(|at| values[at] = value);
        });
        match any {
            true => rule.apply(|column| values[column], details),
            false => Err(format!("{} has no named values, as {format} has", excerpt(line))),
        }
    })
}
