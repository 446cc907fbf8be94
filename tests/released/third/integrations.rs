//! The near cache, OpenTelemetry and `cached`.
