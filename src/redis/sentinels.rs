//! Which server is the primary, by what the sentinels say.
//!
//! Every sentinel is asked several times a timeout, and at once when it announces a failover. They
//! learn of a failover one after another, so the answer with the highest configuration epoch wins.
//!
//! A primary that was replaced may never learn of it, so its own answers to pings do not show that
//! its copies are fresh. One of two witnesses must also [confirm](Sentinels::confirm) it:
//!
//! - A sentinel that names it, and is in touch with a majority of the sentinels. A failover needs
//!   the votes of a majority, so that sentinel would hear of it.
//! - Its replicas, if all of them still follow it, since a failover promotes one of them. This keeps
//!   the near cache working while the sentinels are down.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::{Client, ConnectionAddr, Pipeline, Value};
use tokio::sync::{Notify, watch};
use tokio::time;

use super::address::host_and_port;
use super::dial;
use super::error::{Error, ErrorKind};
use super::options::{Options, SentinelOptions};

/// The sentinel that leads a failover announces the promotion, and the switch only once it has
/// dealt with every replica. The others announce the switch.
const ANNOUNCEMENTS: [&str; 2] = ["+promoted-slave", "+switch-master"];
/// An answer confirms the primary for half a timeout, in which the next one has time to arrive.
const QUESTIONS_PER_TIMEOUT: u32 = 4;
/// The most time between two questions, or attempts to connect, however long the timeout is.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

type Fields = HashMap<String, String>;

pub(super) struct Sentinels {
    clients: Vec<Client>,
    name: String,
    timeout: Duration,
    heard: watch::Sender<Heard>,
}

struct Heard {
    /// The outcome of the last question to each sentinel. `None` until the first has one.
    outcomes: Vec<Option<Result<Answer, Error>>>,
    /// The answer that is followed. It stays when no sentinel answers any more.
    chosen: Option<Answer>,
}

#[derive(Clone)]
struct Answer {
    /// The primary's host and port.
    primary: (String, u16),
    /// It rises with each failover.
    epoch: u64,
    replicas: usize,
    /// Whether the sentinel and those that answer its pings are a majority.
    has_majority: bool,
    asked: Instant,
}

impl Heard {
    fn answers(&self) -> impl DoubleEndedIterator<Item = &Answer> {
        self.outcomes.iter().flatten().flatten()
    }

    fn errors(&self) -> impl Iterator<Item = &Error> {
        self.outcomes.iter().flatten().filter_map(|outcome| outcome.as_ref().err())
    }

    fn all_were_tried(&self) -> bool {
        self.outcomes.iter().all(Option::is_some)
    }

    /// Takes in one sentinel's outcome, and returns whether the primary has changed.
    fn record(&mut self, sentinel: usize, outcome: Result<Answer, Error>) -> bool {
        self.outcomes[sentinel] = Some(outcome);
        // Among equals the first in the user's list wins, so that the choice does not flap.
        let Some(newest) = self.answers().rev().max_by_key(|it| it.epoch).cloned() else {
            return false;
        };
        let Some(chosen) = &self.chosen else {
            self.chosen = Some(newest);
            return false;
        };
        // A sentinel that is cut off may have missed a failover. An epoch falls for good only when
        // the sentinels are set up afresh, and then they are in touch with each other.
        if newest.epoch < chosen.epoch && !newest.has_majority {
            return false;
        }
        let has_changed = newest.primary != chosen.primary;
        self.chosen = Some(newest);
        has_changed
    }
}

impl Sentinels {
    /// `None` if the options name no sentinels.
    pub(super) fn new(options: &Options) -> Result<Option<Self>, Error> {
        let Some(SentinelOptions { addresses, name }) = options.sentinels.clone() else {
            return Ok(None);
        };
        let clients = addresses?.into_iter().map(dial::client).collect::<Result<Vec<_>, _>>()?;
        if clients.is_empty() {
            return Err(Error::new(ErrorKind::InvalidInput, "the list of sentinels is empty"));
        }
        let heard = watch::Sender::new(Heard { outcomes: vec![None; clients.len()], chosen: None });
        Ok(Some(Self { clients, name, timeout: options.timeout, heard }))
    }

    /// Keeps asking every sentinel, and calls `on_switch` when the primary changes. It never ends.
    pub(super) async fn watch(&self, on_switch: impl Fn()) {
        let on_switch = &on_switch;
        let watch_one = async |(at, client)| {
            let record = |outcome| {
                let mut has_changed = false;
                self.heard.send_modify(|heard| has_changed = heard.record(at, outcome));
                has_changed.then(on_switch);
            };
            loop {
                let Err(error) = self.converse(client, |answer| record(Ok(answer))).await;
                record(Err(error));
                time::sleep(self.pause()).await;
            }
        };
        join_all(self.clients.iter().enumerate().map(watch_one)).await;
    }

    /// The primary's host and port.
    pub(super) async fn primary(&self) -> Result<(String, u16), Error> {
        let mut changes = self.heard.subscribe();
        // At the start, the first answer may be from a sentinel that has missed a failover.
        let is_settled = |it: &Heard| it.all_were_tried() || it.answers().any(|it| it.has_majority);
        let _ = time::timeout(self.pause(), changes.wait_for(is_settled)).await;
        let _ = changes.wait_for(|it| it.all_were_tried() || it.chosen.is_some()).await;

        let heard = self.heard.borrow();
        heard.chosen.as_ref().map(|chosen| chosen.primary.clone()).ok_or_else(|| {
            // An error that waiting will not mend says most.
            let error = heard.errors().min_by_key(|error| error.is_outage());
            let error = error.expect("each sentinel has failed");
            let message = format!("no sentinel names the primary {:?}: {error}", self.name);
            Error::new(error.kind(), message)
        })
    }

    /// A recent time at which `server` had not been replaced, if there is a witness to that.
    /// `replication` gives the server's `INFO replication`.
    pub(super) async fn confirm<F: Future<Output = Option<String>>>(
        &self,
        server: &ConnectionAddr,
        replication: impl FnOnce() -> F,
    ) -> Option<Instant> {
        let (confirmed, replicas) = {
            let (heard, server) = (self.heard.borrow(), host_and_port(server)?);
            let names_it = |answer: &&Answer| (&*answer.primary.0, answer.primary.1) == server;
            let witnesses = heard.answers().filter(names_it).filter(|it| it.has_majority);
            (witnesses.map(|it| it.asked).max(), heard.chosen.as_ref().filter(names_it)?.replicas)
        };
        if let Some(asked) = confirmed.filter(|asked| asked.elapsed() < self.timeout / 2) {
            return Some(asked);
        }
        let asked = Instant::now();
        (followers(&replication().await?) >= replicas).then_some(asked)
    }

    fn pause(&self) -> Duration {
        LONGEST_PAUSE.min(self.timeout / QUESTIONS_PER_TIMEOUT)
    }

    /// Connects to one sentinel, and passes on its answers until something fails.
    async fn converse(
        &self,
        client: &Client,
        on_answer: impl Fn(Answer),
    ) -> Result<Infallible, Error> {
        let news = Arc::new(Notify::new());
        let notify = Arc::clone(&news);
        let mut connection =
            dial::connect(client, self.timeout, move |_| notify.notify_one()).await?;
        on_answer(self.ask(client, &mut connection).await?);
        // For a user who may not subscribe, a failover shows at the next question.
        for channel in ANNOUNCEMENTS {
            let _ = connection.subscribe(channel).await;
        }
        loop {
            let _ = time::timeout(self.pause(), news.notified()).await;
            on_answer(self.ask(client, &mut connection).await?);
        }
    }

    async fn ask(
        &self,
        client: &Client,
        connection: &mut MultiplexedConnection,
    ) -> Result<Answer, Error> {
        // The reply to MASTER has the old address until a failover has ended. It is asked first, so
        // that the address is never older than the epoch.
        let (mut questions, asked) = (Pipeline::new(), Instant::now());
        for question in ["MASTER", "GET-MASTER-ADDR-BY-NAME", "SENTINELS"] {
            questions.cmd("SENTINEL").arg(question).arg(&self.name);
        }
        let replies = connection.send_packed_commands(&questions, 0, questions.len()).await;
        let replies = replies.map_err(|error| dial::failure(client, &error))?;
        let failure = |kind, why: &str| {
            let sentinel = client.get_connection_info().addr();
            Error::new(kind, format_args!("the sentinel at {sentinel} answers {why}"))
        };
        for reply in &replies {
            if let Value::ServerError(error) = reply {
                let (code, words) = (error.code(), error.details().unwrap_or_default());
                let kind = match code {
                    // It does not know the name, or is no sentinel.
                    "ERR" => ErrorKind::InvalidInput,
                    "NOAUTH" | "NOPERM" => ErrorKind::Denied,
                    _ => ErrorKind::Connection,
                };
                return Err(failure(kind, &format!("{code} {words}")));
            }
        }
        self.parse(replies, asked)
            .ok_or_else(|| failure(ErrorKind::Unsupported, "in an unknown form"))
    }

    fn parse(&self, replies: Vec<Value>, asked: Instant) -> Option<Answer> {
        let (fields, primary, others): (Fields, _, Vec<Fields>) =
            redis::from_redis_value(Value::Array(replies)).ok()?;
        let is_in_touch = |other: &&Fields| {
            let is_down =
                |flags: &String| flags.contains("s_down") || flags.contains("disconnected");
            // The field is the age of a ping that is not answered yet, or 0.
            let waited = other.get("last-ping-sent").and_then(|it| it.parse().ok());
            !other.get("flags").is_some_and(is_down)
                && Duration::from_millis(waited.unwrap_or(0)) < self.pause()
        };
        Some(Answer {
            primary,
            epoch: fields.get("config-epoch")?.parse().ok()?,
            replicas: fields.get("num-slaves")?.parse().ok()?,
            has_majority: 2 * (1 + others.iter().filter(is_in_touch).count()) > 1 + others.len(),
            asked,
        })
    }
}

/// The replicas in a primary's `INFO replication` that are not late. Each reports once a second.
fn followers(replication: &str) -> usize {
    let is_on_time = |line: &&str| line.split(',').any(|field| matches!(field, "lag=0" | "lag=1"));
    replication.lines().filter(|line| line.contains("state=online")).filter(is_on_time).count()
}
