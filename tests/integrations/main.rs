//! OpenTelemetry's real SDK, and the real attribute of `cached`.
#![cfg(feature = "integrations-test")]

mod memoize;
mod otel;
#[cfg(feature = "prometheus")]
mod routes;
#[cfg(feature = "prometheus")]
#[path = "../metrics/scrape.rs"]
mod scrape;
