//! Serves a cache's metrics to Prometheus through OpenTelemetry, with the names that the dashboard
//! expects. The arguments are a port on 127.0.0.1, and how many seconds to run.
//!
//! ```text
//! cargo run --manifest-path interop/Cargo.toml --example opentelemetry -- 9464 60
//! ```

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{env, thread};

use checache::Cache;
use opentelemetry::metrics::MeterProvider;
use opentelemetry_sdk::metrics::{Instrument, SdkMeterProvider, Stream};
use prometheus::{Registry, TextEncoder};

/// The exporter adds `_total` to every counter, and the cache's counters already end in it.
fn without_total(instrument: &Instrument) -> Option<Stream> {
    let name = instrument.name().strip_suffix("_total").filter(|it| it.starts_with("checache_"))?;
    Stream::builder().with_name(name.to_owned()).build().ok()
}

fn main() -> Result<(), Box<dyn Error>> {
    let argument = |at, default: &str| env::args().nth(at).unwrap_or(default.into());
    let port: u16 = argument(1, "9464").parse().map_err(|_| "the first argument is a port")?;
    let seconds = argument(2, "10").parse().map_err(|_| "the second argument is whole seconds")?;

    let registry = Registry::new();
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone()).build()?;
    let provider =
        SdkMeterProvider::builder().with_reader(exporter).with_view(without_total).build();
    let cache = Cache::builder().name("demo").capacity(1000).build()?;
    cache.register_with(&provider.meter("my-service"));

    let listener = TcpListener::bind(("127.0.0.1", port))?;
    println!("Metrics at http://{}/metrics", listener.local_addr()?);
    thread::spawn(move || listener.incoming().flatten().for_each(|it| _ = answer(it, &registry)));
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(seconds) {
        for _ in 0..500 {
            let key = (fastrand::f64().powi(4) * 50_000.0) as u64;
            cache.get_or_insert_with(key, || format!("page {key}"));
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// Stands in for the application's HTTP server: any request gets the metrics.
fn answer(mut client: TcpStream, registry: &Registry) -> io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(1)))?;
    BufReader::new(&client).lines().map_while(Result::ok).find(String::is_empty);
    let page = TextEncoder::new().encode_to_string(&registry.gather()).map_err(io::Error::other)?;
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\nConnection: close";
    write!(client, "{head}\r\nContent-Length: {}\r\n\r\n{page}", page.len())
}
