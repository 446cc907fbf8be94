//! Refuses a flag that the format has no use for: it shows that the user expects another reading.

use super::error::Problem;
use super::options::{Format, Options, Times};

pub(super) fn check(format: Format, options: &Options) -> Result<(), Problem> {
    use Format::*;
    if options.weighted && matches!(format, Keys | Lis | Cache2k | RedisMonitor) {
        return Err(Problem::Flags(format!(
            "--weighted needs sizes, and the format {format} has none; tables, JSON Lines and the \
             logs of servers have them"
        )));
    }
    if options.times == Times::Required && matches!(format, Keys | Lis | Cache2k) {
        return Err(Problem::Flags(format!(
            "--ttl needs times, and the format {format} has none; tables, JSON Lines and the logs \
             of servers have them"
        )));
    }
    let is_table = matches!(format, Csv | Tsv);
    let has_names = is_table || matches!(format, Jsonl | W3c | Logfmt | Ltsv | LogFormat);
    let is_binary = matches!(format, OracleGeneral | Cache2k);
    let has_fields = !is_binary && !matches!(format, Keys | Lis | Twitter | RedisMonitor);
    let is_column = format == Keys && options.format.is_none();
    let unused = [
        ("--key-column", options.key_column.is_some() && !has_names && !is_column),
        ("--size-column", options.size_column.is_some() && !has_fields),
        ("--host-column", options.host_column.is_some() && !has_fields),
        ("--method-column", options.method_column.is_some() && !has_fields),
        ("--time-column", options.time_column.is_some() && !has_fields),
        ("--time-unit", options.time_unit.is_some() && !has_fields),
        ("--reads", !options.reads.is_empty() && (is_binary || matches!(format, Keys | Lis))),
        ("--log-format", options.log_format.is_some() && format != LogFormat),
        ("--delimiter", options.delimiter.is_some() && !is_table),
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
