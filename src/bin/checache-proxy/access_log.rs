//! The access log, in the combined format. Extended, it starts with the host as Apache's
//! `vhost_combined` does, and ends with the cache status, the duration and, for a response that no
//! cache could have served, `cacheable=no`.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use http::header::{HOST, REFERER, USER_AGENT};
use jiff::Timestamp;
use parking_lot::Mutex;
use pingora_proxy::Session;

use super::values::is_host;
use super::{alarm, forwarding};

/// What nginx logs for a client that left before the response.
const CLIENT_LEFT: u16 = 499;

pub struct AccessLog {
    path: PathBuf,
    file: Mutex<File>,
    is_extended: bool,
}

fn open(path: &Path) -> Result<File> {
    let file = match path == Path::new("-") {
        true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        false => File::options().append(true).create(true).open(path),
    };
    file.with_context(|| format!("cannot open --access-log {}", path.display()))
}

impl AccessLog {
    pub fn open(path: PathBuf, is_extended: bool) -> Result<Self> {
        Ok(Self { file: Mutex::new(open(&path)?), path, is_extended })
    }

    /// After an error the old file stays in use.
    pub fn reopen(&self) -> Result<()> {
        open(&self.path).map(|file| *self.file.lock() = file)
    }

    /// One write for each line, so that a crash loses none and tears none.
    pub fn write(&self, session: &Session, label: &str, is_uncacheable: bool, took: Duration) {
        let request = session.req_header();
        let field = |name| escaped(request.headers.get(name).map_or(b"-", |it| it.as_bytes()));
        let mut line = format!(
            "{} - - [{}] \"{} {} {:?}\" {} {} \"{}\" \"{}\"",
            forwarding::client(session).map_or("-".into(), |address| address.to_string()),
            Timestamp::now().strftime("%d/%b/%Y:%H:%M:%S +0000"),
            request.method,
            escaped(request.raw_path()),
            request.version,
            session.response_written().map_or(CLIENT_LEFT, |response| response.status.as_u16()),
            session.body_bytes_sent(),
            field(REFERER),
            field(USER_AGENT),
        );
        if self.is_extended {
            let host = request.headers.get(HOST).filter(|host| is_host(host.as_bytes()));
            let host = escaped(host.map_or(b"-", |it| it.as_bytes())).to_ascii_lowercase();
            line = format!("{host} {line} cache={label} rt={:.3}", took.as_secs_f64());
            line += if is_uncacheable { " cacheable=no" } else { "" };
        }
        line.push('\n');
        if let Err(error) = self.file.lock().write_all(line.as_bytes()) {
            alarm::ACCESS_LOG.raise(format_args!("cannot write the access log: {error}"));
        }
    }
}

/// A client's text can neither end its field nor reach a terminal as a control code.
fn escaped(text: &[u8]) -> String {
    let mut out = String::with_capacity(text.len());
    for &byte in text {
        match byte {
            b'"' | b'\\' | ..b' ' | 0x7f.. => out += &format!("\\x{byte:02X}"),
            _ => out.push(byte.into()),
        }
    }
    out
}
