//! OpenTelemetry's real SDK, and the real attribute of `cached`.

mod memoize;
mod otel;
mod routes;
#[path = "../../../tests/metrics/scrape.rs"]
mod scrape;
