//! W3C's extended log, as IIS and CloudFront write it: `#Fields:` names the columns, and may
//! name others further down.

use crate::trace::read::error::Problem;
use crate::trace::read::field::trim;
use crate::trace::read::fields::{Rule, Sample};
use crate::trace::read::layout::Layout;
use crate::trace::read::lines::{Line, MAX_TITLE};
use crate::trace::read::options::Options;
use crate::trace::read::row::{Details, Parse, Row};
use crate::trace::read::table::{Cells, Split};
use crate::trace::read::text::{excerpt, text};

/// The names in a `#Fields:` line. Zeek leaves the colon out.
fn names(line: &[u8]) -> Option<Vec<String>> {
    let (directive, rest) = trim(line).split_at_checked("#Fields".len())?;
    let [b':' | b'\t', rest @ ..] = rest else { return None };
    let words = || text(rest).split_whitespace().map(String::from).collect();
    directive.eq_ignore_ascii_case(b"#Fields").then(words)
}

fn is_directive(line: &[u8]) -> bool {
    trim(line).starts_with(b"#")
}

pub(in crate::trace::read) fn has_fields(sample: &[Line]) -> bool {
    sample.iter().take(MAX_TITLE).any(|line| names(&line.bytes).is_some())
}

/// Cuts rows at tabs or, if they have none, at spaces.
struct Splitter([Cells; 2]);

impl Splitter {
    fn split(&mut self, line: &[u8], width: usize) -> Result<&Cells, String> {
        let has_tabs = memchr::memchr(b'\t', trim(line)).is_some();
        let cells = &mut self.0[usize::from(has_tabs)];
        let fits =
            |cells: &Cells| cells.len() == width || (cells.filled()..cells.len()).contains(&width);
        // Few writers quote their fields, and the others leave a client's quotes as they come.
        if cells.start(line) != Split::Whole || !fits(cells) {
            cells.start_unquoted(line);
        }
        match fits(cells) {
            true => Ok(cells),
            false => Err(format!(
                "{} has {} fields where #Fields has {width}",
                excerpt(line),
                cells.len()
            )),
        }
    }
}

pub(in crate::trace::read) fn parser(
    sample: &[Line],
    options: &Options,
    layout: &mut Layout,
) -> Result<impl Parse + use<>, Problem> {
    let mut splitter = Splitter([Cells::new(b' '), Cells::new(b'\t')]);
    let found = sample.iter().enumerate().find_map(|(at, line)| Some((at, names(&line.bytes)?)));
    let Some((at, mut fields)) = found else {
        let cause = "no #Fields: line names the columns of this W3C log".into();
        return Err(Problem::Unclear { line: sample[0].number, cause });
    };
    let below = sample[at..].iter().map(|line| &line.bytes);
    let alike = below.take_while(|line| names(line).is_none_or(|names| names == fields));
    let rows = alike.filter(|line| !is_directive(line)).filter_map(|line| {
        Some(splitter.split(line, fields.len()).ok()?.iter().map(<[u8]>::to_vec).collect())
    });
    let rows = Sample::new(sample[at].number, fields.clone(), rows.collect());
    let mut rule = Ok(Rule::choose(&rows, options, layout)?);
    (layout.header_line, layout.columns) = (Some(sample[at].number), fields.clone());
    let options = options.clone();
    Ok(move |line: &[u8], details: &mut Details| -> Result<Row, String> {
        if !is_directive(line) {
            let cells = splitter.split(line, fields.len())?;
            return rule
                .as_mut()
                .map_err(|cause| String::clone(cause))?
                .apply(|it| cells.get(it), details);
        }
        if let Some(names) = names(line).filter(|names| *names != fields) {
            let unseen = Sample::new(0, names.clone(), Vec::new());
            rule = Rule::choose(&unseen, &options, &mut Layout::default())
                .map_err(|problem| format!("under its #Fields, {}", problem.cause()));
            fields = names;
        }
        Ok(Row::Comment)
    })
}
