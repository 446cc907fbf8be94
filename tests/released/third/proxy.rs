//! The proxy and the Pingora adapter.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use crate::support::fetch;

const PROGRAM: &str = env!("CARGO_BIN_EXE_checache-proxy");
/// Each limit's flag, with its default.
const LIMITS: [(&str, &str); 13] = [
    ("idle-timeout", "60s"),
    ("header-timeout", "10s"),
    ("client-timeout", "60s"),
    ("min-rate", "1KiB"),
    ("connect-timeout", "5s"),
    ("origin-timeout", "60s"),
    ("lock-timeout", "4s"),
    ("max-connections", "4096"),
    ("max-background", "64"),
    ("max-header-size", "64KiB"),
    ("max-request-size", "1GiB"),
    ("max-object-size", "the capacity"),
    ("max-in-flight", "the capacity"),
];

/// The compiler is the check.
#[allow(dead_code)]
fn signatures() {
    use std::time::SystemTime;

    use checache::pingora::{Key, Manager, rules};
    use checache::{Engine, EngineBuilder, Pool};
    use pingora_cache::{CacheEntryKey as Item, RespCacheable};
    use pingora_http::{RequestHeader as Request, ResponseHeader as Response};

    typed! {
        fn(&Manager, &Item, usize) -> bool = Manager::ask;
        fn(&Manager, usize) -> Vec<Item> = Manager::shed;
        fn(&Request, &Response, SystemTime, Option<Duration>) -> RespCacheable =
            rules::cacheable_with_default;
        fn(EngineBuilder<Key>, &Pool) -> EngineBuilder<Key> = EngineBuilder::pool;
        fn(EngineBuilder<Key>, u64) -> EngineBuilder<Key> = EngineBuilder::min_capacity;
        fn(&Engine<Key>) -> Vec<(Key, u64)> = Engine::take_victims;
    }
    #[cfg(feature = "opentelemetry")]
    typed! {
        fn(&Engine<Key>, &opentelemetry::metrics::Meter) = Engine::register_with;
    }
    implement!([Engine<u64>]: Send + Sync + std::panic::UnwindSafe);
}

#[test]
fn an_engine_in_a_pool_hands_over_what_it_loses() {
    let pool = checache::Pool::new(1000);
    let engine = checache::Engine::builder().pool(&pool).min_capacity(10).build().unwrap();
    (0..10_u64).for_each(|key| assert!(engine.request(key, 100).should_store()));
    pool.set_capacity(500);
    assert_eq!((engine.take_victims().len(), engine.weight()), (5, 500));
}

#[test]
fn flags_and_defaults() {
    let help = Command::new(PROGRAM).arg("--help").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    let flags = "upstream-host trust-forwarded access-log-extended default-ttl bypass-path \
                 bypass-cookie ignore-query ignore-no-cache";
    flags.split(' ').for_each(|flag| assert!(help.contains(&format!("--{flag} ")), "no {flag}"));
    for (flag, default) in LIMITS.into_iter().chain([("resolve-every", "10s")]) {
        let text = help.split(&format!("--{flag} <")).nth(1).unwrap_or_else(|| panic!("no {flag}"));
        let found = text.split("[default: ").nth(1).unwrap().split(']').next().unwrap();
        assert_eq!(found, default, "{flag}");
    }
}

/// Starts an origin that answers each request with its header, and returns its port.
fn echoing_origin() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let body = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            let header = format!("Connection: close\r\nContent-Length: {}", body.len());
            write!(stream, "HTTP/1.1 200 OK\r\n{header}\r\n\r\n{body}").unwrap();
        }
    });
    port
}

/// The whole response, in lower case. It waits for the proxy to listen.
fn get(address: &str, path: &str, line: &str) -> String {
    let connected = (0..200).find_map(|_| {
        TcpStream::connect(address).inspect_err(|_| thread::sleep(Duration::from_millis(20))).ok()
    });
    let (mut stream, mut response) = (connected.unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: site\r\n{line}\r\nConnection: close\r\n\r\n")
        .unwrap();
    stream.read_to_string(&mut response).unwrap();
    response.to_lowercase()
}

#[test]
fn the_rules_the_series_and_the_extended_log() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!(
        "--listen 0 --metrics 0 --upstream {} --upstream-host inner --resolve-every 1m \
         --trust-forwarded --access-log log --access-log-extended --default-ttl 5m \
         --bypass-path /admin/ --bypass-cookie id* --ignore-query utm_* --ignore-no-cache \
         --idle-timeout 500ms --max-object-size 1MiB --seconds 5",
        echoing_origin()
    );
    let mut command = Command::new(PROGRAM);
    command.args(flags.split(' ')).current_dir(&folder).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let [listen, metrics] = [(); 2].map(|()| {
        let line = lines.next().unwrap().unwrap();
        line.split("http://").nth(1).unwrap().split(['/', ' ']).next().unwrap().to_owned()
    });

    let first = get(&listen, "/page", "X-Real-IP: a");
    for line in [
        "host: inner",
        "x-forwarded-host: site",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-proto: http",
        "x-real-ip: a",
        "via: 1.1 checache",
    ] {
        assert!(first.lines().any(|it| it == line), "no {line} in {first}");
    }
    for (path, line, mark) in [
        ("/page?utm_source=a", "Cache-Control: no-cache", "hit"),
        ("/page", "Cookie: identity=1", "miss"),
        ("/admin/", "A: 1", "miss"),
        ("/admin/", "A: 1", "miss"),
    ] {
        assert!(get(&listen, path, line).contains(&format!("x-cache: {mark}")), "{path}, {line}");
    }

    let page = fetch(&metrics, "/metrics").unwrap();
    let limits = LIMITS.map(|(flag, _)| format!("limit_hits_total{{limit=\"{flag}\"}}"));
    for series in limits.iter().map(String::as_str).chain(["connections", "in_flight_bytes"]) {
        assert!(page.contains(&format!("\nproxy_{series} ")), "no {series} in {page}");
    }
    assert!(child.wait().unwrap().success());

    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    let line = log.lines().find(|line| line.contains("utm_source")).unwrap();
    let (start, seconds) = line.split_once(" \"-\" \"-\" cache=HIT rt=").unwrap();
    assert!(start.starts_with("site 127.0.0.1 - - [") && seconds.parse::<f64>().is_ok(), "{line}");
    assert!(start.contains("] \"GET /page?utm_source=a HTTP/1.1\" 200 "), "{line}");
}
