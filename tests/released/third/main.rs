//! What the third release added, used as its users may: every public item, feature, flag, JSON field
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

mod cache;
#[cfg(feature = "cli")]
mod cli;
mod integrations;
#[cfg(feature = "proxy")]
mod proxy;
#[allow(dead_code, reason = "the first release's tests use the rest")]
#[path = "../support.rs"]
mod support;
