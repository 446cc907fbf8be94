//! The health checks that are served beside `/metrics`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use checache::MetricsServer;

use super::outage::Outage;

static IS_SERVING: AtomicBool = AtomicBool::new(false);

/// Says whether the proxy takes requests. It does not while it reads its store, or stops.
pub fn set_serving(is_serving: bool) {
    IS_SERVING.store(is_serving, Relaxed);
}

/// The origin has a check of its own: a proxy that is restarted, or taken out of service, for its
/// origin's failure can no longer serve stale copies.
pub fn serve(server: &MetricsServer, outage: &'static Outage) {
    server.add_check("/health", || match IS_SERVING.load(Relaxed) {
        true => Ok("ok\n".into()),
        false => Err("the proxy is starting or stopping\n".into()),
    });
    server.add_check("/health/origin", || match outage.cause() {
        None => Ok("ok\n".into()),
        Some(kind) => Err(format!("the origin is failing: {kind}\n")),
    });
}
