//! Column names: which mean the key or the size, and how a user's spelling finds its column.

use super::error::excerpt;
use super::field::{number, text};

/// What a column is for.
pub(super) struct Role {
    noun: &'static str,
    /// Names that win over any other.
    certain: &'static [&'static str],
    /// Names that win when there is just one of them.
    likely: &'static [&'static str],
}

#[rustfmt::skip]
pub(super) const KEY: Role = Role {
    noun: "key",
    certain: &["key", "keys", "cachekey"],
    likely: &[
        "id", "ids", "objid", "objectid", "object", "objectkey", "itemid", "keyid",
        "url", "urls", "uri", "path", "requesturi", "requesturl", "requestpath",
        "lbn", "lba", "block", "blockid", "blocknumber", "pageid",
    ],
};

#[rustfmt::skip]
pub(super) const SIZE: Role = Role {
    noun: "size",
    certain: &["size", "objsize", "objectsize", "sizebytes"],
    likely: &[
        "bytes", "length", "weight", "valuesize", "responsesize", "contentlength",
        "bodybytessent", "bytessent",
    ],
};

/// A name less its case, spaces and punctuation: `Cache-Key` is `cache_key`.
pub(super) fn plain(name: &str) -> String {
    name.chars().filter(|char| char.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Whether the text reads as a name, and not as a value such as `/path`, `id=7` or `42`.
pub(super) fn is_name(cell: &[u8]) -> bool {
    let cell = text(cell);
    cell.trim_start_matches(['#', ' ', '_', '@', '$']).starts_with(char::is_alphabetic)
        && !cell.contains(['/', '=', '?', '\\', ':'])
}

/// Whether the cell is the name that was asked for or, if none was, a usual name of the key.
pub(super) fn names_the_key(cell: &[u8], asked: Option<&str>) -> bool {
    match asked.filter(|asked| position(asked).is_none()) {
        Some(asked) => same(&text(cell), asked),
        None => {
            let name = plain(&text(cell));
            is_name(cell) && KEY.certain.iter().chain(KEY.likely).any(|&known| known == name)
        }
    }
}

fn same(name: &str, asked: &str) -> bool {
    name == asked || (!plain(asked).is_empty() && plain(name) == plain(asked))
}

/// The column's number, if that is how it was given.
pub(super) fn position(asked: &str) -> Option<u64> {
    number(asked.trim().as_bytes())
}

impl Role {
    pub fn flag(&self) -> String {
        format!("--{}-column", self.noun)
    }

    /// The index of the name that was asked for, or else of the one obvious name.
    /// Of a nested name such as `request.uri`, the last part may be the obvious one.
    pub fn find(&self, names: &[String], asked: Option<&str>) -> Result<usize, String> {
        let matching = |test: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..names.len()).filter(|&index| test(&names[index])).collect()
        };
        let among = |known: &[&str], name: &str| known.contains(&plain(name).as_str());
        let tiers = match asked {
            Some(asked) => [matching(&|name| name == asked), matching(&|name| same(name, asked))],
            None => [
                matching(&|name| among(self.certain, name)),
                matching(&|name| {
                    let last = name.rsplit('.').next().unwrap_or(name);
                    among(self.likely, name)
                        || among(self.likely, last)
                        || among(self.certain, last)
                }),
            ],
        };
        let (noun, flag) = (self.noun, self.flag());
        match (tiers.iter().find(|tier| !tier.is_empty()).map(Vec::as_slice), asked) {
            (Some(&[index]), _) => Ok(index),
            (Some(several), _) => Err(format!(
                "any of {} could be the {noun}: pick one with {flag}",
                list(several.iter().map(|&index| &names[index]))
            )),
            (None, Some(asked)) => Err(format!(
                "{flag} {} is not among the names {}",
                excerpt(asked.as_bytes()),
                list(names.iter())
            )),
            (None, None) => Err(format!(
                "none of {} is a usual name for the {noun}: pick it with {flag}",
                list(names.iter())
            )),
        }
    }
}

fn list<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> String {
    const SHOWN: usize = 30;
    let more = if names.len() > SHOWN { ", ..." } else { "" };
    names.take(SHOWN).map(|name| excerpt(name.as_bytes())).collect::<Vec<_>>().join(", ") + more
}
