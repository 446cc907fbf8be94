//! Gives the fields of a sample their roles. Where two readings remain, it asks.

use std::collections::HashSet;
use std::time::Duration;

use super::names::{self, ADDRESS, ID, KEY, METHOD, SIZE, TARGET, TIME, VAGUE_TARGET};
use super::rule::{Role, Rule, is_request_line, status};
use super::sample::Sample;
use super::time::Clock;
use super::{hosts, operation};
use crate::trace::read::error::Problem;
use crate::trace::read::field::{is_numeric, is_url, number};
use crate::trace::read::layout::Layout;
use crate::trace::read::options::{Options, Times};
use crate::trace::read::text::excerpt;

type Found = Result<Option<usize>, Problem>;

impl Rule {
    /// The rule for rows like the sample's. It is described in the layout.
    pub fn choose(
        sample: &Sample,
        options: &Options,
        layout: &mut Layout,
    ) -> Result<Self, Problem> {
        let mut choice = Choice { sample, options, notes: Vec::new() };
        let key = choice.key()?;
        let is_line = sample.is_called(key, "requestline")
            || (sample.is_called(key, "request") && sample.share(key, is_request_line) > 0.0)
            || sample.most(key, is_request_line);
        let is_target = is_line || sample.is_called(key, TARGET) || sample.most(key, is_url);
        let mut rule = Self::new(key, options);
        rule.key_is_request_line = is_line;
        if !is_line || options.method_column.is_some() {
            rule.set(Role::Method, choice.method(key)?);
        }
        rule.is_http = is_line || (is_target && rule.column(Role::Method).is_some());
        rule.set(Role::Host, choice.host(key, is_line)?);
        let other = |list| sample.called(list, |column| column != key).first().copied();
        if options.key_column.is_none() {
            let is_path = sample.most(key, is_url) || rule.is_http;
            rule.set(Role::Query, other(names::QUERY).filter(|_| is_target && is_path && !is_line));
            let is_address = sample.is_called(key, ADDRESS) && !options.no_host;
            rule.set(Role::Volume, other(names::VOLUME).filter(|_| is_address));
            let bare = other("offset").filter(|_| sample.is_called(key, names::CONTAINER));
            let offset =
                other(names::OFFSET).or(bare).filter(|&it| !sample.names[it].contains('.'));
            rule.set(Role::Offset, offset.filter(|_| !is_target));
        }
        rule.set(Role::Count, other(names::COUNT).filter(|_| !options.all_rows));
        if options.weighted {
            rule.set(Role::Size, Some(choice.size(key)?));
            let is_status = |column| sample.most(column, |it| status(it).is_some());
            rule.set(Role::Status, sample.called(names::STATUS, is_status).first().copied());
            rule.set(
                Role::KeySize,
                other(names::KEY_SIZE).filter(|_| options.size_column.is_none()),
            );
        }
        if let Some((date, time)) = choice.time(key)? {
            rule.set(Role::Date, date);
            rule.set(Role::Time, Some(time));
            rule.clock = Clock::new(choice.unit(time));
        }
        describe(&rule, sample, layout);
        layout.notes.append(&mut choice.notes);
        Ok(rule)
    }
}

fn describe(rule: &Rule, sample: &Sample, layout: &mut Layout) {
    let joined = |roles: &[Role], label: &dyn Fn(usize) -> String| {
        let labels: Vec<_> = roles.iter().filter_map(|&it| rule.column(it)).map(label).collect();
        (!labels.is_empty()).then(|| labels.join(" + "))
    };
    let labels = |roles: &[Role]| joined(roles, &|column| sample.label(column));
    let in_words = |column| match &sample.names[column] {
        _ if rule.key_is_request_line && rule.column(Role::Key) == Some(column) => {
            let has_host = |line: &[u8]| {
                is_request_line(line)
                    && line.split(|&it| it == b' ').nth(1).is_some_and(|it| !it.starts_with(b"/"))
            };
            if sample.most(column, has_host) {
                "the request's URL"
            } else {
                "the request's path and query"
            }
            .into()
        }
        name if name.is_empty() => format!("field {}", column + 1),
        name => name.clone(),
    };
    layout.key =
        joined(&[Role::Host, Role::Volume, Role::Key, Role::Offset, Role::Query], &in_words);
    layout.key_column = labels(&[Role::Key]);
    layout.size_column = labels(&[Role::Size, Role::KeySize]);
    layout.method_column = labels(&[Role::Method]);
    layout.count_column = labels(&[Role::Count]);
    layout.time_column = labels(&[Role::Date, Role::Time]);
}

struct Choice<'a> {
    sample: &'a Sample,
    options: &'a Options,
    notes: Vec<String>,
}

impl Choice<'_> {
    fn asked(&self, flag: &str, asked: &Option<String>) -> Found {
        asked.as_deref().map(|asked| self.sample.asked(flag, asked)).transpose()
    }

    /// The one field that was found. `guess` goes into the question if there is none.
    fn only(&self, noun: &str, found: &[usize], guess: Option<usize>) -> Result<usize, Problem> {
        let (sample, flag) = (self.sample, format!("--{noun}-column"));
        let example = found.last().copied().or(guess);
        let example =
            example.map_or(String::new(), |it| format!(", such as {}", sample.flag_for(&flag, it)));
        let cause = match *found {
            [column] => return Ok(column),
            [] if sample.names.iter().any(String::is_empty) => {
                format!("no header names the {noun}: pass {flag} NUMBER{example}")
            }
            [] => format!(
                "none of {} is a usual name for the {noun}: pick it with {flag}{example}",
                sample.list(0..sample.width())
            ),
            _ => format!(
                "any of {} could be the {noun}: pick one with {flag}{example}",
                sample.list(found.iter().copied())
            ),
        };
        Err(sample.question(&cause))
    }

    fn key(&mut self) -> Result<usize, Problem> {
        let sample = self.sample;
        match self.asked("--key-column", &self.options.key_column)? {
            Some(key) => return Ok(key),
            None if sample.names == [""] => return Ok(0),
            None => {}
        }
        let certain = sample.called(KEY, |column| !sample.names[column].contains('.'));
        let has_urls = |column| sample.share(column, |it| is_url(it) || is_request_line(it)) > 0.0;
        let is_vague = |column| names::rank(VAGUE_TARGET, &last_part(sample, column)).is_some();
        let targets = sample.called(TARGET, |column| !is_vague(column) || has_urls(column));
        let is_http = targets.iter().any(|&column| sample.share(column, is_request_line) > 0.0)
            || (0..sample.width()).any(|column| sample.most(column, operation::is_http_method));
        if let (&[key], &[url, ..], true) = (&certain[..], &targets[..], is_http)
            && !sample.mentions(key, &["cache"])
            && has_urls(url)
        {
            let (name, flag) = (sample.list([key]), sample.flag_for("--key-column", url));
            self.notes.push(format!("{name} was taken as the key; {flag} takes the URL instead"));
        }
        let mut found = match (certain.is_empty(), targets.is_empty()) {
            (false, _) => certain,
            // In a log of HTTP requests, an `id` is the request's.
            (_, false) if is_http && has_urls(targets[0]) => targets,
            _ => [sample.called(ID, |_| true), targets].concat(),
        };
        if found.is_empty() && !is_http {
            let has_operations = (0..sample.width()).any(|it| sample.most(it, operation::is_known));
            found =
                sample.called(ADDRESS, |it| has_operations || sample.is_called(it, names::OFFSET));
            found.extend((0..sample.width()).filter(|&column| {
                names::names_the_key(last_part(sample, column).as_bytes(), None)
                    && !sample.mentions(column, &["cookie", "header"])
            }));
        }
        let is_array_of_keys = |column| {
            sample.array(column).is_some() && sample.mentions(column, names::IN_ARRAY_OF_KEYS)
        };
        let first = |test: &dyn Fn(usize) -> bool| (0..sample.width()).find(|&it| test(it));
        let guess = || {
            first(&has_urls).or_else(|| first(&is_array_of_keys)).or_else(|| most_like_keys(sample))
        };
        self.only("key", &found, found.is_empty().then(guess).flatten())
    }

    fn sizes(&self) -> Vec<usize> {
        let is_of_response = |column| {
            !self.sample.mentions(column, &["req"])
                || self.sample.mentions(column, &["resp", "sent"])
        };
        self.sample.called(SIZE, is_of_response)
    }

    fn size(&self, key: usize) -> Result<usize, Problem> {
        if let Some(size) = self.asked("--size-column", &self.options.size_column)? {
            return Ok(size);
        }
        // The largest numbers, short of times and statuses.
        let typical = |column| self.sample.values(column).filter_map(number).max();
        let is_status = |value: &[u8]| matches!(value, b"200" | b"206" | b"302" | b"304" | b"404");
        let numbers =
            (0..self.sample.width()).filter(|&it| it != key && !self.sample.most(it, is_status));
        let guess =
            numbers.filter_map(|it| Some((typical(it).filter(|&max| max < 1 << 29)?, it))).max();
        self.only("size", &self.sizes(), guess.map(|(_, column)| column))
    }

    fn method(&mut self, key: usize) -> Found {
        let (sample, options) = (self.sample, self.options);
        let asked = self.asked("--method-column", &options.method_column)?;
        if options.all_rows {
            return Ok(None);
        }
        let is_chosen = |value: &[u8]| {
            options.reads.iter().any(|read| value.eq_ignore_ascii_case(read.as_bytes()))
        };
        let known = |column| sample.share(column, |it| operation::is_known(it) || is_chosen(it));
        let named = |accept: &dyn Fn(usize) -> bool| {
            sample.called(METHOD, |column| column != key && accept(column)).first().copied()
        };
        let by_values = (0..sample.width()).find(|&column| {
            column != key
                && known(column) > 0.9
                && sample.values(column).count() * 2 > sample.cells(column).count()
                && sample.values(column).any(|it| operation::is_unmistakable(it) || is_chosen(it))
        });
        let is_clear = |column| {
            let has_reads = sample.values(column).any(operation::is_read);
            has_reads || known(column) >= 0.5 || sample.cells(column).next().is_none()
        };
        if let Some(column) = asked.or_else(|| named(&is_clear)).or(by_values) {
            return Ok(Some(column));
        }
        match named(&|column| sample.values(column).next().is_some()) {
            Some(column) if !options.reads.is_empty() => return Ok(Some(column)),
            Some(column) => self.notes.push(format!(
                "every row counts, since {} has operations of no known kind, such as {}; --reads \
                 names those that are reads",
                sample.list([column]),
                excerpt(sample.values(column).next().unwrap_or_default()),
            )),
            None if options.reads.is_empty() => {}
            None => return self.only("method", &[], None).map(Some),
        }
        Ok(None)
    }

    fn host(&mut self, key: usize, is_line: bool) -> Found {
        let (sample, options) = (self.sample, self.options);
        let asked = self.asked("--host-column", &options.host_column)?;
        if asked.is_some() || options.no_host {
            return Ok(asked);
        }
        let starts = |value: &[u8], test: fn(&[u8]) -> bool| {
            value.splitn(3, |&byte| byte == b' ').nth(usize::from(is_line)).is_some_and(test)
        };
        let has_paths = sample.values(key).any(|it| starts(it, |it| it.starts_with(b"/")));
        let has_urls = sample.values(key).any(|it| starts(it, is_url));
        if !has_paths && (has_urls || options.key_column.is_some()) {
            return Ok(None);
        }
        match hosts::named(sample, key, &mut self.notes)? {
            None if has_paths => {
                hosts::unnamed(sample, key, self.sizes().first().copied(), &mut self.notes)
            }
            named => Ok(named),
        }
    }

    fn unit(&self, time: usize) -> Option<Duration> {
        // Meta's traces count seconds from a start of their own.
        let is_metas = self.sample.is_called(time, "optime");
        self.options.time_unit.or(is_metas.then_some(Duration::from_secs(1)))
    }

    /// The field of the time, after that of the date if it has its own.
    fn time(&self, key: usize) -> Result<Option<(Option<usize>, usize)>, Problem> {
        let sample = self.sample;
        let reads = |date: Option<usize>, time: usize| {
            let mut clock = Clock::new(self.unit(time));
            let dates = sample.cells(date.unwrap_or(usize::MAX));
            let read =
                dates.zip(sample.cells(time)).filter_map(|(day, time)| clock.read(day, time));
            let count = read.count();
            count * 2 > sample.values(time).count() || sample.cells(time).next().is_none()
        };
        let timed = |time: usize| {
            let date = date_of(sample, time);
            let dates =
                [date.or(time.checked_sub(1).filter(|&it| sample.names[it].is_empty())), None];
            dates.into_iter().find(|&date| reads(date, time)).map(|date| (date, time))
        };
        let asked = self.asked("--time-column", &self.options.time_column)?;
        // An unnamed number could be anything, unless it starts the line.
        let unnamed = (0..sample.width()).filter(|&column| {
            let is_number = |value: &[u8]| {
                number(value.split(|&it| it == b'.').next().unwrap_or(value)).is_some()
            };
            column != key
                && sample.names[column].is_empty()
                && (column == 0 || !sample.most(column, is_number))
        });
        let found = match asked {
            Some(column) => timed(column),
            None => {
                let named = sample.called(TIME, |column| column != key && timed(column).is_some());
                named.into_iter().chain(unnamed).find_map(timed)
            }
        };
        if found.is_some() || (asked.is_none() && self.options.times != Times::Required) {
            return Ok(found);
        }
        let cause = match asked.or(sample.called(TIME, |it| it != key).first().copied()) {
            Some(column)
                if sample.most(column, is_numeric)
                    && sample.share(column, |it| it.contains(&b':')) == 0.0 =>
            {
                format!(
                    "the unit of {} is not known: pass --time-unit s, ms, us or ns",
                    sample.list([column])
                )
            }
            Some(column) => format!(
                "{} is not a time such as 2026-03-01T10:00:00Z or 1772359200: pick another field \
                 with --time-column",
                sample.list([column])
            ),
            None => "--ttl needs times, and no field is known to have them: pick it with \
                     --time-column"
                .into(),
        };
        Err(sample.question(&cause))
    }
}

/// The field with the date that belongs to a time of day. A log may have both in two zones, such as
/// `date` and `time` beside `date-local` and `time-local`, and a mixed pair would be a day off.
fn date_of(sample: &Sample, time: usize) -> Option<usize> {
    let are_twins = |date: usize, time: usize| {
        date != time
            && names::plain(&sample.names[date])
                == names::plain(&sample.names[time]).replace("time", "date")
            && sample.mentions(time, &["time"])
    };
    let is_single = |date| date != time && !(0..sample.width()).any(|other| are_twins(date, other));
    let twin = (0..sample.width()).find(|&date| are_twins(date, time));
    twin.or_else(|| sample.called(names::DATE, is_single).first().copied())
}

/// The field with the most distinct values among those that repeat and are no times.
fn most_like_keys(sample: &Sample) -> Option<usize> {
    let is_time = |value: &[u8]| {
        (is_numeric(value) && value.contains(&b':')) || Clock::new(None).read(b"", value).is_some()
    };
    (0..sample.width()).rev().max_by_key(|&column| {
        let distinct = sample.values(column).collect::<HashSet<_>>().len();
        let length: usize = sample.values(column).map(<[u8]>::len).sum();
        let is_other = sample.most(column, |value| is_time(value) || operation::is_known(value));
        (!is_other, distinct > 1, distinct < sample.values(column).count(), distinct, length)
    })
}

/// The plain name of a field, less the objects that it is in.
fn last_part(sample: &Sample, column: usize) -> String {
    names::plain(sample.names[column].rsplit('.').next().unwrap_or_default())
}
