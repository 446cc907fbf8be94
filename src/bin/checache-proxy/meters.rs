//! The proxy's own metrics, beside those of its cache.

use std::sync::LazyLock;

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};

use super::limits::Limit;

/// The recorder must be installed before the first use.
pub static METERS: LazyLock<Meters> = LazyLock::new(Meters::register);

pub struct Meters {
    /// By `X-Cache`.
    responses: [(&'static str, Counter); 3],
    pub limits: [Counter; Limit::FLAGS.len()],
    pub connections: Gauge,
    pub in_flight_bytes: Gauge,
    pub sent_bytes: Counter,
    pub origin_requests: Counter,
    pub origin_bytes: Counter,
    pub written_bytes: Counter,
    pub read_errors: Counter,
    pub write_errors: Counter,
    pub store_bytes: Gauge,
    pub store_peak_bytes: Gauge,
    pub store_objects: Gauge,
}

impl Meters {
    fn register() -> Self {
        let total = |name: &'static str, help: &'static str| {
            describe_counter!(name, help);
            counter!(name)
        };
        let level = |name: &'static str, help: &'static str| {
            describe_gauge!(name, help);
            gauge!(name)
        };
        describe_counter!("proxy_requests_total", "Responses to clients, by X-Cache.");
        describe_counter!("proxy_store_errors_total", "Damaged objects, and writes that failed.");
        describe_counter!("proxy_limit_hits_total", "Times that a limit was reached, by its flag.");
        let responses = |label: &'static str| {
            (label, counter!("proxy_requests_total", "result" => label.to_lowercase()))
        };
        let errors = |kind: &'static str| counter!("proxy_store_errors_total", "kind" => kind);
        Self {
            responses: ["HIT", "STALE", "MISS"].map(responses),
            limits: Limit::FLAGS.map(|flag| counter!("proxy_limit_hits_total", "limit" => flag)),
            connections: level("proxy_connections", "Clients' open connections."),
            in_flight_bytes: level("proxy_in_flight_bytes", "Bodies held beside the capacity."),
            sent_bytes: total("proxy_sent_bytes_total", "Bytes of bodies sent to clients."),
            origin_requests: total("proxy_origin_requests_total", "Requests sent to the origin."),
            origin_bytes: total("proxy_origin_bytes_total", "Bytes of bodies from the origin."),
            written_bytes: total("proxy_written_bytes_total", "Bytes written to the store."),
            read_errors: errors("read"),
            write_errors: errors("write"),
            store_bytes: level("proxy_store_bytes", "Bodies and headers that have their room."),
            store_peak_bytes: level("proxy_store_peak_bytes", "The most that the store has held."),
            store_objects: level("proxy_store_objects", "Objects that have their room."),
        }
    }

    pub fn count_response(&self, label: &str) {
        self.responses.iter().filter(|(its, _)| *its == label).for_each(|(_, it)| it.increment(1));
    }
}
