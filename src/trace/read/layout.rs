//! What was detected about a trace.

/// How a trace is being read.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Layout {
    /// `gzip`, `zstd` or `xz`.
    pub compression: Option<&'static str>,
    /// The encoding that the text is converted from, if it is not read as it stands.
    pub encoding: Option<&'static str>,
    /// The character between columns.
    pub delimiter: Option<char>,
    /// The line that names the columns.
    pub header_line: Option<u64>,
    /// The first line that may hold a request. Above it are the title and the header.
    pub first_line: u64,
    /// The names of the columns or JSON fields.
    pub columns: Vec<String>,
    /// The name or number of the key's column.
    pub key_column: Option<String>,
    /// The name or number of the size's column, if sizes are read.
    pub size_column: Option<String>,
    /// All that the key is made of, in words.
    pub key: Option<String>,
    /// The name or number of the column that tells reads from other rows.
    pub method_column: Option<String>,
    /// The name of the column that says how many requests a row stands for.
    pub count_column: Option<String>,
    /// The name or number of the time's column.
    pub time_column: Option<String>,
    /// Whether it is the extended log of `checache-proxy`.
    pub is_proxy_log: bool,
    /// What a user should know of this reading, each with the remedy.
    pub notes: Vec<String>,
}
