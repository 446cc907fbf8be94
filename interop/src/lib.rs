//! Tests of checache with crates that it does not depend on: axum, reqwest, OpenTelemetry's SDK and
//! the attribute of `cached`. `.ci/interop` runs them.

/// Runs the examples on the pages of the manual that need those crates.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../docs/adapters.md")]
    struct Adapters;
    #[doc = include_str!("../../docs/metrics.md")]
    struct Metrics;
}
