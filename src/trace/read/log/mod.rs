//! The logs of servers, proxies and load balancers.

pub(super) mod pairs;
mod proxy;
pub(super) mod redis;
pub(super) mod shaped;
mod shapes;
pub(super) mod template;
mod variables;
pub(super) mod w3c;
mod words;
