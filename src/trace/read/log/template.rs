//! Reads a log by the format string that its server wrote it with.

use std::ops::Range;

use super::variables::{Variable, Variables};
use crate::trace::read::error::Problem;
use crate::trace::read::field::{number, trim};
use crate::trace::read::fields::{Rule, Sample};
use crate::trace::read::layout::Layout;
use crate::trace::read::lines::{Line, records};
use crate::trace::read::options::Options;
use crate::trace::read::row::{Details, Parse, Row};
use crate::trace::read::scan::{closing_quote, find};
use crate::trace::read::text::excerpt;

struct Template {
    variables: Variables,
    /// Where their values are in the last line.
    values: Vec<Range<usize>>,
}

fn spaces(text: &[u8]) -> usize {
    memchr::memchr_iter(b' ', text).count()
}

impl Template {
    /// Where the value of the first of `variables` ends.
    #[inline]
    fn end(line: &[u8], start: usize, variables: &[Variable]) -> Option<usize> {
        let Variable { name, spaces: inside, after } = &variables[0];
        let Some(&stop) = after.first() else { return Some(line.len()) };
        let mut inside = match stop {
            // It has any number of spaces, so it leaves those that the later fields need.
            b' ' if name == "http_user_agent" => {
                let needed = variables.iter().map(|it| it.spaces + spaces(&it.after)).sum();
                spaces(&line[start..]).saturating_sub(needed)
            }
            b' ' if !line[start..].starts_with(b"- ") => *inside,
            _ => 0,
        };
        let mut at = start;
        loop {
            at = if stop == b'"' { closing_quote(line, at)? } else { find(line, at, [stop]) };
            let rest = line.get(at..).filter(|rest| !rest.is_empty())?;
            // A list of addresses or times, one for each proxy or try.
            let in_list = stop == b' '
                && (name.starts_with("upstream_") || name.ends_with("forwarded_for"))
                && (line[start..at].ends_with(b",")
                    || line[start..at].ends_with(b" :")
                    || rest.starts_with(b" : "));
            if inside == 0 && !in_list && (after.len() == 1 || rest.starts_with(after)) {
                return Some(at);
            }
            (inside, at) = (inside.saturating_sub(1), at + 1);
        }
    }

    #[inline]
    fn split(&mut self, line: &[u8]) -> Result<(), String> {
        let Variables { lead, all } = &self.variables;
        let misfit = |place: String| format!("{} does not fit --log-format {place}", excerpt(line));
        if !line.starts_with(lead) {
            return Err(misfit("at its start".into()));
        }
        self.values.clear();
        let mut start = lead.len();
        for (at, Variable { name, after, .. }) in all.iter().enumerate() {
            let is_sound = |&end: &usize| {
                name != "status" || number(&line[start..end]).is_some_and(|status| status < 1000)
            };
            let Some(end) = Self::end(line, start, &all[at..]).filter(is_sound) else {
                return Err(misfit(format!("at field {}, {}", at + 1, excerpt(name.as_bytes()))));
            };
            self.values.push(start..end);
            start = end + after.len();
        }
        Ok(())
    }

    #[inline]
    fn field<'a>(&self, line: &'a [u8], column: usize) -> &'a [u8] {
        trim(&line[self.values[column].clone()])
    }
}

pub(in crate::trace::read) fn parser(
    format: &str,
    sample: &[Line],
    options: &Options,
    layout: &mut Layout,
) -> Result<impl Parse + use<>, Problem> {
    let variables = Variables::parse(format)
        .map_err(|cause| Problem::Flags(format!("--log-format {cause}")))?;
    layout.columns = variables.all.iter().map(|it| it.name.clone()).collect();
    let mut template = Template { variables, values: Vec::new() };
    let rows = records(sample).filter_map(|line| {
        template.split(line).ok()?;
        Some((0..template.values.len()).map(|it| template.field(line, it).to_vec()).collect())
    });
    let rows = Sample::new(sample[0].number, layout.columns.clone(), rows.collect());
    let mut rule = Rule::choose(&rows, options, layout)?;
    rule.escaped = true;
    Ok(move |line: &[u8], details: &mut Details| -> Result<Row, String> {
        template.split(line)?;
        rule.apply(|column| template.field(line, column), details)
    })
}
