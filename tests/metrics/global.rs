//! The global recorder and the endpoint.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, thread};

use checache::{MetricsError, publish_metrics, serve_metrics};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::scrape::{Scrape, miss, named};

/// Runs the calling test again in a process of its own, where it runs `test`.
fn alone(test: impl FnOnce()) {
    if env::var_os("CHECACHE_TEST_ALONE").is_some() {
        return test();
    }
    let name = thread::current().name().unwrap().to_owned();
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.args(["--exact", &name]).env("CHECACHE_TEST_ALONE", "1").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains(" 1 passed"), "{report}");
}

/// Waits for something that another thread or the clock brings about.
pub fn eventually(holds: impl Fn() -> bool) {
    for _ in 0..3000 {
        if holds() {
            return;
        }
        thread::sleep(Duration::from_millis(20));
    }
    panic!("it never happened");
}

fn send(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn fetch(address: SocketAddr) -> Scrape {
    let response = send(address, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    Scrape::parse(body)
}

#[test]
fn a_scrape_is_up_to_date_after_the_handle_is_dropped() {
    alone(|| {
        let cache = named("served");
        miss(&cache, 3);
        cache.stats();
        let address = serve_metrics(0).unwrap().local_addr();
        assert_eq!(fetch(address).misses("served"), Some(3.0));
        miss(&cache, 1);
        assert_eq!(fetch(address).misses("served"), Some(4.0));
    });
}

#[test]
fn the_applications_histograms_are_served_too() {
    alone(|| {
        let address = serve_metrics(0).unwrap().local_addr();
        metrics::histogram!("own_seconds").record_many(0.5, 1000);
        let scrape = fetch(address);
        assert!(scrape.0.iter().any(|(name, _, n)| name == "own_seconds_count" && *n == 1000.0));
    });
}

#[test]
fn an_idle_cache_reaches_the_applications_own_recorder() {
    alone(|| {
        let handle = PrometheusBuilder::new().install_recorder().unwrap();
        let cache = named("idle");
        miss(&cache, 3);
        eventually(|| Scrape::parse(&handle.render()).misses("idle") == Some(3.0));
    });
}

#[test]
fn an_idle_cache_older_than_the_recorder_needs_one_call() {
    alone(|| {
        let cache = named("older");
        let handle = PrometheusBuilder::new().install_recorder().unwrap();
        publish_metrics();
        miss(&cache, 3);
        eventually(|| Scrape::parse(&handle.render()).misses("older") == Some(3.0));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn no_recorder_means_no_thread() {
    alone(|| {
        let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        let cache = named("unheard");
        miss(&cache, 5000);
        publish_metrics();
        assert_eq!(threads(), before);
    });
}

#[test]
fn a_recorder_of_no_size_is_not_taken_for_none() {
    static TOTAL: std::sync::LazyLock<Arc<AtomicU64>> = std::sync::LazyLock::new(Arc::default);
    struct Summing;
    impl Recorder for Summing {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn register_counter(&self, _: &Key, _: &Metadata) -> Counter {
            Counter::from_arc(TOTAL.clone())
        }
        fn register_gauge(&self, _: &Key, _: &Metadata) -> Gauge {
            Gauge::noop()
        }
        fn register_histogram(&self, _: &Key, _: &Metadata) -> Histogram {
            Histogram::noop()
        }
    }
    alone(|| {
        let cache = named("summed");
        miss(&cache, 3);
        publish_metrics();
        assert!(metrics::set_global_recorder(Summing).is_ok());
        publish_metrics();
        assert_eq!(TOTAL.load(Relaxed), 3);
    });
}

#[test]
fn a_bare_port_binds_loopback() {
    alone(|| {
        for address in ["0", ":0", "127.0.0.1:0", "localhost:0"] {
            assert!(serve_metrics(address).unwrap().local_addr().ip().is_loopback(), "{address}");
        }
    });
}

#[test]
fn a_bad_or_taken_address_is_named_and_installs_nothing() {
    alone(|| {
        for address in ["", "65536", "127.0.0.1", "127.0.0.1:port"] {
            let error = serve_metrics(address).unwrap_err();
            assert!(matches!(error, MetricsError::Address { .. }), "{error}");
            assert!(error.to_string().contains(&format!("`{address}`")), "{error}");
        }
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = taken.local_addr().unwrap();
        let error = serve_metrics(address).unwrap_err();
        assert!(matches!(error, MetricsError::Bind { .. }), "{error}");
        assert!(error.to_string().contains(&address.to_string()), "{error}");

        PrometheusBuilder::new().install_recorder().unwrap();
        assert!(matches!(serve_metrics(0), Err(MetricsError::OtherRecorder)));
    });
}

#[test]
fn shutdown_frees_the_port_and_keeps_the_counts() {
    alone(|| {
        let (cache, server) = (named("again"), serve_metrics(0).unwrap());
        let address = server.local_addr();
        miss(&cache, 2);
        assert_eq!(fetch(address).misses("again"), Some(2.0));
        server.shutdown();
        serve_metrics(address).unwrap();
        assert_eq!(fetch(address).misses("again"), Some(2.0));
    });
}

#[test]
fn bad_requests_and_idle_clients_do_not_stop_a_scrape() {
    alone(|| {
        let (_cache, address) = (named("sturdy"), serve_metrics(0).unwrap().local_addr());
        let long = format!("GET /metrics HTTP/1.1\r\nLong: {}\r\n\r\n", "x".repeat(40_000));
        for (request, status) in [
            ("GET /metrics?name=x HTTP/1.0\r\n\r\n", 200),
            ("GET / HTTP/1.1\r\n\r\n", 404),
            ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
            ("\u{1}not http\r\n\r\n", 400),
            (&long, 400),
        ] {
            assert!(send(address, request).starts_with(&format!("HTTP/1.1 {status} ")), "{status}");
        }
        assert!(send(address, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));

        let _idle: Vec<_> = (0..100).map(|_| TcpStream::connect(address).unwrap()).collect();
        assert_eq!(fetch(address).misses("sturdy"), Some(0.0));
    });
}
