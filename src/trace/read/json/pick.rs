//! Picks a few fields out of a JSON object, in one pass and with no allocation.
//!
//! `serde_json` would check and decode all the other fields too, which takes most of the time in
//! a log. This checks the object's structure, and leaves the rest of a skipped value unread.

use std::ops::Range;

use super::scalar::scalar;
use crate::trace::read::scan::{closing_quote, find};
use crate::trace::read::text::text;

/// The labels of an object beyond this many share one place in memory.
const MAX_LABELS: usize = 200;

/// The fields to pick from one object.
#[derive(Default)]
pub(super) struct Wanted {
    fields: Vec<Field>,
    /// Those of the last object. The next one nearly always has the same.
    labels: Vec<Label>,
}

/// The text before a value, such as `, "name":`.
#[derive(Default)]
struct Label {
    text: Vec<u8>,
    /// Its place in `fields`, if it is wanted.
    field: Option<usize>,
}

struct Field {
    name: String,
    /// Where the value's place is noted.
    slot: Option<usize>,
    inside: Wanted,
}

#[inline(always)]
fn skip_blanks(json: &[u8], mut at: usize) -> Option<(usize, u8)> {
    loop {
        match *json.get(at)? {
            b' ' | b'\t' => at += 1,
            byte => return Some((at, byte)),
        }
    }
}

/// The end of the object or array that starts here.
fn skip_nested(json: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0;
    loop {
        match *json.get(at)? {
            b'"' => at = closing_quote(json, at + 1)?,
            b'{' | b'[' => depth += 1,
            _ if depth == 1 => return Some(at + 1),
            _ => depth -= 1,
        }
        at = find(json, at + 1, *b"\"{}[]");
    }
}

impl Wanted {
    pub fn add(&mut self, path: &[String], slot: usize) {
        let Some((name, rest)) = path.split_first() else { return };
        let at = self.fields.iter().position(|field| field.name == *name).unwrap_or_else(|| {
            self.fields.push(Field { name: name.clone(), slot: None, inside: Self::default() });
            self.fields.len() - 1
        });
        match rest {
            [] => self.fields[at].slot = Some(slot),
            _ => self.fields[at].inside.add(rest, slot),
        }
    }

    /// Notes where the wanted values are. It is false unless the line is one whole object.
    #[inline]
    pub fn pick(&mut self, line: &[u8], slots: &mut [Range<usize>]) -> bool {
        line.starts_with(b"{") && self.object(line, 0, slots) == Some(line.len())
    }

    /// Reads the label that starts with the brace or comma at `from`, as the one at `index`.
    fn learn(&mut self, json: &[u8], from: usize, index: usize) -> Option<()> {
        let (open, _) = skip_blanks(json, from + 1).filter(|it| it.1 == b'"')?;
        let close = closing_quote(json, open + 1)?;
        let (colon, _) = skip_blanks(json, close + 1).filter(|it| it.1 == b':')?;
        let name = scalar(&json[open..=close])?;
        let name = text(&name);
        if index == self.labels.len() {
            self.labels.push(Label::default());
        }
        let label = &mut self.labels[index];
        label.field = self.fields.iter().position(|field| field.name == name);
        json[from..=colon].clone_into(&mut label.text);
        Some(())
    }

    /// The end of the object that starts here.
    fn object(&mut self, json: &[u8], mut at: usize, slots: &mut [Range<usize>]) -> Option<usize> {
        if let (close, b'}') = skip_blanks(json, at + 1)? {
            return Some(close + 1);
        }
        let mut index = 0;
        loop {
            if !self.labels.get(index).is_some_and(|label| json[at..].starts_with(&label.text)) {
                self.learn(json, at, index)?;
            }
            let label = &self.labels[index];
            let (start, first) = skip_blanks(json, at + label.text.len())?;
            let mut field = label.field.map(|field| &mut self.fields[field]);
            let end = match (first, &mut field) {
                (b'"', _) => closing_quote(json, start + 1)? + 1,
                (b'{', Some(field)) => field.inside.object(json, start, slots)?,
                (b'{' | b'[', _) => skip_nested(json, start)?,
                // Python writes `NaN` and `Infinity`, which JSON does not have.
                (b'-' | b'0'..=b'9' | b't' | b'f' | b'n' | b'N' | b'I', _) => {
                    find(json, start, *b",} \t\"")
                }
                _ => return None,
            };
            if let Some(slot) = field.and_then(|field| field.slot) {
                slots[slot] = start..end;
            }
            index = MAX_LABELS.min(index + 1);
            at = match skip_blanks(json, end)? {
                (close, b'}') => return Some(close + 1),
                (comma, b',') => comma,
                _ => return None,
            };
        }
    }
}
