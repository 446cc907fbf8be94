//! `checache demo`: a tuned cache beside plain LRU, under traffic that shifts.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use checache::model::{Gaps, ModelError};
use checache::trace::replay::{achieved_between, predicted_between};
use checache::trace::synthetic::{Keys, Pattern};
use checache::{Cache, Policy, Setting};
use parking_lot::Mutex;

use crate::output::percent_or_dash;

const EXAMPLES: &str = "\
Examples:
  checache demo
  checache demo --listen 127.0.0.1:9100 --seconds 600";

const CAPACITY: u64 = 2000;
const CATALOGUE: u64 = 100_000;
const THREADS: u32 = 4;
/// Each thread serves a batch and then pauses, so that changes are slow enough to watch and the
/// machine stays free: 200,000 requests a second in all.
const BATCH: usize = 250;
const BATCH_INTERVAL: Duration = Duration::from_millis(5);
const LINE_INTERVAL: Duration = Duration::from_millis(500);
const LINES_PER_PHASE: u32 = 7;

/// Watch a cache tune itself as its traffic shifts
///
/// Threads send the same requests to a cache with the policy auto and to plain LRU. The traffic is
/// steady, bursty and scanning in turn.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Serve Prometheus metrics at http://ADDR/metrics, such as 127.0.0.1:9100
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// How long to run
    #[arg(long, value_name = "N", default_value = "10")]
    #[arg(allow_negative_numbers = true, value_parser = seconds)]
    seconds: Duration,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|it| !it.is_zero()).ok_or("expected a number of seconds above 0, such as 10")
}

/// The name and the requests of the phase with this number.
fn phase(number: u32) -> Result<(&'static str, Keys), ModelError> {
    let zipf = |exponent, gaps| Pattern::Zipf { exponent, catalogue: CATALOGUE, gaps };
    let (name, pattern) = match number % 3 {
        0 => ("steady", zipf(0.8, Gaps::independent())),
        1 => ("bursty", zipf(0.7, Gaps::hyper(10.0)?)),
        _ => ("scanning", Pattern::Scan { exponent: 1.0, catalogue: CATALOGUE / 10 }),
    };
    Ok((name, pattern.keys(number.into())?))
}

struct Demo {
    tuned: Cache<u64, String>,
    lru: Cache<u64, String>,
    /// One stream for all threads: separate ones would blur each other's bursts.
    requests: Mutex<Keys>,
    over: AtomicBool,
}

impl Demo {
    fn new() -> anyhow::Result<Self> {
        let cache =
            |name, policy| Cache::builder().capacity(CAPACITY).policy(policy).name(name).build();
        Ok(Self {
            tuned: cache("demo", Policy::auto())?,
            lru: cache("demo-lru", Setting::lru().into())?,
            requests: Mutex::new(phase(0)?.1),
            over: AtomicBool::new(false),
        })
    }

    fn serve(&self) {
        while !self.over.load(Relaxed) {
            let start = Instant::now();
            let batch: Vec<_> = self.requests.lock().by_ref().take(BATCH).collect();
            for key in batch {
                for cache in [&self.tuned, &self.lru] {
                    cache.get_or_insert_with(key, || format!("page {key}"));
                }
            }
            thread::sleep(BATCH_INTERVAL.saturating_sub(start.elapsed()));
        }
    }

    /// Prints a line at each interval, and shifts the traffic.
    fn watch(&self, duration: Duration, out: &mut impl Write) -> anyhow::Result<()> {
        let mut line = |[time, traffic, predicted, achieved, lru, setting]: [&str; 6]| {
            writeln!(
                out,
                "{time:>7}  {traffic:<8}  {predicted:>9}  {achieved:>8}  {lru:>9}  {setting}"
            )
        };
        line(["seconds", "traffic", "predicted", "achieved", "plain LRU", "setting"])?;
        let (start, mut traffic) = (Instant::now(), "");
        let (mut tuned, mut lru) = (self.tuned.stats(), self.lru.stats());
        for number in (0..u32::MAX).take_while(|&number| LINE_INTERVAL * number < duration) {
            if number % LINES_PER_PHASE == 0 {
                let requests;
                (traffic, requests) = phase(number / LINES_PER_PHASE)?;
                *self.requests.lock() = requests;
            }
            let time = duration.min(LINE_INTERVAL * (number + 1));
            thread::sleep(time.saturating_sub(start.elapsed()));
            let before = (tuned, lru);
            (tuned, lru) = (self.tuned.stats(), self.lru.stats());
            line([
                &format!("{:.1}", time.as_secs_f64()),
                traffic,
                &percent_or_dash(predicted_between(&before.0, &tuned)),
                &percent_or_dash(achieved_between(&before.0, &tuned)),
                &percent_or_dash(achieved_between(&before.1, &lru)),
                &tuned.setting().to_string(),
            ])?;
        }
        Ok(())
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut out = io::stdout();
    let server = args.listen.map(checache::serve_metrics).transpose()?;
    if let Some(server) = &server {
        writeln!(out, "Metrics at http://{}/metrics", server.local_addr())?;
    }
    let demo = Demo::new()?;
    writeln!(out, "{THREADS} threads send the same requests to two caches of {CAPACITY} entries.")?;
    writeln!(out, "One predicts its hit ratio and tunes itself. The other is plain LRU.\n")?;
    thread::scope(|scope| {
        let started = (0..THREADS).try_for_each(|_| {
            thread::Builder::new().spawn_scoped(scope, || demo.serve()).map(drop)
        });
        let watched = started.map_err(Into::into).and_then(|()| demo.watch(args.seconds, &mut out));
        demo.over.store(true, Relaxed);
        watched
    })?;
    let (tuned, lru) = (demo.tuned.stats(), demo.lru.stats());
    if let Some(steady) = demo.tuned.advice().steady_state() {
        writeln!(
            out,
            "\nIf the measured request rates held, the closed formulas expect:\n{steady}"
        )?;
    }
    Ok(writeln!(
        out,
        "\n{} requests: {} hit with auto and {} with plain LRU. Switches of setting: {}.",
        tuned.requests(),
        percent_or_dash(tuned.hit_ratio()),
        percent_or_dash(lru.hit_ratio()),
        tuned.switches(),
    )?)
}
