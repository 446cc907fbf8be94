//! Picks the parser for a trace: binary records, then the formats whose rows have a fixed look,
//! then tables, and last one key a line, which any text would pass for.

use super::error::Problem;
use super::field::{self, is_comment, trim};
use super::jsonl::{self, Jsonl};
use super::lines::{Line, Lines};
use super::oracle::{self, Oracle};
use super::source::Source;
use super::table::{Plan, Table};
use super::{Format, Layout, Options, Row, Rows, access_log, keys, lis, names, twitter};

type Parser<'a> = Box<dyn Rows + 'a>;

pub(super) fn parser<'a>(
    source: Source<'a>,
    name: &str,
    options: &Options,
) -> Result<(Format, Layout, Parser<'a>), Problem> {
    if source.head.is_empty() {
        return Err(Problem::NotATrace("it is empty".into()));
    }
    let first_line = options.skip_lines.saturating_add(1);
    let mut layout = Layout { compression: source.compression, first_line, ..Layout::default() };
    let name = name.to_ascii_lowercase();
    let extensions: Vec<_> =
        name.rsplit(['/', '\\']).take(1).flat_map(|n| n.split('.').skip(1)).collect();

    let binary = options.format.map_or_else(
        || {
            oracle::fits(&source.head)
                || (extensions.contains(&"oraclegeneral") && source.is_binary())
        },
        |format| format == Format::OracleGeneral,
    );
    if binary {
        check_flags(Format::OracleGeneral, options)?;
        let rows = Oracle::new(source.buffered(), options.weighted);
        return Ok((Format::OracleGeneral, layout, Box::new(rows)));
    }

    let (text, encoding) = source.text(options.encoding)?;
    layout.encoding = encoding.map(|encoding| encoding.name());
    let mut lines = Lines::new(text, encoding.is_some());
    lines.skip_through(options.skip_lines)?;
    let sample = lines.sample()?;
    if sample.is_empty() {
        let rest = if options.skip_lines > 0 { " after --skip-lines" } else { "" };
        return Err(Problem::NotATrace(format!("it is empty{rest}, but for blank lines")));
    }
    let format = match options.format {
        None => fixed_format(&sample, extensions.contains(&"lis"), options)?,
        asked => asked,
    };
    let spreadsheet = extensions.contains(&"csv") || extensions.contains(&"tsv");
    if matches!(format, None | Some(Format::Csv | Format::Tsv))
        && let Some(plan) = Plan::detect(&sample, options, spreadsheet, &mut layout)?
    {
        lines.skip_through(layout.first_line - 1)?;
        let format = if plan.delimiter == b'\t' { Format::Tsv } else { Format::Csv };
        return Ok((format, layout, Box::new(Table::new(lines, plan))));
    }

    let header = match format {
        None => single_column_header(&sample, options, spreadsheet, &mut layout)?,
        Some(_) => sample.first().filter(|_| options.header == Some(true)),
    };
    if let Some(header) = header {
        (layout.header_line, layout.first_line) = (Some(header.number), header.number + 1);
        lines.skip_through(header.number)?;
    }
    check_flags(format.unwrap_or(Format::Keys), options)?;
    let weighted = options.weighted;
    let rows = match format {
        Some(Format::Keys) => each_line(lines, keys::parse_literal),
        Some(Format::Lis) => each_record(lines, lis::parse),
        Some(Format::Twitter) => each_record(lines, move |line| twitter::parse(line, weighted)),
        Some(Format::AccessLog) => {
            each_record(lines, move |line| access_log::parse(line, weighted))
        }
        Some(Format::Jsonl) => {
            let jsonl = Jsonl::new(&sample, options, &mut layout)?;
            each_record(lines, move |line| jsonl.parse(line))
        }
        _ => {
            let column = header.map(|header| keys::Column::new(header, &sample));
            each_line(lines, move |line| keys::parse(line, column.as_ref()))
        }
    };
    Ok((format.unwrap_or(Format::Keys), layout, rows))
}

/// The format that at least half of the sample is in, among those that need no columns picked.
fn fixed_format(
    sample: &[Line],
    named_lis: bool,
    options: &Options,
) -> Result<Option<Format>, Problem> {
    if jsonl::starts_document(sample) {
        return Err(Problem::Unclear {
            line: sample[0].number,
            cause: "this starts one JSON document, not JSON Lines: `jq -c '.[]'` turns an array \
                    into lines, and `jq -c .` puts each object on one (or pass --format keys)"
                .into(),
        });
    }
    let rows = sample.iter().map(|line| trim(&line.bytes)).filter(|line| !is_comment(line));
    let half = |test: fn(&[u8]) -> bool| {
        rows.clone().filter(|line| test(line)).count() * 2 >= rows.clone().count().max(1)
    };
    let wants_columns = options.key_column.is_some() || options.delimiter.is_some();
    Ok(if options.delimiter.is_some() {
        None
    } else if half(jsonl::starts_object) {
        Some(Format::Jsonl)
    } else if half(|line| access_log::entry(line).is_some()) {
        Some(Format::AccessLog)
    } else if half(|line| twitter::record(line).is_some()) {
        Some(Format::Twitter)
    } else if half(|line| lis::fields(line).is_some()) && !wants_columns {
        let has_header = rows.clone().next().is_some_and(|line| {
            line.split(u8::is_ascii_whitespace).any(|word| names::names_the_key(word, None))
        });
        (named_lis || (lis::is_numbered(sample) && !has_header)).then_some(Format::Lis)
    } else {
        None
    })
}

fn single_column_header<'a>(
    sample: &'a [Line],
    options: &Options,
    spreadsheet: bool,
    layout: &mut Layout,
) -> Result<Option<&'a Line>, Problem> {
    let header = keys::header(sample, options, spreadsheet)?;
    let name = |line: &Line| field::text(&keys::cell(line)).into_owned();
    layout.columns = header.map(name).into_iter().collect();
    layout.key_column = layout.columns.first().cloned();
    match options.key_column.as_deref() {
        Some(asked) if names::position(asked) != Some(1) => {
            let top = header.unwrap_or(&sample[0]);
            let found = names::KEY.find(&[name(top)], Some(asked));
            found.map(|_| header).map_err(|cause| Problem::Unclear { line: top.number, cause })
        }
        _ => Ok(header),
    }
}

/// A flag that the format has no use for shows that the user expects another reading.
fn check_flags(format: Format, options: &Options) -> Result<(), Problem> {
    if options.weighted && matches!(format, Format::Keys | Format::Lis) {
        return Err(Problem::Flags(format!(
            "--weighted needs sizes, and the format {format} has none; csv, tsv, jsonl, \
             access-log, oracle-general and twitter have them"
        )));
    }
    let has_names = format == Format::Jsonl || (format == Format::Keys && options.format.is_none());
    let is_binary = format == Format::OracleGeneral;
    let unused = [
        ("--key-column", options.key_column.is_some() && !has_names),
        ("--size-column", options.size_column.is_some() && format != Format::Jsonl),
        ("--delimiter", options.delimiter.is_some()),
        ("--header", options.header == Some(true) && is_binary),
        ("--skip-lines", options.skip_lines > 0 && is_binary),
    ];
    match unused.iter().find(|(_, unused)| *unused) {
        Some((flag, _)) => Err(Problem::Flags(format!(
            "{flag} does not apply to the format {format}: leave it out, or pass --format csv to \
             read a table"
        ))),
        None => Ok(()),
    }
}

/// A parser that gives `parse` each line that is not blank, trimmed.
fn each_line<'a>(
    lines: Lines<'a>,
    parse: impl Fn(&[u8]) -> Result<Row, String> + 'a,
) -> Parser<'a> {
    struct EachLine<'a, F>(Lines<'a>, F);

    impl<F: Fn(&[u8]) -> Result<Row, String>> Rows for EachLine<'_, F> {
        fn next_row(&mut self) -> Result<Option<Row>, Problem> {
            let Self(lines, parse) = self;
            if !lines.advance()? {
                return Ok(None);
            }
            let row = match trim(lines.current()) {
                [] => Ok(Row::Blank),
                line => parse(line),
            };
            row.map(Some).map_err(|cause| Problem::BadRow { line: lines.number(), cause })
        }
    }

    Box::new(EachLine(lines, parse))
}

/// The same, passing over comments.
fn each_record<'a>(
    lines: Lines<'a>,
    parse: impl Fn(&[u8]) -> Result<Row, String> + 'a,
) -> Parser<'a> {
    each_line(lines, move |line| if is_comment(line) { Ok(Row::Ignored) } else { parse(line) })
}
