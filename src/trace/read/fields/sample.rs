//! The first rows of a trace as fields, and questions about them.

use super::names::{plain, position, rank, same, spellings};
use crate::trace::read::error::Problem;
use crate::trace::read::text::excerpt;

/// A message lists every field if there are up to this many, and otherwise only the first few.
const ALL_SHOWN: usize = 24;
const FEW_SHOWN: usize = 5;

/// The items between commas, or the first few and the number of the rest.
fn shortened(items: Vec<String>) -> String {
    match items.len() {
        ..=ALL_SHOWN => items.join(", "),
        count => format!("{} and {} more", items[..FEW_SHOWN].join(", "), count - FEW_SHOWN),
    }
}

pub(in crate::trace::read) struct Sample {
    /// The line that a question is about.
    line: u64,
    /// One for each field. It is empty if the field has no name.
    pub(super) names: Vec<String>,
    spellings: Vec<Vec<String>>,
    rows: Vec<Vec<Vec<u8>>>,
    /// By field, the text of its first JSON array. An array is an empty cell in `rows`.
    arrays: Vec<Option<String>>,
}

impl Sample {
    pub fn new(line: u64, names: Vec<String>, rows: Vec<Vec<Vec<u8>>>) -> Self {
        let spellings = names.iter().map(|name| spellings(name)).collect();
        Self { line, names, spellings, rows, arrays: Vec::new() }
    }

    pub fn set_arrays(&mut self, arrays: Vec<Option<String>>) {
        self.arrays = arrays;
    }

    /// The field's first array, if it has one.
    pub(super) fn array(&self, column: usize) -> Option<&[u8]> {
        self.arrays.get(column)?.as_deref().map(str::as_bytes)
    }

    pub fn width(&self) -> usize {
        self.names.len()
    }

    /// Gives a field the name that its place or its values call for.
    pub fn name(&mut self, column: usize, name: &str) {
        if column < self.width() {
            (self.names[column], self.spellings[column]) = (name.into(), spellings(name));
        }
    }

    /// The field's name, or else its number.
    pub(super) fn label(&self, column: usize) -> String {
        match &self.names[column] {
            name if name.is_empty() => (column + 1).to_string(),
            name => name.clone(),
        }
    }

    /// The field in every row.
    pub fn cells(&self, column: usize) -> impl Iterator<Item = &[u8]> + Clone {
        self.rows.iter().map(move |row| row.get(column).map_or(&[][..], Vec::as_slice))
    }

    /// The field in the rows that have a value in it.
    pub fn values(&self, column: usize) -> impl Iterator<Item = &[u8]> + Clone {
        self.cells(column).filter(|cell| !matches!(cell, [] | [b'-']))
    }

    /// The share of the field's values that pass the test, or 0 if it has none.
    pub fn share(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> f64 {
        let passed = self.values(column).filter(|value| test(value)).count();
        passed as f64 / self.values(column).count().max(1) as f64
    }

    pub fn most(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> bool {
        self.share(column, test) > 0.5
    }

    pub fn varies(&self, column: usize) -> bool {
        let mut values = self.values(column);
        values.next().is_some_and(|first| values.any(|value| value != first))
    }

    pub(super) fn is_called(&self, column: usize, list: &str) -> bool {
        self.spellings[column].iter().any(|name| rank(list, name).is_some())
    }

    /// Whether the name has one of these in it.
    pub(super) fn mentions(&self, column: usize, words: &[&str]) -> bool {
        let name = plain(&self.names[column]);
        words.iter().any(|word| name.contains(word))
    }

    /// The accepted fields with the best name of the list. A nested field loses to an outer one.
    pub(super) fn called(&self, list: &str, accept: impl Fn(usize) -> bool) -> Vec<usize> {
        let ranked = (0..self.width()).filter_map(|column| {
            let names = self.spellings[column].iter().enumerate();
            let best = names.filter_map(|(depth, name)| Some((rank(list, name)?, depth))).min()?;
            accept(column).then_some((best, column))
        });
        let ranked: Vec<_> = ranked.collect();
        let best = ranked.iter().map(|&(rank, _)| rank).min();
        ranked.iter().filter(|it| Some(it.0) == best).map(|it| it.1).collect()
    }

    /// The field that a flag gives by name or by number.
    pub fn asked(&self, flag: &str, asked: &str) -> Result<usize, Problem> {
        let matching = |test: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..self.width()).filter(|&column| test(&self.names[column])).collect()
        };
        let found = match (position(asked), matching(&|name| name == asked)) {
            (Some(number), _) if (1..=self.width() as u64).contains(&number) => {
                vec![number as usize - 1]
            }
            (_, exact) if exact.is_empty() => matching(&|name| same(name, asked)),
            (_, exact) => exact,
        };
        let cause = match found[..] {
            [column] => return Ok(column),
            [] if position(asked).is_some() => {
                format!("there is no {flag} {} in columns 1 to {}", asked.trim(), self.width())
            }
            [] => format!("{flag} {} is not among the names", excerpt(asked.as_bytes())),
            _ => format!("several fields have that name: pass {flag} NUMBER"),
        };
        Err(self.question(&cause))
    }

    /// The flag that picks the field, as it is typed.
    pub fn flag_for(&self, flag: &str, column: usize) -> String {
        let name = &self.names[column];
        let is_plain = name.starts_with(|it: char| it.is_ascii_alphabetic())
            && name.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it));
        match is_plain && self.names.iter().filter(|other| *other == name).count() == 1 {
            true => format!("{flag} {name}"),
            false => format!("{flag} {}", column + 1),
        }
    }

    /// The fields by name or number.
    pub(super) fn list(&self, columns: impl IntoIterator<Item = usize>) -> String {
        let shown = |column| match &self.names[column] {
            name if String::is_empty(name) => format!("field {}", column + 1),
            name => excerpt(name.as_bytes()),
        };
        shortened(columns.into_iter().map(shown).collect())
    }

    /// An error that ends in the first row's fields, numbered.
    pub fn question(&self, cause: &str) -> Problem {
        let field = |column: usize| {
            let name = Some(&self.names[column]).filter(|name| !name.is_empty());
            let value = self.array(column).or(self.cells(column).next());
            let parts = name.map(String::as_bytes).into_iter().chain(value).map(excerpt);
            format!("{}: {}", column + 1, parts.collect::<Vec<_>>().join(" = "))
        };
        let fields = shortened((0..self.width()).map(field).collect());
        let cause = format!("{cause}.\nThe fields are {fields}");
        Problem::Unclear { line: self.line, cause }
    }
}
