//! The proxy's own metrics, beside those of its cache.

use std::sync::{LazyLock, OnceLock};

use http::StatusCode;
use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};
use metrics::{describe_counter, describe_gauge, describe_histogram};

/// Their series start at 0, since Prometheus sees no increase in a series' first sample.
const EXPECTED_STATUSES: [u16; 5] = [200, 500, 502, 503, 504];

/// The recorder must be installed before the first use.
pub static METERS: LazyLock<Meters> = LazyLock::new(Meters::register);

pub struct Meters {
    /// By `X-Cache`.
    responses: [(&'static str, Counter); 3],
    /// By status, which has three digits.
    statuses: Box<[OnceLock<Counter>]>,
    pub connections: Gauge,
    pub in_flight_bytes: Gauge,
    pub sent_bytes: Counter,
    pub origin_requests: Counter,
    pub origin_bytes: Counter,
    /// In seconds.
    pub origin_latency: Histogram,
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
        describe_counter!("proxy_responses_total", "Responses to clients, by status.");
        describe_histogram!(
            "proxy_origin_latency_seconds",
            "Waits for the origin's header, or for its failure."
        );
        let responses = |label: &'static str| {
            (label, counter!("proxy_requests_total", "result" => label.to_lowercase()))
        };
        let errors = |kind: &'static str| counter!("proxy_store_errors_total", "kind" => kind);
        let meters = Self {
            responses: ["HIT", "STALE", "MISS"].map(responses),
            statuses: (0..1000).map(|_| OnceLock::new()).collect(),
            origin_latency: histogram!("proxy_origin_latency_seconds"),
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
        };
        EXPECTED_STATUSES.into_iter().for_each(|status| _ = meters.with_status(status));
        meters
    }

    fn with_status(&self, status: u16) -> &Counter {
        let register = || counter!("proxy_responses_total", "status" => status.to_string());
        self.statuses[usize::from(status)].get_or_init(register)
    }

    pub fn count_status(&self, status: StatusCode) {
        self.with_status(status.as_u16()).increment(1);
    }

    pub fn count_response(&self, label: &str) {
        self.responses.iter().filter(|(its, _)| *its == label).for_each(|(_, it)| it.increment(1));
    }
}
