//! Failures that an operator must act on. Each is logged when it begins, and not for each request.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A failure that has stayed away this long is news again.
const QUIET: Duration = Duration::from_secs(60);

pub static ORIGIN: Alarm = Alarm::new();
pub static RESOLVER: Alarm = Alarm::new();
pub static STORE_READ: Alarm = Alarm::new();
pub static STORE_WRITE: Alarm = Alarm::new();
pub static ACCESS_LOG: Alarm = Alarm::new();
pub static CONNECTIONS: Alarm = Alarm::new();

/// When one kind of failure last happened.
pub struct Alarm(Mutex<Option<Instant>>);

impl Alarm {
    const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn is_raised(&self) -> bool {
        self.0.lock().is_some_and(|last| last.elapsed() <= QUIET)
    }

    pub fn raise(&self, message: impl Display) {
        let last = self.0.lock().replace(Instant::now());
        match last.is_none_or(|last| last.elapsed() > QUIET) {
            true => warn(message),
            false => log::warn!("{}", one_line(message)),
        }
    }
}

/// Unlike `eprintln!`, it survives a terminal that has hung up.
pub fn warn(message: impl Display) {
    _ = writeln!(io::stderr(), "warning: {}", one_line(message));
}

/// A cause may quote what a client or the origin sent.
fn one_line(message: impl Display) -> String {
    message.to_string().replace(char::is_control, " ")
}
