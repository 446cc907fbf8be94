//! What the second release added, used as its users may: every public item, feature, flag, JSON field
//! and metric name.
//!
//! **Do not edit these files to make a change pass.** A failure here is a break for a user.
#![cfg(not(checache_loom))]
#![allow(clippy::type_complexity, reason = "signatures are spelled out in full")]

/// Checks that each function coerces to the pointer type before it.
macro_rules! typed {
    ($($pointer:ty = $($function:expr),+;)*) => { $($(let _: $pointer = $function;)+)* };
}

/// Checks that each type in the brackets meets the bounds after them.
macro_rules! implement {
    ([$($type:ty),+]: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

mod adapters;
mod cache;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "proxy")]
mod proxy;
mod signatures;
#[allow(dead_code, reason = "the first release's tests use the rest")]
#[path = "../support.rs"]
mod support;

#[test]
fn features() {
    let manifest = include_str!("../../../Cargo.toml");
    let table = manifest.split("\n[features]\n").nth(1).unwrap().split("\n[").next().unwrap();
    let table = format!("\n{table}");
    let enables = |feature: &str| {
        let list = table.split(&format!("\n{feature} = [")).nth(1);
        list.unwrap_or_else(|| panic!("no feature {feature}")).split(']').next().unwrap()
    };
    for (feature, implied) in [
        ("serde", "dep:serde"),
        ("cli", "serde"),
        ("proxy", "pingora"),
        ("proxy", "prometheus"),
        ("proxy-example", "proxy"),
        ("http-cache", "dep:http-cache"),
        ("http-cache-test", "http-cache"),
        ("redis", "dep:redis"),
        ("redis-example", "redis"),
    ] {
        assert!(enables(feature).contains(&format!("\"{implied}\"")), "{feature}: {implied}");
    }
}
