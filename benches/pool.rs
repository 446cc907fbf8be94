//! The speed of a pool's members, over that of caches with the same room and no pool.
//!
//! `cargo bench --bench pool [-- MEMBERS]`

mod common;

use checache::{Cache, Pool};
use common::peers::{Ours, Peer};
use common::race::{Laps, REQUESTS, Runner, race, warm};
use common::{LOADS, zipf};

/// Each cache gets its part of the keys.
fn runner<'a, const MEMBERS: u64>(build: &dyn Fn() -> Ours<u64>) -> Runner<'a, u64> {
    let caches = Vec::from_iter((0..MEMBERS).map(|_| build()));
    Box::new(move |keys| {
        keys.iter().filter(|&key| caches[(key % MEMBERS) as usize].request(key)).count()
    })
}

fn main() {
    // With two members the difference is small beside the noise, and takes many heats to show.
    compare::<2>(40_000, 16);
    compare::<1000>(200, 2);
}

fn compare<const MEMBERS: u64>(room: u64, heats: usize) {
    if std::env::args().filter_map(|it| it.parse::<u64>().ok()).any(|only| only != MEMBERS) {
        return;
    }
    println!("\n{MEMBERS} members with {room} entries each\n");
    println!("| Load | 1 thread | 2 threads |\n|---|--:|--:|");
    for (name, exponent, multiple) in LOADS {
        let keys = zipf(exponent, (multiple * (MEMBERS * room) as f64) as u64, REQUESTS);
        let [one, two] = [1, 2].map(|threads| {
            let mut laps = [Laps::default(), Laps::default()];
            for heat in 0..heats {
                let pool = Pool::new(MEMBERS * room);
                let member = || Cache::builder().pool(&pool).build().expect("valid options");
                let builders: [&dyn Fn() -> Ours<u64>; 2] = [&member, &|| Cache::new(room)];
                // Each kind is first in half the heats, since that decides where its memory lies.
                let order = [heat % 2, 1 - heat % 2];
                let runners = order.map(|kind| runner::<MEMBERS>(builders[kind]));
                runners.iter().for_each(|runner| warm(runner, &keys, threads));
                for (kind, heat) in order.into_iter().zip(race(&runners, &keys, threads)) {
                    laps[kind].extend(heat);
                }
            }
            laps[0].speed_over(&laps[1])
        });
        println!("| {name} | {one:.2} | {two:.2} |");
    }
}
