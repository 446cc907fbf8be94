//! What is known of the origin's failures, and who still asks it during an outage.
//!
//! A request whose stale copy could stand in for a failure need not wait for that failure. Once an
//! object's validation has failed, one request tries again after each [`PAUSE`], and the others get
//! the stale copy at once. Once the origin fails for many objects in a row, the objects that have
//! not been tried share one such turn. A request with no usable copy always goes to the origin.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http::StatusCode;
use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use pingora_error::{Error, ErrorSource, ErrorType};

use super::meters::METERS;
use super::store::Name;

/// From a failure to the next try. It is also the longest that a recovery goes unnoticed.
const PAUSE: Duration = Duration::from_secs(3);
/// An object's failures in a row that begin its pauses. One quick failure may be a fluke, and a
/// second try costs little. A timeout counts as this many.
const OBJECT_FAILURES: u32 = 2;
/// Failures in a row, with no answer between them, after which the whole origin counts as down.
const ORIGIN_FAILURES: u32 = 5;
/// An object's failures are forgotten once nobody has tried it for this long.
const MEMORY: Duration = Duration::from_secs(60);

/// How the origin failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Failure {
    /// It could not be reached, or TLS with it failed.
    Connect,
    Timeout,
    /// It hung up, or sent what is not HTTP.
    Response,
    /// It answered 500, 502, 503 or 504.
    Status,
}

impl Failure {
    /// The label of each, in the order of the variants.
    const KINDS: [&str; 4] = ["connect", "timeout", "response", "status"];

    pub fn of_status(status: StatusCode) -> Option<Self> {
        matches!(status.as_u16(), 500 | 502..=504).then_some(Self::Status)
    }

    /// An error that HTTP's rules treat as they would this failure.
    pub fn as_error(self) -> Box<Error> {
        let kind = match self {
            Self::Status => ErrorType::HTTPStatus(StatusCode::SERVICE_UNAVAILABLE.as_u16()),
            _ => ErrorType::ConnectError,
        };
        Error::create(kind, ErrorSource::Upstream, None, None)
    }
}

/// Failures in a row, of one object or of the whole origin.
#[derive(Clone, Copy)]
struct Streak {
    length: u32,
    last: Failure,
    next_try: Instant,
}

impl Streak {
    fn new() -> Self {
        Self { length: 0, last: Failure::Timeout, next_try: Instant::now() }
    }

    /// Gives the turn to the caller, if the pause is over.
    fn take_turn(&mut self) -> bool {
        let now = Instant::now();
        let is_over = now >= self.next_try;
        if is_over {
            self.next_try = now + PAUSE;
        }
        is_over
    }
}

/// The validations of one stale object.
struct Record {
    streak: Streak,
    /// How many wait for the origin, and since when it has answered none.
    unanswered: u32,
    silent_since: Instant,
}

impl Record {
    fn new() -> Self {
        Self { streak: Streak::new(), unanswered: 0, silent_since: Instant::now() }
    }
}

struct Records {
    origin: Streak,
    objects: HashMap<Name, Record>,
}

/// What a request with a stale copy is to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Course {
    /// No failure is known that its copy could stand in for.
    Ask,
    /// It has the turn to ask a failing origin.
    Probe,
    ServeStale,
}

pub struct Outage {
    records: Mutex<Records>,
    /// A validation that has had no answer for this long counts as hung.
    patience: Duration,
    failures: [Counter; Failure::KINDS.len()],
    is_up: Gauge,
}

impl Outage {
    pub fn new(patience: Duration) -> Self {
        describe_counter!("proxy_origin_failures_total", "The origin's failures, by kind.");
        describe_gauge!("proxy_origin_up", "0 while the origin fails every request, and else 1.");
        let failures =
            Failure::KINDS.map(|it| counter!("proxy_origin_failures_total", "kind" => it));
        let is_up = gauge!("proxy_origin_up");
        is_up.set(1);
        let records = Records { origin: Streak::new(), objects: HashMap::new() };
        Self { records: Mutex::new(records), patience, failures, is_up }
    }

    /// The kind of the origin's last failure, if it counts as down.
    pub fn cause(&self) -> Option<&'static str> {
        let Streak { length, last, .. } = self.records.lock().origin;
        (length >= ORIGIN_FAILURES).then_some(Failure::KINDS[last as usize])
    }

    /// Decides for a request that has found a stale copy, which may `cover` some failures.
    pub fn course(&self, name: Name, covers: impl Fn(Failure) -> bool) -> Course {
        let Records { origin, objects } = &mut *self.records.lock();
        let (streak, enough, is_being_tried) = match objects.get_mut(&name) {
            Some(record) if self.hangs(record) && covers(Failure::Timeout) => {
                return Course::ServeStale;
            }
            // An object that is broken by itself must not take the turns of the others.
            Some(record) if record.streak.length > 0 => {
                (&mut record.streak, OBJECT_FAILURES, record.unanswered > 0)
            }
            _ => (origin, ORIGIN_FAILURES, false),
        };
        if streak.length < enough || !covers(streak.last) {
            Course::Ask
        } else if !is_being_tried && streak.take_turn() {
            Course::Probe
        } else {
            Course::ServeStale
        }
    }

    fn hangs(&self, record: &Record) -> bool {
        record.unanswered > 0 && record.silent_since.elapsed() > self.patience
    }

    /// Notes that a request leaves for the origin, with the name of its stale copy if it has one.
    pub fn attempt(&'static self, stale: Option<Name>) -> Attempt {
        let began = Instant::now();
        if let Some(name) = stale {
            let objects = &mut self.records.lock().objects;
            let record = objects.entry(name).or_insert_with(Record::new);
            if record.unanswered == 0 {
                record.silent_since = began;
            }
            record.unanswered += 1;
        }
        Attempt { outage: self, stale, began, stage: Stage::Header }
    }

    /// Counts a failure in the series alone.
    pub fn count(&self, failure: Failure) {
        self.failures[failure as usize].increment(1);
    }

    pub fn forget_old_failures(&self) {
        let is_current = |it: &Record| it.unanswered > 0 || it.streak.next_try.elapsed() < MEMORY;
        self.records.lock().objects.retain(|_, record| is_current(record));
    }
}

/// What an [`Attempt`] waits for.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Header,
    Body,
    Nothing,
}

/// One request to the origin. Dropping it before the header has come says nothing of the origin. Dropping it
/// later says that the origin was at work for as long as anyone listened.
pub struct Attempt {
    outage: &'static Outage,
    stale: Option<Name>,
    began: Instant,
    stage: Stage,
}

impl Attempt {
    /// Notes a sound header. The body may still fail, so the failures before it are not yet forgotten.
    pub fn note_header(&mut self) {
        if self.stage == Stage::Header {
            METERS.origin_latency.record(self.began.elapsed());
            self.stop_waiting(true);
            self.stage = Stage::Body;
        }
    }

    /// `None` is an answer that shows the origin at work.
    pub fn end(mut self, failure: Option<Failure>) {
        self.record(failure);
        if self.stage == Stage::Header {
            METERS.origin_latency.record(self.began.elapsed());
            self.stop_waiting(failure.is_none());
        }
        self.stage = Stage::Nothing;
    }

    /// Lengthens or ends the streaks of the origin and of the stale object.
    fn record(&self, failure: Option<Failure>) {
        let now = Instant::now();
        let Records { origin, objects } = &mut *self.outage.records.lock();
        if let Some(last) = failure {
            self.outage.count(last);
            let record = self.stale.map(|name| objects.entry(name).or_insert_with(Record::new));
            let is_first_of_its_object = record.as_ref().is_some_and(|it| it.streak.length == 0);
            if let Some(Record { streak, .. }) = record {
                let weight = if last == Failure::Timeout { OBJECT_FAILURES } else { 1 };
                *streak = Streak {
                    length: streak.length.saturating_add(weight),
                    last,
                    next_try: now + PAUSE,
                };
            }
            (origin.length, origin.last) = (origin.length.saturating_add(1), last);
            // Requests that fail again and again must not put the others' turn off for ever.
            if origin.length == ORIGIN_FAILURES || is_first_of_its_object {
                origin.next_try = now + PAUSE;
            }
        } else {
            origin.length = 0;
            if let Some(record) = self.stale.and_then(|name| objects.get_mut(&name)) {
                record.streak.length = 0;
            }
        }
        self.outage.is_up.set(u8::from(origin.length < ORIGIN_FAILURES));
    }

    /// Takes it off its object's validations that wait for a header.
    fn stop_waiting(&self, is_answered: bool) {
        let Some(name) = self.stale else { return };
        let objects = &mut self.outage.records.lock().objects;
        if let Some(record) = objects.get_mut(&name) {
            record.unanswered -= 1;
            if is_answered {
                record.silent_since = Instant::now();
            }
            if record.unanswered == 0 && record.streak.length == 0 {
                objects.remove(&name);
            }
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        match self.stage {
            Stage::Header => self.stop_waiting(false),
            Stage::Body => self.record(None),
            Stage::Nothing => {}
        }
    }
}
