//! Sizes a pool from the container's memory limit, and shrinks it when memory runs short.
//!
//! `cargo run --release --example container`

#[path = "container/cgroup.rs"]
mod cgroup;

use std::path::Path;
use std::sync::Arc;

use checache::{BuildError, Cache, Pool};
use sysinfo::System;

/// The caches may have this part of the limit, and leave this part of it free.
const CACHES: f64 = 0.4;
const RESERVE: f64 = 0.1;

type Body = Arc<[u8]>;

/// What an entry points to. The pool adds all that the caches take themselves.
fn bytes<K>(_: &K, body: &Body) -> u64 {
    // An `Arc` keeps two counts before its contents.
    (2 * size_of::<usize>() + body.len()) as u64
}

/// The process's limit and the memory that is left under it. With no limit, the machine's.
fn memory(system: &mut System) -> (u64, u64) {
    system.refresh_memory();
    let (limit, free) = cgroup::memory(Path::new("/")).unwrap_or((u64::MAX, u64::MAX));
    (limit.min(system.total_memory()), free.min(system.available_memory()))
}

fn heap(pool: &Pool) -> u64 {
    pool.weight() + pool.own_bytes()
}

/// Call this every few seconds. The pool grows back when the pressure ends.
fn fit(pool: &Pool, (limit, free): (u64, u64)) {
    let affordable = (heap(pool) + free).saturating_sub((RESERVE * limit as f64) as u64);
    pool.set_capacity(affordable.min((CACHES * limit as f64) as u64));
}

fn main() -> Result<(), BuildError> {
    let (pool, (limit, free)) = (Pool::with_memory(0), memory(&mut System::new()));
    fit(&pool, (limit, free));
    let users = Cache::builder().name("users").pool(&pool).weigher(bytes::<u32>).build()?;
    let pages = Cache::builder().name("pages").pool(&pool).weigher(bytes::<u64>).build()?;
    let serve = || {
        for _ in 0..100_000 {
            let rank = (fastrand::f64().powi(3) * 20_000.0) as u32;
            users.get_or_insert_with(rank, || vec![0; 200].into());
            pages.get_or_insert_with(u64::from(rank / 4), || vec![0; 4000].into());
        }
        println!("{} of {} MB:\n{pool}\n", heap(&pool) >> 20, pool.capacity() >> 20);
    };
    serve();

    println!("Now suppose that the rest of the process took 20 MB of the reserve.");
    fit(&pool, (limit, ((RESERVE * limit as f64) as u64).saturating_sub(20 << 20)));
    serve();
    Ok(())
}
