//! Seeded traffic that is composed to hurt a cache that tunes itself, and what `auto` makes of it.
//!
//! A mix is a row of phases. Each phase draws its calls from one to four sources: hot sets, keys that return a few
//! times, loops, scans, queues and bursts. A mix may also have overwrites, removals and a time to live. All sizes are
//! drawn as multiples of the capacity.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use ahash::AHashMap;
use checache::{Cache, ManualClock};
use fastrand::Rng;

/// A mix goes on until LRU has stored this many times its capacity.
const TURNOVERS: u64 = 100;
/// A phase in which nearly everything hits ends after this many calls for each key that it was to store.
const CALLS_PER_STORE: u64 = 8;
/// The time between two calls.
const GAP: Duration = Duration::from_micros(50);

#[derive(Clone, Copy)]
enum Call {
    /// A `get`, and an `insert` if that misses.
    Request(u64),
    /// A `get` and then a `remove`.
    Take(u64),
    Write(u64),
    Remove(u64),
}

#[derive(Clone, Copy, Debug)]
enum Source {
    /// Independent requests for this many keys. The larger the skew, the more go to the first few.
    Hot {
        keys: u64,
        skew: f64,
    },
    /// New keys, each requested again this often, about this many calls apart.
    Returning {
        returns: u32,
        gap: u64,
        spread: f64,
    },
    Loop {
        keys: u64,
    },
    Scan,
    /// Keys that are written, and read about this many calls later.
    Queue {
        gap: u64,
        spread: f64,
        removes: bool,
    },
    /// Keys of a large set, each requested this often within a few calls.
    Bursts {
        keys: u64,
        length: u32,
    },
}

/// A number from `low` to `high` whose logarithm is even.
fn between(random: &mut Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(random.f64())
}

impl Source {
    fn draw(random: &mut Rng, capacity: u64) -> Self {
        let (kind, spread, is_heads) = (random.u8(..8), between(random, 0.1, 0.9), random.bool());
        let (skew, length) = (1.0 + 5.0 * random.f64().powi(2), random.u32(2..8));
        let mut size = |low, high| (between(random, low, high) * capacity as f64) as u64 + 1;
        match kind {
            0 | 1 => Self::Hot { keys: size(0.1, 50.0), skew },
            2 | 3 => Self::Returning {
                returns: if is_heads { 1 } else { length / 2 },
                gap: size(0.05, 5.0),
                spread,
            },
            4 => Self::Loop { keys: size(0.1, 5.0) },
            5 => Self::Scan,
            6 => Self::Queue { gap: size(0.1, 4.0), spread, removes: is_heads },
            _ => Self::Bursts { keys: size(1.0, 100.0), length },
        }
    }
}

/// A source, with what it has done so far.
struct Stream {
    source: Source,
    /// Its share of the calls that are not already due, in any unit.
    share: f64,
    first_key: u64,
    calls: u64,
}

/// The calls of a mix.
struct Traffic {
    random: Rng,
    streams: Vec<Stream>,
    /// The chances that a request is an overwrite instead, and a removal.
    chances: [f64; 2],
    now: u64,
    /// Requests that are due at some time: that time, the key, and whether it is then removed.
    due: BinaryHeap<Reverse<(u64, u64, bool)>>,
}

impl Traffic {
    /// Keeps some of the sources, and draws new ones.
    fn start_phase(&mut self, capacity: u64) {
        let random = &mut self.random;
        self.streams.retain(|_| random.u8(..3) == 0);
        for _ in self.streams.len()..random.usize(1..=4) {
            let (source, first_key) = (Source::draw(random, capacity), random.u64(..) >> 1);
            self.streams.push(Stream {
                source,
                share: between(random, 0.1, 1.0),
                first_key,
                calls: 0,
            });
        }
    }

    fn next(&mut self) -> Call {
        let Self { random, streams, due, now, .. } = self;
        *now += 1;
        if let Some(Reverse((_, key, removes))) =
            due.peek().copied().filter(|next| next.0.0 <= *now)
        {
            due.pop();
            return if removes { Call::Take(key) } else { Call::Request(key) };
        }
        let mut left = random.f64() * streams.iter().map(|stream| stream.share).sum::<f64>();
        let chosen = streams.iter().position(|stream| (left -= stream.share, left < 0.0).1);
        let Stream { source, first_key, calls, .. } = &mut streams[chosen.unwrap_or(0)];
        *calls += 1;
        let (new_key, draw) = (*first_key + *calls, random.f64());
        let mut later = |key, times, gap: u64, spread: f64, removes| {
            let mut time = *now;
            for _ in 0..times {
                time += (gap as f64 * (1.0 + spread * (2.0 * random.f64() - 1.0))) as u64;
                due.push(Reverse((time, key, removes)));
            }
            key
        };
        let key = match *source {
            Source::Hot { keys, skew } => *first_key + (draw.powf(skew) * keys as f64) as u64,
            Source::Returning { returns, gap, spread } => {
                later(new_key, returns, gap, spread, false)
            }
            Source::Loop { keys } => *first_key + *calls % keys,
            Source::Scan => new_key,
            Source::Queue { gap, spread, removes } => {
                return Call::Write(later(new_key, 1, gap, spread, removes));
            }
            Source::Bursts { keys, length } => {
                later(*first_key + (draw * draw * keys as f64) as u64, length - 1, 5, 0.9, false)
            }
        };
        match random.f64() {
            draw if draw < self.chances[0] => Call::Write(key),
            draw if 1.0 - draw < self.chances[1] => Call::Remove(key),
            _ => Call::Request(key),
        }
    }
}

/// Exact LRU. An entry that has expired takes no room.
#[derive(Default)]
struct Lru {
    /// By key, the times of its last use and of its last write.
    entries: AHashMap<u64, (u64, u64)>,
    /// Keys with the time of each use, and of each write. An item is stale unless it is its key's last.
    uses: VecDeque<(u64, u64)>,
    writes: VecDeque<(u64, u64)>,
    stores: u64,
    hits: u64,
}

impl Lru {
    fn make(&mut self, call: Call, now: u64, capacity: u64, life: Option<u64>) {
        while let Some((key, time)) =
            self.writes.front().copied().filter(|it| Some(now - it.1) >= life)
        {
            self.writes.pop_front();
            if self.entries.get(&key).is_some_and(|entry| entry.1 == time) {
                self.entries.remove(&key);
            }
        }
        let key = match call {
            Call::Take(key) | Call::Remove(key) => {
                let was_held = self.entries.remove(&key).is_some();
                self.hits += u64::from(was_held && matches!(call, Call::Take(_)));
                return;
            }
            Call::Request(key) | Call::Write(key) => key,
        };
        self.uses.push_back((key, now));
        if let (Call::Request(_), Some(entry)) = (call, self.entries.get_mut(&key)) {
            (entry.0, self.hits) = (now, self.hits + 1);
            return;
        }
        self.stores += u64::from(self.entries.insert(key, (now, now)).is_none());
        self.writes.extend(life.map(|_| (key, now)));
        while self.entries.len() as u64 > capacity {
            let (key, time) = self.uses.pop_front().expect("each entry has a use");
            if self.entries.get(&key).is_some_and(|entry| entry.0 == time) {
                self.entries.remove(&key);
            }
        }
    }
}

/// How a mix went. Ratios are in percent.
pub struct Outcome {
    pub hit_ratio: f64,
    pub lru_hit_ratio: f64,
    /// The predicted hit ratio less the achieved one, over all predicted requests.
    pub prediction_error: f64,
    /// A line for each phase.
    pub story: String,
}

/// Runs the mix of this seed, at a capacity from 50 to `largest`.
pub fn run(seed: u64, largest: u64, policy: &str) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let capacity = between(&mut random, 50.0, largest as f64) as u64;
    let life =
        (random.u8(..4) == 0).then(|| (between(&mut random, 1.0, 50.0) * capacity as f64) as u64);
    let chances = [0.3, 0.1]
        .map(|most| if random.u8(..3) == 0 { between(&mut random, 0.01, most) } else { 0.0 });

    let clock = ManualClock::new();
    let builder = Cache::builder()
        .capacity(capacity)
        .seed(seed)
        .clock(&clock)
        .policy(policy.parse().unwrap());
    let cache = life
        .into_iter()
        .fold(builder, |it, life| it.time_to_live(GAP * life as u32))
        .build()
        .unwrap();
    let mut story =
        format!("capacity {capacity}, life {life:?}, overwrites and removals {chances:.2?}");
    let mut traffic =
        Traffic { random, streams: Vec::new(), chances, now: 0, due: BinaryHeap::new() };
    let mut lru = Lru::default();
    while lru.stores < TURNOVERS * capacity {
        traffic.start_phase(capacity);
        let stores = (between(&mut traffic.random, 5.0, 100.0) * capacity as f64) as u64;
        let (before, lru_hits, last_store) = (cache.stats(), lru.hits, lru.stores + stores);
        for _ in 0..CALLS_PER_STORE * stores {
            let call = traffic.next();
            clock.advance(GAP);
            lru.make(call, traffic.now, capacity, life);
            match call {
                Call::Request(key) => _ = cache.get(&key).ok_or_else(|| cache.insert(key, ())),
                Call::Take(key) => _ = (cache.get(&key), cache.remove(&key)),
                Call::Write(key) => _ = cache.insert(key, ()),
                Call::Remove(key) => _ = cache.remove(&key),
            }
            if lru.stores >= last_store {
                break;
            }
        }
        let after = cache.stats();
        let percent = |hits: f64| 100.0 * hits / (after.requests() - before.requests()) as f64;
        story += &format!(
            "\n  {} requests hit {:.1}%, predicted {:.1}%, LRU {:.1}%; {} switches, to {}; {:.1?}",
            after.requests() - before.requests(),
            percent((after.hits() - before.hits()) as f64),
            percent(after.predicted_hits() - before.predicted_hits()),
            percent((lru.hits - lru_hits) as f64),
            after.switches() - before.switches(),
            after.setting(),
            Vec::from_iter(traffic.streams.iter().map(|stream| (stream.share, stream.source))),
        );
    }
    let stats = cache.stats();
    let percent = |hits: u64| 100.0 * hits as f64 / stats.requests().max(1) as f64;
    let error = stats.predicted_hits() - stats.achieved_hits() as f64;
    let prediction_error = 100.0 * error / stats.predicted_requests().max(1) as f64;
    Outcome {
        hit_ratio: percent(stats.hits()),
        lru_hit_ratio: percent(lru.hits),
        prediction_error,
        story,
    }
}
