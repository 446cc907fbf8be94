//! Async calls whose loaders end only when they are told to, so that any call can come in between.
//!
//! The reference does not predict who leads and who waits. It sees what each loader is asked for, and
//! checks that against the rules: a key has one loader, a call waits only for a load, and a value is
//! one that the key had, or was getting, at some time during the call.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use checache::{Cache, Entry as Found};

use super::calls::{Ending, FETCH_LIFE, Form};
use super::{Life, Masked, Reference, Value};

const MOST_FLIGHTS: usize = 8;

type Answer = Result<HashMap<u8, Value>, ()>;
type Job = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What passes between the reference and a call's loader or spawner.
#[derive(Default)]
struct Desk {
    asked: Option<Vec<u8>>,
    answer: Option<Answer>,
    job: Option<Job>,
}

/// A call that is under way, or the job that it has left.
pub struct Flight {
    id: u64,
    form: Form,
    keys: Vec<u8>,
    desk: Arc<Mutex<Desk>>,
    future: Pin<Box<dyn Future<Output = Answer>>>,
    stage: Stage,
    /// What it may return without loading it: a value, an absence or an error.
    allowed: Vec<(u8, Result<Option<Value>, ()>)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Calling,
    Queued,
    Job,
}

/// A key whose loader is running.
pub struct Loading {
    key: u8,
    flight: u64,
    is_refresh: bool,
    is_valid: bool,
    /// Whether another load has taken its key over.
    is_superseded: bool,
    overdue_at: u64,
    /// The flights that may share its result.
    waiters: Vec<u64>,
}

/// A refresh job that will load its key if it is run.
pub struct QueuedJob {
    key: u8,
    flight: u64,
    overdue_at: u64,
}

async fn load(desk: Arc<Mutex<Desk>>, keys: Vec<u8>) -> Answer {
    desk.lock().unwrap().asked = Some(keys);
    poll_fn(|_| desk.lock().unwrap().answer.take().map_or(Poll::Pending, Poll::Ready)).await
}

async fn call(
    cache: Cache<u8, Value, Masked>,
    form: Form,
    keys: Vec<u8>,
    desk: Arc<Mutex<Desk>>,
) -> Answer {
    let (key, loader) = (keys[0], load(Arc::clone(&desk), keys.clone()));
    let optional = async move { Ok(loader.await?.get(&key).copied()) };
    let found = match form {
        Form::Many(_) => {
            return cache.try_get_or_insert_many_async(keys, |it| load(desk, it)).await;
        }
        Form::Optional => cache.try_get_or_insert_optional_async(key, optional).await?,
        Form::Spawning => {
            let spawn = |job| desk.lock().unwrap().job = Some(job);
            cache.try_get_or_insert_spawning_async(key, optional, spawn).await?
        }
        Form::FetchFind => cache.fetch(key).or_try_find_async(optional).await.map_err(drop)?,
        Form::FetchSpawning => {
            let spawn = |job| desk.lock().unwrap().job = Some(job);
            cache.fetch(key).spawner(spawn).or_try_find_async(optional).await.map_err(drop)?
        }
        Form::Plain | Form::Shared | Form::Guard | Form::FetchLoad => {
            let required = async { optional.await?.ok_or(()) };
            Some(match form {
                Form::Plain => cache.try_get_or_insert_with_async(key, required).await?,
                Form::Shared => {
                    cache.try_get_or_insert_shared_async(key, required).await.map_err(drop)?
                }
                Form::FetchLoad => {
                    let fetch = cache.fetch_by_ref(&key).ttl(Duration::from_secs(FETCH_LIFE));
                    fetch.or_try_load_async(required).await.map_err(drop)?
                }
                _ => match cache.entry_async(key).await {
                    Found::Occupied(value) => value,
                    Found::Vacant(guard) => guard.insert(required.await?),
                },
            })
        }
    };
    Ok(found.map(|value| (key, value)).into_iter().collect())
}

impl Flight {
    fn poll(&mut self) -> Poll<Answer> {
        self.future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
    }

    /// `own` is what its loader made of the keys that it was given.
    fn check(&self, answer: &Answer, own: &[(u8, Option<Value>)]) {
        for &key in self.keys.iter().filter(|_| self.stage == Stage::Calling) {
            let got = answer.as_ref().map(|found| found.get(&key).copied()).map_err(drop);
            match own.iter().find(|own| own.0 == key) {
                Some(own) => assert_eq!(got, Ok(own.1), "{:?} of {key}", self.form),
                None => {
                    assert!(self.allowed.contains(&(key, got)), "{:?} of {key}: {got:?}", self.form)
                }
            }
        }
    }
}

impl Reference {
    pub(super) fn is_loading(&self, key: u8) -> bool {
        self.loading.iter().any(|load| load.key == key && !load.is_superseded)
    }

    /// Whether a new caller would wait for the key's load.
    pub(super) fn is_held(&self, key: u8) -> bool {
        self.loading.iter().any(|it| it.key == key && !it.is_superseded && self.now < it.overdue_at)
    }

    pub(super) fn has_overdue_load(&self) -> bool {
        self.loading.iter().any(|load| load.overdue_at <= self.now)
    }

    pub(super) fn is_queued(&self, key: u8) -> bool {
        self.jobs.iter().any(|job| job.key == key && self.now < job.overdue_at)
    }

    pub(super) fn cancel_jobs(&mut self, key: u8) {
        self.jobs.retain(|job| job.key != key);
    }

    /// After a write, those who waited look again.
    pub(super) fn outdate(&mut self, is_hit: impl Fn(u8) -> bool, is_write: bool) {
        self.jobs.retain(|job| !is_hit(job.key));
        for load in self.loading.iter_mut().filter(|load| is_hit(load.key)) {
            load.is_valid = false;
            load.waiters.retain(|_| !is_write);
        }
    }

    pub(super) fn begin(&mut self, form: Form, first: u8) {
        if self.flights.len() == MOST_FLIGHTS {
            return;
        }
        let keys =
            Vec::from_iter(first..first + if let Form::Many(count) = form { count } else { 1 });
        keys.iter().for_each(|&key| _ = self.request(key));
        let is_old =
            |key| form != Form::Guard && self.must_load(key) && self.value_of(key).is_some();
        let old: Vec<u8> = keys.iter().copied().filter(|&key| is_old(key)).collect();
        let waits = keys.iter().any(|&key| self.is_held(key) && self.value_of(key).is_none());
        let (id, desk) = (self.new_value(0).serial, Arc::<Mutex<Desk>>::default());
        let future = Box::pin(call(self.cache.clone(), form, keys.clone(), Arc::clone(&desk)));
        let (stage, allowed) = (Stage::Calling, Vec::new());
        let flight =
            Flight { id, form, keys: keys.clone(), desk: desk.clone(), future, stage, allowed };
        self.advance(flight, true);

        let job = desk.lock().unwrap().job.take();
        assert_eq!(job.is_some(), form.spawns() && !old.is_empty(), "a job");
        if let Some(job) = job {
            assert!(!self.is_held(first), "the caller reloads");
            self.cancel_jobs(first);
            let overdue_at = self.after(self.setup.load_timeout);
            self.jobs.push(QueuedJob { key: first, flight: id, overdue_at });
            let (future, allowed) = (Box::pin(async { Ok((job.await, HashMap::new()).1) }), vec![]);
            self.flights.push(Flight {
                id,
                form,
                keys,
                desk,
                future,
                stage: Stage::Queued,
                allowed,
            });
        } else if !waits {
            assert!(old.iter().all(|&key| self.is_held(key)), "no refresh began");
        }
    }

    /// A waiter may wake the next one only when it is polled itself, so there are as many rounds as flights.
    pub(super) fn poll_flights(&mut self) {
        for rounds_left in (0..=self.flights.len()).rev() {
            for flight in std::mem::take(&mut self.flights) {
                match flight.stage == Stage::Queued
                    || self.loading.iter().any(|it| it.flight == flight.id)
                {
                    true => self.flights.push(flight),
                    false => self.advance(flight, rounds_left == 0),
                }
            }
        }
    }

    /// Polls a flight whose loader has not started, and keeps it if it goes on. Once all `is_settled`, it needs
    /// a reason to wait.
    fn advance(&mut self, mut flight: Flight, is_settled: bool) {
        let held = flight.keys.iter().filter_map(|&key| Some((key, Ok(Some(self.value_of(key)?)))));
        flight.allowed.extend(Vec::from_iter(held));
        let polled = flight.poll();
        self.hear(|_, _, _| false);
        let asked = flight.desk.lock().unwrap().asked.take();
        if let Poll::Ready(answer) = polled {
            return flight.check(&answer, &[]);
        }
        for &key in asked.iter().flatten() {
            assert!(self.must_load(key) && flight.keys.contains(&key), "{key} is loaded in vain");
            let is_refresh = self.value_of(key).is_some();
            self.cancel_jobs(key);
            for overdue in self.loading.iter_mut().filter(|load| load.key == key) {
                (overdue.is_valid, overdue.is_superseded) = (false, true);
                overdue.waiters.clear();
            }
            self.loading.push(Loading {
                key,
                flight: flight.id,
                is_refresh,
                is_valid: true,
                is_superseded: false,
                overdue_at: self.after(self.setup.load_timeout),
                waiters: vec![],
            });
        }
        if asked.is_none() && is_settled {
            let is_had = |key| flight.allowed.iter().any(|it| it.0 == key);
            let is_awaited =
                |load: &Loading| flight.keys.contains(&load.key) && !load.is_superseded;
            assert!(self.loading.iter().any(is_awaited), "it waits for nothing");
            assert!(flight.keys.len() > 1 || !is_had(flight.keys[0]), "it waits with an answer");
            let shared = self.loading.iter_mut().filter(|load| load.is_valid && is_awaited(load));
            shared.for_each(|load| load.waiters.push(flight.id));
        }
        self.flights.push(flight);
    }

    pub(super) fn end(&mut self, which: usize, ending: Ending, weight: u64) {
        let Some(at) = which.checked_rem(self.flights.len()) else { return };
        let mut flight = self.flights.remove(at);
        if flight.stage == Stage::Queued {
            return self.start_job(flight, ending);
        }
        let (own, others) = self.loading.drain(..).partition(|load| load.flight == flight.id);
        let own: Vec<Loading> = (self.loading = others, own).1;
        if ending == Ending::Cancel {
            return;
        } else if own.is_empty() {
            return self.flights.insert(at, flight);
        }

        let bits = if let Ending::Find(bits) = ending { bits } else { 0 };
        let find = |(at, load): (usize, &Loading)| {
            (load.key, (bits >> at & 1 == 1).then(|| self.new_value(weight)))
        };
        let found: Vec<_> = own.iter().enumerate().map(find).collect();
        let needs_value = !flight.form.is_optional() && !matches!(flight.form, Form::Many(_));
        let fails = ending == Ending::Fail || needs_value && found[0].1.is_none();
        let pairs = found.iter().filter_map(|&(key, value)| Some((key, value?)));
        flight.desk.lock().unwrap().answer =
            Some(if fails { Err(()) } else { Ok(pairs.collect()) });
        let Poll::Ready(answer) = flight.poll() else { panic!("it waits after its load") };

        for (load, &(key, value)) in own.iter().zip(&found) {
            for waiter in self.flights.iter_mut().filter(|it| load.waiters.contains(&it.id)) {
                let is_shared = match (fails, value) {
                    (true, _) => flight.form.shares_errors() && waiter.form.shares_errors(),
                    (false, None) => flight.form.is_optional() && waiter.form.is_optional(),
                    (false, Some(_)) => true,
                };
                waiter
                    .allowed
                    .extend(is_shared.then_some((key, if fails { Err(()) } else { Ok(value) })));
            }
        }
        if !fails {
            flight.check(&answer, &found);
            let is_stored = |load: &Loading| load.is_valid && self.now < load.overdue_at;
            let (valid, late): (Vec<_>, Vec<_>) =
                own.iter().zip(found).partition(|it| is_stored(it.0));
            self.refused
                .extend(late.into_iter().filter_map(|(_, (key, value))| Some((key, value?))));
            let life = if flight.form == Form::FetchLoad {
                Life::Chosen(Some(FETCH_LIFE))
            } else {
                Life::Own
            };
            return self.loaded_many(valid.into_iter().map(|(_, result)| result).collect(), life);
        }
        let held: Vec<_> = own
            .iter()
            .map(|it| (it.key, self.value_of(it.key).filter(|_| it.is_refresh)))
            .collect();
        if held.iter().all(|held| held.1.is_some()) {
            flight.check(&answer, &held);
        } else {
            assert!(answer.is_err() || flight.stage == Stage::Job, "a failure gave {answer:?}");
        }
        for load in own.iter().filter(|load| load.is_refresh) {
            if self.live().any(|entry| entry.key == load.key && entry.ages <= self.now) {
                self.set_refresh(load.key, self.after(self.setup.to_refresh));
            }
        }
    }

    fn start_job(&mut self, flight: Flight, ending: Ending) {
        let key = flight.keys[0];
        let is_its_own = self.jobs.iter().any(|job| job.flight == flight.id);
        self.jobs.retain(|job| job.flight != flight.id);
        if ending != Ending::Cancel {
            let must_load = is_its_own && self.value_of(key).is_some() && self.must_load(key);
            let loads = self.loading.len();
            self.advance(Flight { stage: Stage::Job, ..flight }, true);
            assert_eq!(self.loading.len() - loads, usize::from(must_load), "a job's load");
        }
    }

    /// Lets every loader succeed, which must end every call.
    pub(super) fn land(&mut self) {
        for which in 0..4 * MOST_FLIGHTS * MOST_FLIGHTS {
            self.end(which, Ending::Find(!0), 1);
            self.hear(|_, _, _| false);
            self.poll_flights();
        }
        assert!(self.flights.is_empty(), "a call never ends");
        self.compare();
    }
}
