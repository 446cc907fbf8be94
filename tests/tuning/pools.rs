//! Where a pool's room goes.

use checache::{Builder, Cache, Objective, Pool};

use crate::{request, zipf};

fn member(pool: &Pool, seed: u64) -> Builder<u64, u64> {
    Cache::builder().seed(seed).shards(4).pool(pool)
}

/// Gives each cache its keys, in 200 rounds. Returns the hit ratio, in points.
pub fn interleave(caches: &[Cache<u64, u64>], keys: &[Vec<u64>]) -> f64 {
    let mut hits = 0;
    for round in 0..200 {
        for (cache, keys) in caches.iter().zip(keys) {
            let part = &keys[keys.len() * round / 200..keys.len() * (round + 1) / 200];
            hits += part.iter().filter(|&&key| request(cache, key)).count();
        }
    }
    100.0 * hits as f64 / keys.iter().map(Vec::len).sum::<usize>() as f64
}

pub fn split(rooms: &[u64], keys: &[Vec<u64>]) -> f64 {
    let alone =
        |(seed, &room)| Cache::builder().seed(seed).shards(4).capacity(room).build().unwrap();
    interleave(&Vec::from_iter((0..).zip(rooms).map(alone)), keys)
}

pub fn pooled(capacity: u64, keys: &[Vec<u64>]) -> f64 {
    let pool = Pool::new(capacity);
    let members = (0..keys.len() as u64).map(|seed| member(&pool, seed).build().unwrap());
    interleave(&Vec::from_iter(members), keys)
}

#[test]
fn members_with_the_same_traffic_lose_next_to_nothing() {
    for (exponent, hyper) in [(0.8, 1.0), (1.0, 10.0)] {
        let keys = vec![Vec::from_iter(zipf(exponent, 50_000, hyper).take(120_000)); 4];
        let (even, pooled) = (split(&[1500; 4], &keys), pooled(6000, &keys));
        println!("{even:.2} split evenly, {pooled:.2} in a pool");
        assert!(pooled >= even - 0.3);
    }
}

#[test]
fn room_follows_a_swap_within_ten_turnovers() {
    type Keys = Box<dyn Iterator<Item = u64>>;
    let cases: [fn() -> [Keys; 2]; 3] = [
        || [Box::new(zipf(0.7, 20_000, 1.0)), Box::new(zipf(1.0, 300, 1.0))],
        || [Box::new(zipf(0.8, 20_000, 1.0)), Box::new(1_000_000..)],
        || [Box::new((0..6000).cycle()), Box::new(zipf(1.4, 20_000, 1.0))],
    ];
    for case in cases {
        let (pool, mut traffic) = (Pool::new(4000), case());
        let caches = [0, 1].map(|seed| member(&pool, seed).build().unwrap());
        for (hungry, turnovers) in [(0, 30), (1, 10), (0, 10)] {
            let mut misses = 0;
            while misses < turnovers * 4000 {
                for (at, keys) in [hungry, 1 - hungry].into_iter().zip(&mut traffic) {
                    misses += u32::from(!request(&caches[at], keys.next().unwrap()));
                }
            }
            println!("{pool}");
            assert!(caches[hungry].len() > 3000);
        }
    }
}

#[test]
fn a_busy_member_and_a_slow_miss_outbid_the_others() {
    let keys = Vec::from_iter(zipf(0.8, 50_000, 1.0).take(150_000));
    let pool = Pool::new(4000);
    let caches = [0, 1].map(|seed| member(&pool, seed).build().unwrap());
    interleave(&caches, &[keys.clone(), keys[..15_000].to_vec()]);
    assert!(caches[0].len() > 3000, "{pool}");

    let pool = Pool::new(4000);
    let caches = [1.0, 20.0].map(|cost| member(&pool, 1).cost(move |_, _| cost).build().unwrap());
    interleave(&caches, &[keys.clone(), keys]);
    assert!(caches[1].len() > 3000, "{pool}");
}

#[test]
fn light_entries_save_more_requests_and_heavy_ones_as_many_bytes() {
    let keys = vec![Vec::from_iter(zipf(0.7, 3000, 1.0).take(100_000)); 2];
    let [by_requests, by_bytes] = [Objective::Requests, Objective::Bytes].map(|objective| {
        let pool = Pool::new(12_000);
        let build = |size| member(&pool, 1).objective(objective).weigher(move |_, _| size).build();
        let caches = [1, 10].map(|size| build(size).unwrap());
        interleave(&caches, &keys);
        caches[0].len()
    });
    assert!(by_requests > 2600 && by_bytes < 2000, "{by_requests} and {by_bytes}");
}
