//! The work of many callers that wait for one key, when no load has anything to share with them.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use futures_lite::future::yield_now;

use crate::support::*;

const TASKS: usize = 1000;

type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

/// Wakes a task by putting its number in the queue of those that are ready.
struct Alarm(usize, Arc<Mutex<VecDeque<usize>>>);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push_back(self.0);
    }
}

/// Runs tasks to their end, and counts their polls. A task that `is_cancelled` is dropped when it is first woken.
fn polls<'a>(task: impl Fn(usize) -> Task<'a>, is_cancelled: fn(usize) -> bool) -> usize {
    let ready = Arc::new(Mutex::new(VecDeque::from_iter(0..TASKS)));
    let (mut tasks, mut polls) = (Vec::from_iter((0..TASKS).map(task).map(Some)), 0);
    while let Some(number) = { ready.lock().unwrap().pop_front() } {
        let waker = Waker::from(Arc::new(Alarm(number, Arc::clone(&ready))));
        polls += 1;
        let ends = |task: &mut Task| {
            polls > TASKS && is_cancelled(number)
                || task.as_mut().poll(&mut Context::from_waker(&waker)).is_ready()
        };
        tasks[number].take_if(ends);
    }
    assert!(tasks.iter().all(Option::is_none), "a task was never woken");
    polls
}

async fn slow<T>(result: T) -> T {
    yield_now().await;
    result
}

#[test]
fn loaders_that_fail_and_updates_take_linear_work() {
    let cancellations: [fn(usize) -> bool; 2] = [|_| false, |number| number % 3 == 1];
    for is_cancelled in cancellations {
        let cache: &Numbers = &builder(10).build().unwrap();
        let fail = || async { _ = cache.try_get_or_insert_with_async(1, slow(Err(()))).await };
        let update =
            || async { _ = cache.update_async(2, |old| slow(Some(old.unwrap_or(0) + 1))).await };
        let nothing = || async { _ = cache.update_async(1, |_| slow(None)).await };
        let give_up = || async { drop(slow(cache.entry_async(1).await).await) };
        let bulk = || async {
            _ = cache.try_get_or_insert_many_async([1, 3, 4], |_| slow(Err::<[_; 0], ()>(()))).await
        };
        let mixed = |number| -> Task {
            match number % 4 {
                0 => Box::pin(fail()),
                1 => Box::pin(nothing()),
                2 => Box::pin(give_up()),
                _ => Box::pin(bulk()),
            }
        };
        let counts = [
            polls(|_| Box::pin(fail()), is_cancelled),
            polls(|_| Box::pin(update()), is_cancelled),
            polls(|_| Box::pin(give_up()), is_cancelled),
            polls(|_| Box::pin(bulk()), is_cancelled),
            polls(mixed, is_cancelled),
        ];
        assert!(counts.iter().all(|&polls| polls <= 4 * TASKS), "{counts:?}");
        assert_eq!(cache.get(&2), Some((0..TASKS).filter(|&it| !is_cancelled(it)).count() as u64));
        cache.check_invariants();
    }
}
