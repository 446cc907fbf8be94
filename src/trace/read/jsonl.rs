//! JSON Lines: one object a line, with the key in a field that may be nested.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::error::{Problem, excerpt};
use super::field::{self, text, trim};
use super::lines::Line;
use super::names::{KEY, Role, SIZE};
use super::{Layout, Options, Request, Row};

/// How deep detection looks for fields. It parses a value once for each level above it.
const MAX_DEPTH: usize = 8;
/// More names than this are data, not fields.
const MAX_FIELDS: usize = 4096;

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
    key: Path,
    size: Option<Path>,
}

impl Jsonl {
    /// Finds the fields among those of all the sample, since any one line may lack some.
    pub fn new(sample: &[Line], options: &Options, layout: &mut Layout) -> Result<Self, Problem> {
        let mut paths = BTreeMap::new();
        for line in sample {
            collect_paths(&text(trim(&line.bytes)), &mut Vec::new(), &mut paths);
        }
        let unclear = |cause| Problem::Unclear { line: sample[0].number, cause };
        if paths.is_empty() {
            let cause = object(&text(trim(&sample[0].bytes))).err();
            return Err(unclear(cause.unwrap_or_else(|| "no field holds a key".into())));
        }
        layout.columns = paths.keys().cloned().collect();
        let find = |role: &Role, asked: &Option<String>| {
            let index = role.find(&layout.columns, asked.as_deref()).map_err(unclear)?;
            Ok::<_, Problem>(paths[&layout.columns[index]].clone())
        };
        let key = find(&KEY, &options.key_column)?;
        let size = options.weighted.then(|| find(&SIZE, &options.size_column)).transpose()?;
        layout.key_column = Some(key.join("."));
        layout.size_column = size.as_ref().map(|path| path.join("."));
        Ok(Self { key, size })
    }

    pub fn parse(&self, line: &[u8]) -> Result<Row, String> {
        let line = text(line);
        let object = object(&line)?;
        let key = scalar(&object, &self.key)?;
        let size = match &self.size {
            Some(path) => field::size(trim(scalar(&object, path)?.as_bytes()), false)?,
            None => 1,
        };
        // In JSON a NUL is spelled out on purpose, and is no sign of damage.
        let key = if key.contains('\0') { field::hash(&key) } else { field::key(key.as_bytes())? };
        Ok(Row::Request(Request { key, size }))
    }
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

fn collect_paths(json: &str, above: &mut Path, paths: &mut BTreeMap<String, Path>) {
    for (name, value) in serde_json::from_str::<Object>(json).unwrap_or_default() {
        above.push(name);
        if value.get().starts_with('{') {
            if above.len() < MAX_DEPTH && above.iter().map(String::len).sum::<usize>() < 1024 {
                collect_paths(value.get(), above, paths);
            }
        } else if paths.len() < MAX_FIELDS {
            paths.entry(above.join(".")).or_insert_with(|| above.clone());
        }
        above.pop();
    }
}

/// The text of the string or number at the path.
fn scalar<'a>(object: &Object<'a>, path: &[String]) -> Result<Cow<'a, str>, String> {
    let name = || excerpt(path.join(".").as_bytes());
    let top = path.first().and_then(|name| object.get(name).copied());
    let value = path.iter().skip(1).fold(top, |value, name| {
        serde_json::from_str::<Object>(value?.get()).ok()?.get(name).copied()
    });
    let json = value.ok_or_else(|| format!("the field {} is missing", name()))?.get();
    match json.as_bytes() {
        [b'"', ..] => serde_json::from_str(json)
            .map(Cow::Owned)
            .map_err(|_| format!("the field {} has a broken \\u escape", name())),
        [b'-' | b'0'..=b'9', ..] => Ok(Cow::Borrowed(json)),
        other => {
            Err(format!("the field {} is {}, not a string or a number", name(), excerpt(other)))
        }
    }
}
