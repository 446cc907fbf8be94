//! Requests a second from each trace format, read from memory on one thread.
//!
//! `cargo bench --features cli --bench read`

use std::hint::black_box;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use checache::trace::read::{Options, Reader};

const REQUESTS: u64 = 1_000_000;
/// The fastest run is reported: noise only ever slows one down.
const RUNS: usize = 5;

fn trace(header: &str, row: fn(&mut Vec<u8>, u64, u64) -> io::Result<()>) -> io::Result<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = header.as_bytes().to_vec();
    (0..REQUESTS).try_for_each(|time| row(&mut bytes, time, random.u64(..10_000_000)))?;
    Ok(bytes)
}

fn measure(name: &str, bytes: &[u8]) -> anyhow::Result<()> {
    let mut best = Duration::MAX;
    for _ in 0..RUNS {
        let (start, mut count) = (Instant::now(), 0);
        for request in Reader::new(bytes, "trace", &Options::default())? {
            black_box(request?);
            count += 1;
        }
        best = best.min(start.elapsed());
        anyhow::ensure!(count == REQUESTS, "{name}: read {count} of {REQUESTS} requests");
    }
    let rate = REQUESTS as f64 / best.as_secs_f64() / 1e6;
    Ok(writeln!(io::stdout(), "{name:<16}{rate:6.1} million requests a second")?)
}

fn main() -> anyhow::Result<()> {
    let numbers = trace("", |out, _, key| writeln!(out, "{key}"))?;
    measure("numbers", &numbers)?;
    measure("numbers, zstd", &zstd::encode_all(&numbers[..], 3)?)?;
    measure("URLs", &trace("", |out, _, key| writeln!(out, "/images/{key}/large.jpg?v=3"))?)?;
    let csv = trace("time,key,size\n", |out, time, key| writeln!(out, "{time},{key},512"))?;
    measure("csv", &csv)?;
    let jsonl = trace("", |out, time, key| writeln!(out, r#"{{"time":{time},"key":"k{key}"}}"#))?;
    measure("jsonl", &jsonl)?;
    let log = trace("", |out, _, key| {
        let start = "192.0.2.1 - - [01/Mar/2024:12:00:00 +0000]";
        writeln!(out, r#"{start} "GET /{key} HTTP/1.1" 200 512 "-" "curl/8.5""#)
    })?;
    measure("access-log", &log)?;
    let twitter = trace("", |out, time, key| writeln!(out, "{time},k{key},8,512,1,get,0"))?;
    measure("twitter", &twitter)?;
    measure("lis", &trace("", |out, time, key| writeln!(out, "{key} 1 0 {time}"))?)?;
    let oracle = trace("", |out, time, key| {
        out.write_all(&(time as u32).to_le_bytes())?;
        out.write_all(&key.to_le_bytes())?;
        out.write_all(&512u32.to_le_bytes())?;
        out.write_all(&(-1i64).to_le_bytes())
    })?;
    measure("oracle-general", &oracle)
}
