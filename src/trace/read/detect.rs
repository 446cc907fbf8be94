//! Picks the parser for a trace: binary records, then the formats whose rows have a fixed look,
//! then tables, and last one key a line, which any text would pass for.

use super::cache2k::{self, Cache2k};
use super::error::Problem;
use super::fields::{Sample, names};
use super::json::{self, Jsonl};
use super::layout::Layout;
use super::lines::{Line, Lines, MAX_TITLE, records};
use super::log::shaped::Shaped;
use super::log::{pairs, redis, template, w3c};
use super::options::{Format, Options};
use super::oracle::{self, Oracle};
use super::row::{Parser, each_line, each_record, each_whole_line};
use super::source::Source;
use super::table::{Plan, Table};
use super::text::text;
use super::wrapping::{Unwrapped, Wrapping};
use super::{field, flags, keys, lis, twitter};

/// A collector may wrap what a container tool has wrapped.
const MAX_WRAPPINGS: usize = 2;

pub(super) fn parser<'a>(
    source: Source<'a>,
    name: &str,
    options: &Options,
) -> Result<(Format, Layout, Parser<'a>), Problem> {
    if source.head.is_empty() {
        return Err(Problem::Empty("it is empty".into()));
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
        flags::check(Format::OracleGeneral, options)?;
        let rows = Oracle::new(source.buffered(), options.weighted);
        return Ok((Format::OracleGeneral, layout, Box::new(rows)));
    }

    let is_cache2k = || {
        (extensions.contains(&"trace") || cache2k::fits(&source.head))
            && options.encoding.is_none()
            && source.is_unknown_binary()
    };
    if options.format.map_or_else(is_cache2k, |format| format == Format::Cache2k) {
        flags::check(Format::Cache2k, options)?;
        return Ok((Format::Cache2k, layout, Box::new(Cache2k(source.buffered()))));
    }

    let (text, encoding) = source.text(options.encoding)?;
    layout.encoding = encoding.map(|encoding| encoding.name());
    let mut lines = Lines::new(text, encoding.is_some());
    lines.skip_through(options.skip_lines)?;
    let mut sample = lines.sample()?;
    for _ in 0..MAX_WRAPPINGS {
        let Some(wrapping) = wrapping(&sample, options) else { break };
        lines = Unwrapped::lines(lines, wrapping);
        sample = lines.sample()?;
    }
    if sample.is_empty() {
        let rest = if options.skip_lines > 0 { " after --skip-lines" } else { "" };
        return Err(Problem::Empty(format!("it is empty{rest}, but for blank lines")));
    }
    let format = match options.format {
        None if options.log_format.is_some() => Some(Format::LogFormat),
        None => fixed_format(&sample, extensions.contains(&"lis"), options)?,
        asked => asked,
    };
    if options.format.is_none() && options.log_format.is_none() && is_error_log(&sample, format) {
        let cause = "no requests in it: it is a server's error log, and its access log has them";
        return Err(Problem::Flags(cause.into()));
    }
    let spreadsheet = extensions.contains(&"csv") || extensions.contains(&"tsv");
    if matches!(format, None | Some(Format::Csv | Format::Tsv))
        && let Some(plan) = Plan::detect(&sample, options, spreadsheet, &mut layout)?
    {
        lines.skip_through(layout.first_line - 1)?;
        let format = if plan.delimiter == b'\t' { Format::Tsv } else { Format::Csv };
        flags::check(format, options)?;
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
    flags::check(format.unwrap_or(Format::Keys), options)?;
    let rows = match format {
        None => {
            layout.key = layout.key_column.clone().or(Some("the whole line".into()));
            let column = header.map(|header| keys::Column::new(header, &sample));
            each_line(lines, move |line, details| keys::parse(line, column.as_ref(), details))
        }
        Some(format) => of_format(format, lines, &sample, options, &mut layout)?,
    };
    Ok((format.unwrap_or(Format::Keys), layout, rows))
}

/// What a container tool has put around the lines, unless the user takes them as they are.
fn wrapping(sample: &[Line], options: &Options) -> Option<Wrapping> {
    let format = |lines: &[Line]| fixed_format(lines, false, &Options::default()).ok().flatten();
    let has_key = || Jsonl::new(sample, options, &mut Layout::default()).is_ok();
    let is_log = |inner: &[Line]| match &options.log_format {
        Some(text) => !text.contains('|'),
        None => format(inner).is_some() || is_error_log(inner, None),
    };
    let holds = |wrapping: &Wrapping| {
        wrapping.remove(sample).is_some_and(|inner| match wrapping {
            Wrapping::Docker | Wrapping::Message if has_key() => false,
            Wrapping::Words if options.log_format.is_some() => false,
            _ => wrapping.is_unmistakable() || is_log(&inner),
        })
    };
    let is_literal = matches!(options.format, Some(Format::Keys | Format::Csv | Format::Tsv));
    Wrapping::ALL.into_iter().filter(|_| !is_literal && options.delimiter.is_none()).find(holds)
}

/// Whether most lines have a severity in brackets near their start, as `[error]` or `[core:warn]`,
/// and are no requests that an application has logged. nginx follows it with `PID#THREAD:`.
fn is_error_log(sample: &[Line], format: Option<Format>) -> bool {
    const SEVERITIES: [&str; 8] =
        ["emerg", "alert", "crit", "error", "warn", "notice", "info", "debug"];
    let is_severity = |word: &&str| {
        let name = word.strip_prefix('[').and_then(|it| it.strip_suffix(']')?.rsplit(':').next());
        name.is_some_and(|name| SEVERITIES.contains(&name))
    };
    let is_message = |line: &&[u8]| {
        let line = text(line);
        let mut rest = line.split_whitespace().take(8).skip_while(|word| !is_severity(word));
        rest.nth(1).is_some_and(|next| format.is_none() || next.contains('#'))
    };
    records(sample).filter(is_message).count() * 2 > sample.len()
}

/// The parser of a format that is no table.
fn of_format<'a>(
    format: Format,
    lines: Lines<'a>,
    sample: &[Line],
    options: &Options,
    layout: &mut Layout,
) -> Result<Parser<'a>, Problem> {
    if let Some(shaped) = Shaped::of(sample, format) {
        return Ok(each_record(lines, shaped.parser(sample, options, layout)?));
    }
    Ok(match format {
        Format::Lis => {
            layout.key = Some("the block".into());
            each_record(lines, lis::parse)
        }
        Format::Twitter => each_record(lines, twitter::parser(options, layout)),
        Format::RedisMonitor => each_record(lines, redis::parser(options, layout)),
        Format::W3c => each_whole_line(lines, w3c::parser(sample, options, layout)?),
        Format::Logfmt | Format::Ltsv => {
            each_record(lines, pairs::parser(format, sample, options, layout)?)
        }
        Format::LogFormat => {
            let text = options.log_format.as_deref().unwrap_or_default();
            each_record(lines, template::parser(text, sample, options, layout)?)
        }
        Format::Jsonl => {
            let mut jsonl = Jsonl::new(sample, options, layout)?;
            each_record(lines, move |line, details| jsonl.parse(line, details))
        }
        _ => {
            layout.key = Some("the whole line".into());
            if let Ok(Some(other)) = fixed_format(sample, false, &Options::default()) {
                layout.notes.push(format!(
                    "these lines look like {other}, so a whole line is probably not the key; try \
                     without --format keys"
                ));
            }
            each_line(lines, keys::parse_literal)
        }
    })
}

/// The format that at least half of the sample is in, among those that need no columns picked.
fn fixed_format(
    sample: &[Line],
    named_lis: bool,
    options: &Options,
) -> Result<Option<Format>, Problem> {
    if json::starts_document(sample) {
        return Err(Problem::Unclear {
            line: sample[0].number,
            cause: "this starts one JSON document, not JSON Lines: `jq -c '.[]'` turns an array \
                    into lines, and `jq -c .` puts each object on one (or pass --format keys)"
                .into(),
        });
    }
    let rows = records(sample);
    let half = |test: &dyn Fn(&[u8]) -> bool| {
        rows.clone().filter(|line| test(line)).count() * 2 >= rows.clone().count().max(1)
    };
    let asked = options.key_column.as_deref();
    let has_header = rows.clone().take(MAX_TITLE).enumerate().any(|(at, line)| {
        let words = || line.split(|byte| b" \t,;|\"".contains(byte)).filter(|it| !it.is_empty());
        let all_names = at == 0 && words().count() > 2 && words().all(names::is_name);
        let names_the_key = words().any(|word| names::names_the_key(word, asked));
        all_names || (names_the_key && !words().any(field::is_url))
    });
    let paired = [Format::Ltsv, Format::Logfmt].into_iter();
    let paired = || paired.clone().find(|&format| half(&|line| pairs::is_entry(format, line)));
    let shaped = |loose| Shaped::detect(sample, None, loose).map(|shaped| shaped.format());
    // A column that is picked by its number is one of a table.
    let is_table = asked.and_then(names::position).is_some();
    Ok(if options.delimiter.is_some() {
        None
    } else if w3c::has_fields(sample) {
        Some(Format::W3c)
    } else if half(&json::starts_object) {
        Some(Format::Jsonl)
    } else if half(&redis::is_entry) && !is_table {
        Some(Format::RedisMonitor)
    } else if let Some(format) = shaped(false).filter(|&it| it == Format::AccessLog || !is_table) {
        Some(format)
    } else if half(&|line| twitter::record(line).is_some()) {
        Some(Format::Twitter)
    } else if is_table {
        None
    } else if half(&|line| lis::fields(line).is_some()) && asked.is_none() {
        (named_lis || (lis::is_numbered(sample) && !has_header)).then_some(Format::Lis)
    } else {
        paired().or_else(|| shaped(true).filter(|_| !has_header && asked.is_none()))
    })
}

fn single_column_header<'a>(
    sample: &'a [Line],
    options: &Options,
    spreadsheet: bool,
    layout: &mut Layout,
) -> Result<Option<&'a Line>, Problem> {
    let header = keys::header(sample, options, spreadsheet)?;
    let name = |line: &Line| text(&keys::cell(line)).into_owned();
    layout.columns = header.map(name).into_iter().collect();
    layout.key_column = layout.columns.first().cloned();
    match options.key_column.as_deref() {
        Some(asked) if names::position(asked) != Some(1) => {
            let top = header.unwrap_or(&sample[0]);
            Sample::new(top.number, vec![name(top)], Vec::new()).asked("--key-column", asked)?;
            Ok(header)
        }
        _ => Ok(header),
    }
}
