//! The rows of a trace that were not requests, and why.

use super::fields::operation::is_word;
use super::text::text;

/// Operations beyond this many are counted together.
const MAX_OPERATIONS: usize = 32;

/// Counts of the rows that gave no request.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    operations: Vec<(Vec<u8>, u64)>,
    further_operations: u64,
    /// Rows with no operation, such as a server's messages and what scanners send.
    no_request: u64,
    pub(super) comments: u64,
    skipped: u64,
    first_skipped: Option<String>,
}

impl Tally {
    /// Stands for the operation of a read that no cache could have served.
    pub(super) const UNCACHEABLE: &[u8] = b"uncacheable";

    /// The reads that were left out because the log says that no cache could have served them.
    pub fn uncacheable(&self) -> u64 {
        self.operations.iter().find(|(name, _)| name == Self::UNCACHEABLE).map_or(0, |it| it.1)
    }

    #[inline]
    pub(super) fn leave_out(&mut self, operation: &[u8], rows: u64) {
        let has_room = self.operations.len() < MAX_OPERATIONS;
        match self.operations.iter_mut().find(|(known, _)| known == operation) {
            Some((_, count)) => *count += rows,
            None if !is_word(operation) => self.no_request += rows,
            None if has_room => self.operations.push((operation.to_vec(), rows)),
            None => self.further_operations += rows,
        }
    }

    pub(super) fn skip(&mut self, line: u64, cause: &str) {
        self.skipped += 1;
        self.first_skipped.get_or_insert_with(|| format!("line {line}: {cause}"));
    }

    /// Adds a file's rows. Its name is needed if it is one of several.
    pub(super) fn add(&mut self, other: &Self, name: Option<&str>) {
        other.operations.iter().for_each(|(operation, rows)| self.leave_out(operation, *rows));
        self.further_operations += other.further_operations;
        self.no_request += other.no_request;
        self.comments += other.comments;
        self.skipped += other.skipped;
        if let (None, Some(first)) = (&self.first_skipped, &other.first_skipped) {
            self.first_skipped =
                Some(name.map_or(first.clone(), |name| format!("in {name}, {first}")));
        }
    }

    /// Sound rows that are not requests, such as writes and comments.
    pub fn ignored(&self) -> u64 {
        self.reasons().iter().map(|(_, rows)| rows).sum()
    }

    /// Whether any row was left out for its method or operation.
    pub fn has_operations(&self) -> bool {
        !self.operations.is_empty()
    }

    /// The ignored rows by their operation or other reason, the commonest first.
    pub fn reasons(&self) -> Vec<(String, u64)> {
        let others = [
            ("other operations", self.further_operations),
            ("with no request", self.no_request),
            ("comment or header", self.comments),
        ];
        let operations =
            self.operations.iter().map(|(name, rows)| (text(name).into_owned(), *rows));
        let others =
            others.into_iter().filter(|it| it.1 > 0).map(|(name, rows)| (name.into(), rows));
        let mut reasons: Vec<_> = operations.chain(others).collect();
        reasons.sort_by_key(|&(_, rows)| std::cmp::Reverse(rows));
        reasons
    }

    /// The reasons in words: `9 POST, 1 HEAD`.
    pub fn in_words(&self) -> String {
        let reasons = self.reasons().into_iter().map(|(reason, rows)| format!("{rows} {reason}"));
        reasons.collect::<Vec<_>>().join(", ")
    }

    /// Bad rows that were skipped, under [`Options::skip_bad_rows`](super::Options::skip_bad_rows).
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// The line and the fault of the first row that was skipped.
    pub fn first_skipped(&self) -> Option<&str> {
        self.first_skipped.as_deref()
    }
}
