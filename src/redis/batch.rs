//! Misses that come together share one `MGET`, which costs both ends less than a `GET` each.
//!
//! No miss waits for company: a batch has those of the tasks that were ready to run. A task of its
//! own sends it, so a caller that is dropped or no longer polled holds up no other. That task only
//! costs time where misses come one by one, so those go straight out. So do all misses to a
//! server that takes no batches: a node of a cluster, or a Redis before 6.2.7.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Instant;

use parking_lot::Mutex;
use redis::{Cmd, Pipeline, Value};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::cached::Cached;
use super::error::Error;
use super::key::Key;
use super::reader::Reader;

type Miss = (Key, oneshot::Sender<Result<Cached, Error>>);

pub(super) struct Batcher {
    reader: Arc<Reader>,
    runtime: Handle,
    waiting: Mutex<Vec<Miss>>,
    /// Each miss that is under way holds a clone.
    under_way: Arc<()>,
    /// Whether the last miss came while no other was under way.
    was_lone: AtomicBool,
}

/// The duty to take the waiting misses. If the runtime drops it, they are let go.
struct Duty(Option<Arc<Batcher>>);

impl Batcher {
    pub(super) fn new(reader: Arc<Reader>) -> Self {
        let (waiting, under_way, was_lone) = Default::default();
        Self { reader, runtime: Handle::current(), waiting, under_way, was_lone }
    }

    /// `asked` is when the caller's call began.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        key: &[u8],
        asked: Instant,
    ) -> Result<Cached, Error> {
        let under_way = Arc::clone(&self.under_way);
        let is_lone = Arc::strong_count(&under_way) == 2;
        if !(self.was_lone.swap(is_lone, Relaxed) && is_lone)
            && self.reader.may_batch(key)
            && let Some(fetched) = self.fetch_with_others(key).await
        {
            return fetched;
        }
        // Boxed, so that a hit does not move this state around.
        Box::pin(self.reader.fetch(key, asked)).await
    }

    /// `None` if the batch has no answer for this key.
    async fn fetch_with_others(self: &Arc<Self>, key: &[u8]) -> Option<Result<Cached, Error>> {
        let (reply, answer) = oneshot::channel();
        let is_first = {
            let mut waiting = self.waiting.lock();
            waiting.push((Key::new(key), reply));
            waiting.len() == 1
        };
        if is_first {
            self.runtime.spawn(Duty(Some(Arc::clone(self))).run());
        }
        answer.await.ok()
    }

    async fn send(&self) {
        let misses = mem::take(&mut *self.waiting.lock());
        let (mut commands, sent) = (Pipeline::with_capacity(1 + misses.len()), Instant::now());
        let is_lone = misses.len() == 1;
        let bytes: usize = misses.iter().map(|(key, _)| key.len()).sum();
        let mut get = Cmd::with_capacity(1 + misses.len(), "MGET".len() + bytes);
        get.arg(if is_lone { "GET" } else { "MGET" });
        misses.iter().for_each(|(key, _)| _ = get.arg(&key[..]));
        commands.add_command(get);
        misses.iter().for_each(|(key, _)| _ = commands.add_command(Cached::command("PTTL", key)));

        let keys = misses.iter().map(|(key, _)| key);
        let mut replies = match self.reader.read_batch(keys, &commands).await {
            Ok(Some(replies)) => replies.into_iter(),
            Ok(None) => return,
            Err(error) => {
                return misses.into_iter().for_each(|(_, to)| _ = to.send(Err(error.clone())));
            }
        };
        let values = match replies.next() {
            Some(value) if is_lone => vec![value],
            Some(Value::Array(values)) => values,
            // One key that is not permitted fails them all.
            _ => return,
        };
        for (((_, to), value), left) in misses.into_iter().zip(values).zip(replies) {
            // `MGET` gives nil for a key of another type too.
            if is_lone || value != Value::Nil || left == Value::Int(-2) {
                let _ = to.send(Cached::parse(&mut [value, left].into_iter(), sent));
            }
        }
    }
}

impl Duty {
    async fn run(mut self) {
        // To the back of the queue. Tokio's own yield would also poll the sockets.
        let mut yielded = false;
        let others_have_run = poll_fn(|context| {
            if mem::replace(&mut yielded, true) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        });
        others_have_run.await;
        if let Some(batcher) = self.0.take() {
            batcher.send().await;
        }
    }
}

impl Drop for Duty {
    fn drop(&mut self) {
        drop(self.0.take().map(|batcher| mem::take(&mut *batcher.waiting.lock())));
    }
}
