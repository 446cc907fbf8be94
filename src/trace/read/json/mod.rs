//! JSON Lines: one object a line, with the key in a field that may be nested. A key that is an array
//! is a request for each element.

mod pick;
mod scalar;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::value::RawValue;

use super::error::Problem;
use super::field::trim;
use super::fields::{Role, Rule, Sample};
use super::layout::Layout;
use super::lines::{Line, records};
use super::options::Options;
use super::row::{Details, Row};
use super::text::{excerpt, text};
use pick::Wanted;
use scalar::scalar;

/// How deep detection looks for fields. It parses a value once for each level above it.
const MAX_DEPTH: usize = 8;
/// More names than this are data, not fields.
const MAX_FIELDS: usize = 1024;

/// Values stay text, so that integers beyond 64 bits are not rounded into each other.
type Object<'a> = BTreeMap<String, &'a RawValue>;

/// The names that lead to a field.
type Path = Vec<String>;

/// Whether the line starts a JSON object, unlike the keys `{user1}:cart` or `{0B5E-...}`.
pub(super) fn starts_object(line: &[u8]) -> bool {
    matches!(line, [b'{', rest @ ..] if matches!(trim(rest), [b'"', ..]))
}

/// Whether the lines start one JSON value that holds all the requests.
pub(super) fn starts_document(sample: &[Line]) -> bool {
    match sample.first().map(|line| trim(&line.bytes)) {
        Some(b"[" | b"{") => true,
        Some([b'[', rest @ ..]) if starts_object(trim(rest)) => true,
        Some(line @ [b'[', .., b']']) => {
            sample.len() == 1 && serde_json::from_slice::<&RawValue>(line).is_ok()
        }
        _ => false,
    }
}

pub(super) struct Jsonl {
    rule: Rule,
    wanted: Wanted,
    /// Those of the rule's fields.
    names: Vec<String>,
    places: Vec<Range<usize>>,
    /// The values that had escapes, without them.
    decoded: Vec<u8>,
}

impl Jsonl {
    /// Finds the fields among those of all the sample, since any one line may lack some.
    pub fn new(sample: &[Line], options: &Options, layout: &mut Layout) -> Result<Self, Problem> {
        let (mut paths, mut objects, mut arrays) = (BTreeMap::new(), Vec::new(), BTreeMap::new());
        for line in records(sample) {
            let mut values = BTreeMap::new();
            each_field(&text(line), &mut Vec::new(), &mut |path, json| {
                if paths.len() < MAX_FIELDS {
                    paths.entry(path.join(".")).or_insert_with(|| path.to_vec());
                }
                if json.starts_with('[') && arrays.len() < MAX_FIELDS {
                    arrays.entry(path.join(".")).or_insert_with(|| json.to_owned());
                }
                values.insert(
                    path.join("."),
                    scalar(json.as_bytes()).unwrap_or_default().into_owned(),
                );
            });
            objects.extend((!values.is_empty()).then_some(values));
        }
        if paths.is_empty() {
            let cause = object(&text(trim(&sample[0].bytes))).err();
            let cause = cause.unwrap_or_else(|| "no field holds a key".into());
            return Err(Problem::Unclear { line: sample[0].number, cause });
        }
        layout.columns = paths.keys().cloned().collect();
        let row = |mut values: BTreeMap<_, _>| {
            paths.keys().map(|name| values.remove(name).unwrap_or_default()).collect()
        };
        let rows = objects.into_iter().map(row).collect();
        let mut sample = Sample::new(sample[0].number, layout.columns.clone(), rows);
        sample.set_arrays(paths.keys().map(|name| arrays.remove(name)).collect());
        let mut rule = Rule::choose(&sample, options, layout)?;
        let names: Vec<_> = rule.renumber().iter().map(|&it| layout.columns[it].clone()).collect();
        let mut wanted = Wanted::default();
        names.iter().enumerate().for_each(|(slot, name)| wanted.add(&paths[name], slot));
        Ok(Self { rule, wanted, places: vec![0..0; names.len()], names, decoded: Vec::new() })
    }

    #[inline]
    pub fn parse(&mut self, line: &[u8], details: &mut Details) -> Result<Row, String> {
        self.places.fill(0..0);
        if !self.wanted.pick(line, &mut self.places) {
            let not_an_object = || format!("{} is not a JSON object", excerpt(line));
            return Err(object(&text(line)).err().unwrap_or_else(not_an_object));
        }
        let mut values = [&[][..]; Rule::MAX_FIELDS];
        let mut escaped = [const { 0..0 }; Rule::MAX_FIELDS];
        self.decoded.clear();
        for (slot, place) in self.places.iter().enumerate() {
            match scalar(&line[place.clone()]) {
                Some(Cow::Borrowed(value)) => values[slot] = value,
                Some(Cow::Owned(value)) => {
                    escaped[slot] = self.decoded.len()..self.decoded.len() + value.len();
                    self.decoded.extend(value);
                }
                None => {}
            }
        }
        let decoded = &self.decoded;
        let value = |slot: usize| match values[slot] {
            [] => &decoded[escaped[slot].clone()],
            value => value,
        };
        let cause = match self.rule.apply(value, details) {
            Ok(row) => return Ok(row),
            Err(cause) => cause,
        };
        // An array has no value as a scalar, so it has just failed as an empty key.
        let key = self.rule.column(Role::Key).unwrap_or_default();
        match &line[self.places[key].clone()] {
            array @ [b'[', ..] => each_key(&mut self.rule, &self.names[key], array, value, details),
            _ => Err(self.fault(line).unwrap_or(cause)),
        }
    }

    /// What is wrong with the key or the size, if it is no string and no number.
    #[cold]
    fn fault(&self, line: &[u8]) -> Option<String> {
        let mut slots = [Role::Key, Role::Size].into_iter().filter_map(|it| self.rule.column(it));
        let slot = slots.find(|&slot| scalar(&line[self.places[slot].clone()]).is_none())?;
        let name = excerpt(self.names[slot].as_bytes());
        Some(match &line[self.places[slot].clone()] {
            [] => format!("the field {name} is missing"),
            [b'"', ..] => format!("the field {name} has a broken escape"),
            other => format!("the field {name} is {}, not a string or a number", excerpt(other)),
        })
    }
}

/// The requests of a row whose key is `array`. `value` gives the row's other fields.
#[inline(never)]
fn each_key<'a>(
    rule: &mut Rule,
    name: &str,
    array: &[u8],
    value: impl Fn(usize) -> &'a [u8],
    details: &mut Details,
) -> Result<Row, String> {
    let (array, name) = (text(array), || excerpt(name.as_bytes()));
    if rule.column(Role::Size).is_some() {
        return Err(format!(
            "{} is an array, and no field has each key's size: leave out --weighted",
            name()
        ));
    }
    let elements: Vec<&RawValue> = serde_json::from_str(&array).map_err(|_| {
        format!("the field {} is {}, not a JSON array", name(), excerpt(array.as_bytes()))
    })?;
    let key_slot = rule.column(Role::Key);
    details.keys.clear();
    for element in elements {
        let element = element.get().as_bytes();
        let key = scalar(element).ok_or_else(|| {
            format!("the field {} holds {}, not a string or a number", name(), excerpt(element))
        })?;
        match rule.apply(|slot| if Some(slot) == key_slot { &key } else { value(slot) }, details)? {
            Row::Request(request) => details.push_key(request.key),
            Row::Repeated(..) => {
                return Err(format!(
                    "{} is an array, and the row has a count: pass --all-rows",
                    name()
                ));
            }
            left_out => return Ok(left_out),
        }
    }
    Ok(if details.keys.is_empty() { details.leave_out(b"") } else { Row::Several })
}

fn object(json: &str) -> Result<Object<'_>, String> {
    serde_json::from_str(json).map_err(|error| {
        let (shown, column) = (excerpt(json.as_bytes()), error.column());
        if error.is_eof() {
            format!("{shown} is not a whole JSON object")
        } else {
            format!("{shown} is not a JSON object (see byte {})", column.max(1))
        }
    })
}

/// Visits each value that is no object, with the names that lead to it.
fn each_field(json: &str, above: &mut Path, visit: &mut impl FnMut(&[String], &str)) {
    for (name, value) in serde_json::from_str::<Object>(json).unwrap_or_default() {
        above.push(name);
        if !value.get().starts_with('{') {
            visit(above, value.get());
        } else if above.len() < MAX_DEPTH && above.iter().map(String::len).sum::<usize>() < 1024 {
            each_field(value.get(), above, visit);
        }
        above.pop();
    }
}
