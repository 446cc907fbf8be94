//! Reads the logs that `shapes` describes.

use std::collections::HashSet;

use super::proxy;
use super::shapes::{LOOSE_SHAPES, SHAPES, Shape};
use super::words::{Kind, Word, Words, pair};
use crate::trace::read::error::Problem;
use crate::trace::read::field::{number, trim};
use crate::trace::read::fields::hosts::{is_address, is_domain, may_be_host};
use crate::trace::read::fields::{Role, Rule, Sample};
use crate::trace::read::layout::Layout;
use crate::trace::read::lines::{Line, records};
use crate::trace::read::options::{Format, Options};
use crate::trace::read::row::{Details, Parse, Row};
use crate::trace::read::tally::Tally;
use crate::trace::read::text::excerpt;

/// The words of a line after these are not looked at.
const MAX_WORDS: usize = 128;

/// A shape, and the words of the last line that it was looked for in.
///
/// Fields are numbered as in a line where the shape starts at its usual word. In other lines,
/// those before the shape count from the start of the line, and the rest move with the shape.
pub(in crate::trace::read) struct Shaped {
    shape: Shape,
    usual_start: usize,
    start: usize,
    words: Vec<Word>,
    /// HAProxy's captured request headers. They are not among the words, as only some lines have any.
    captures: Option<Word>,
}

impl Shaped {
    /// The first shape, of this format or of any, that half of the sample has.
    pub fn detect(sample: &[Line], format: Option<Format>, loose: bool) -> Option<Self> {
        let shapes = if loose { &LOOSE_SHAPES[..] } else { &SHAPES[..] };
        let shapes = shapes.iter().filter(|it| format.is_none_or(|format| format == it.0));
        shapes.map(Self::new).find_map(|mut shaped| {
            let (mut starts, mut lines) = (Vec::new(), 0);
            for line in records(sample) {
                let fits = shaped.search(line)
                    && (!loose || shaped.shape.has_request(line, &shaped.words[shaped.start..]));
                starts.extend(fits.then_some(shaped.start));
                lines += usize::from(fits || !shaped.is_message(line));
            }
            starts.sort_unstable();
            shaped.usual_start = *starts.get(starts.len() / 2)?;
            (starts.len() * 2 >= lines).then_some(shaped)
        })
    }

    /// The shape for a format that was asked for, even if few lines have it.
    pub fn of(sample: &[Line], format: Format) -> Option<Self> {
        let detected = [false, true].iter().find_map(|&it| Self::detect(sample, Some(format), it));
        detected.or_else(|| SHAPES.iter().find(|it| it.0 == format).map(Self::new))
    }

    fn new(shape: &(Format, &'static str)) -> Self {
        Self {
            shape: Shape::new(shape),
            usual_start: 0,
            start: 0,
            words: Vec::new(),
            captures: None,
        }
    }

    pub fn format(&self) -> Format {
        self.shape.format
    }

    /// These two write their own messages among the requests.
    fn is_message(&self, line: &[u8]) -> bool {
        matches!(self.format(), Format::Haproxy | Format::Envoy) && !line.contains(&b'"')
    }

    #[inline]
    fn split(&mut self, line: &[u8], count: usize, until_status: bool) {
        self.words.clear();
        self.captures = None;
        let braces = self.format() == Format::Haproxy;
        for word in Words::new(line).until_status(until_status).braces(braces) {
            match word.kind {
                Kind::Braced => self.captures = self.captures.or(Some(word)),
                _ => self.words.push(word),
            }
            if self.words.len() == count {
                break;
            }
        }
    }

    /// Looks for the shape anywhere in the line.
    fn search(&mut self, line: &[u8]) -> bool {
        [false, true].into_iter().any(|until_status| {
            self.split(line, MAX_WORDS, until_status);
            let (shape, words) = (&self.shape, &self.words);
            let mut starts = (0..words.len()).filter(|&start| shape.fits(line, &words[start..]));
            let with_request =
                starts.clone().find(|&start| shape.has_request(line, &words[start..]));
            with_request.or(starts.next()).inspect(|&start| self.start = start).is_some()
        })
    }

    /// The field after the shape, which in HAProxy's log stands for the host.
    fn end(&self) -> usize {
        self.usual_start + self.shape.names().len()
    }

    #[inline]
    fn field<'a>(&self, line: &'a [u8], column: usize) -> &'a [u8] {
        let at = match column.checked_sub(self.usual_start) {
            Some(offset) => self.start + offset,
            None if column < self.start => column,
            None => return &[],
        };
        let word = |at: usize| self.words.get(at).map_or(&[][..], |word| word.of(line));
        match self.format() {
            Format::Haproxy if column == self.end() => {
                // A captured `Host`, or else the server name that `option httpslog` adds.
                let captures = self.captures.map_or(&[][..], |word| word.of(line));
                let mut names = captures
                    .split(|&byte| byte == b'|')
                    .chain(word(at + 1).split(|&byte| byte == b'/').take(1));
                names.find(|name| is_domain(name)).unwrap_or_default()
            }
            // `option logasap` marks the size.
            Format::Haproxy => word(at).strip_prefix(b"+").unwrap_or(word(at)),
            Format::AccessLog if !(self.usual_start..self.end()).contains(&column) => {
                pair(word(at), b'=').map_or(word(at), |(_, value)| value)
            }
            _ => word(at),
        }
    }

    fn sample(&mut self, lines: &[Line]) -> Sample {
        let (mut rows, mut first, mut width) = (Vec::new(), None, self.end());
        for line in lines {
            let text = trim(&line.bytes);
            if self.search(text) {
                let count = match self.format() {
                    Format::Haproxy => self.end() + 1,
                    _ => self.usual_start + self.words.len() - self.start,
                };
                rows.push((0..count).map(|column| self.field(text, column).to_vec()).collect());
                (first, width) = (first.or(Some(line.number)), width.max(count));
            }
        }
        let mut sample = Sample::new(first.unwrap_or(1), vec![String::new(); width], rows);
        for (column, name) in (self.usual_start..).zip(self.shape.names()) {
            match name {
                "size?" if is_size(&sample, column) => sample.name(column, "size"),
                "size?" => {}
                name => sample.name(column, name),
            }
        }
        match self.format() {
            Format::Haproxy if sample.values(self.end()).next().is_some() => {
                sample.name(self.end(), "host_header");
            }
            _ => {}
        }
        name_the_start(&mut sample, self.usual_start, self.format());
        sample
    }

    pub fn parser(
        mut self,
        lines: &[Line],
        options: &Options,
        layout: &mut Layout,
    ) -> Result<impl Parse + use<>, Problem> {
        let sample = self.sample(lines);
        let mut rule = Rule::choose(&sample, options, layout)?;
        rule.escaped = true;
        let mut keys = rule.column(Role::Key).into_iter().flat_map(|key| sample.values(key));
        if self.format() == Format::Squid && keys.any(|url| url.ends_with(b"?")) {
            let note = "Squid cut the queries off its URLs, so different pages are one key; \
                        `strip_query_terms off` logs them";
            layout.notes.push(note.into());
        }
        layout.is_proxy_log = self.format() == Format::AccessLog && proxy::is_its_log(lines);
        let sets_aside = layout.is_proxy_log && !options.all_rows;
        // HAProxy's host may be in the word after its field.
        let past = 1 + usize::from(self.format() == Format::Haproxy);
        let count = rule.columns().map(|column| column + past).fold(self.end(), usize::max);
        Ok(move |line: &[u8], details: &mut Details| -> Result<Row, String> {
            self.split(line, count, false);
            self.start = self.usual_start;
            let words = self.words.get(self.start..).unwrap_or_default();
            if self.shape.fits(line, words) || self.search(line) {
                match rule.apply(|column| self.field(line, column), details)? {
                    Row::Request(_) if sets_aside && proxy::is_uncacheable(line) => {
                        Ok(details.leave_out(Tally::UNCACHEABLE))
                    }
                    row => Ok(row),
                }
            } else if self.is_message(line) {
                Ok(details.leave_out(b""))
            } else {
                Err(format!(
                    "{} is not an entry of the format {}, which has `{}` (--log-format takes \
                     another layout)",
                    excerpt(line),
                    self.format(),
                    self.shape.text.replace('?', "")
                ))
            }
        })
    }
}

/// Whether the field after an access log's status is the size, and not a duration, Envoy's flags
/// or the size of the request.
fn is_size(sample: &Sample, column: usize) -> bool {
    let is_whole = |column| sample.most(column, |value| number(value).is_some());
    let follows_the_key = |size: usize| {
        let rows: Vec<_> = sample.cells(column - 2).zip(sample.cells(size)).collect();
        let (mut requests, mut pairs) = (HashSet::new(), HashSet::new());
        let repeats = rows.iter().filter(|row| !requests.insert(row.0)).count();
        let alike = rows.iter().filter(|&row| !pairs.insert(row)).count();
        // With several hosts, one path has several sizes.
        sample.varies(size) && alike * 3 > repeats
    };
    let total = |column| sample.values(column).filter_map(number).map(u128::from).sum::<u128>();
    match (is_whole(column), is_whole(column + 1)) {
        (true, true) => {
            !follows_the_key(column + 1)
                || total(column + 1) <= total(column) * (1 + u128::from(follows_the_key(column)))
        }
        (false, next) => !next && sample.values(column).next().is_none(),
        (true, false) => true,
    }
}

/// Names the words before the shape that are known by their place, so that none is mistaken for
/// the host: syslog's prefix, and `vhost client ident user` before an access log's time.
fn name_the_start(sample: &mut Sample, start: usize, format: Format) {
    let tag = (0..start).rfind(|&column| sample.most(column, |word| word.ends_with(b":")));
    let first = tag.map_or(0, |tag| tag + 1);
    (0..first).for_each(|column| sample.name(column, "syslog"));
    let is_time = |word: &[u8]| {
        word.len() > 11
            && word[0].is_ascii_digit()
            && word[10..].contains(&b':')
            && !is_address(word)
            && !may_be_host(word)
    };
    let time = (first..=start).rfind(|&column| sample.most(column, is_time));
    let Some(client) = time.and_then(|time| time.checked_sub(3)).filter(|&it| it >= first) else {
        return;
    };
    if format != Format::AccessLog || sample.most(client + 1, is_address) {
        return;
    }
    sample.name(client, "client");
    sample.name(client + 2, "user");
    if client == first + 1 && sample.most(first, may_be_host) {
        sample.name(first, "vhost");
    }
}
