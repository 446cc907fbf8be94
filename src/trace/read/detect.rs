//! Picks the parser for a trace.

use super::error::Problem;
use super::lines::Lines;
use super::source::Source;
use super::{Format, Layout, Options, Request, Row, Rows, field};

pub(super) fn parser<'a>(
    source: Source<'a>,
    _name: &str,
    options: &Options,
) -> Result<(Format, Layout, Box<dyn Rows + 'a>), Problem> {
    if options.weighted || options.format.is_some_and(|format| format != Format::Keys) {
        return Err(Problem::Flags("only one key a line, with no sizes, is read".into()));
    }
    let compression = source.compression;
    let (text, encoding) = source.text(options.encoding)?;
    let layout = Layout {
        compression,
        encoding: encoding.map(|encoding| encoding.name()),
        delimiter: None,
        header_line: None,
        first_line: 1,
        columns: Vec::new(),
        key_column: None,
        size_column: None,
    };
    Ok((Format::Keys, layout, Box::new(Lines::new(text, encoding.is_some()))))
}

impl Rows for Lines<'_> {
    fn next_row(&mut self) -> Result<Option<Row>, Problem> {
        if !self.advance()? {
            return Ok(None);
        }
        match field::trim(self.current()) {
            [] => Ok(Some(Row::Blank)),
            line => field::key(line)
                .map(|key| Some(Row::Request(Request { key, size: 1 })))
                .map_err(|cause| Problem::BadRow { line: self.number(), cause }),
        }
    }
}
